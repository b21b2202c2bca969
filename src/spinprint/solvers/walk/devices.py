"""The choice of device, and the check that a GPU must pass before it is trusted."""

from functools import cache

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.protocols import Profile, Protocol
from spinprint.solvers.walk import gpu
from spinprint.solvers.walk.cpu import Cpu
from spinprint.solvers.walk.domains import domain_of
from spinprint.solvers.walk.launch import Device, Launcher
from spinprint.solvers.walk.readout import Medium, Readout, Scaling
from spinprint.solvers.walk.schedule import Clock
from spinprint.substrates.regions import Lattice


def resolve_backend(backend: str) -> str:
    """ "cpu" or "gpu"."""
    if backend == "cpu":
        return backend
    reason = gpu.why_unavailable()
    if reason and backend == "gpu":
        raise InputError(f"backend: gpu cannot be used: {reason}. Use backend: cpu or auto.")
    return "cpu" if reason else "gpu"


def open_device(backend: str, threads: int | None) -> Device:
    if resolve_backend(backend) == "cpu":
        return Cpu(threads)
    _check_gpu()
    return gpu.Gpu()


@cache
def _check_gpu() -> None:
    """Both devices draw the same numbers, so over a few steps they differ by rounding alone."""
    pulses = Profile(np.array([0, 0.2, 0.8, 1]), np.array([0.0, 1, 1, 0]))
    q, none = np.array([[[1.5, 0.5, 0]]]), np.full(1, np.nan)
    first = np.zeros((1, 1), np.int64)
    protocol = Protocol((pulses,), first, q, none, np.zeros((1, 2)), q[0], none, none, none)
    readout = Readout(domain_of(Lattice(6, 2.5)), Medium(), [Scaling(1, 0.5)], protocol)
    signals = []
    for device in (Cpu(1), gpu.Gpu()):
        tally = Launcher(readout, Clock.even(0.5, 20), (1, 2), device).tally(0, 2048)
        signals.append(readout.statistics(tally.sums, tally.walkers)[0].item())
    if not abs(signals[0] - signals[1]) < 2e-3:
        raise InputError(
            f"backend: the GPU failed its check: it gave {signals[1]:.4f} where the CPU gives "
            f"{signals[0]:.4f}. Use backend: cpu, and please report this."
        )
