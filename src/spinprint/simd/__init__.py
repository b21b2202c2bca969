"""What every compiled kernel runs on: cores and vector instructions. vector.h has the types."""

import os
from functools import cache

from spinprint.inputs.errors import InputError
from spinprint.simd import _simd


def available_threads() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def instruction_sets() -> list[str]:
    """The instruction sets that this processor runs, fastest first."""
    return _simd.supported()


def instruction_set(asked: str | None = None) -> str:
    """The one asked for, or else the one in SPINPRINT_ISA, or else the fastest."""
    name = asked or os.environ.get("SPINPRINT_ISA") or instruction_sets()[0]
    if name not in instruction_sets():
        raise InputError(
            f"SPINPRINT_ISA: this processor cannot run '{name}'; "
            f"it has {', '.join(instruction_sets())}"
        )
    return name
