"""A job: one run of a rule, with a key that is a hash of all that its result depends on."""

import json
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any, Self

# Part of every key. Raise it with any change that alters a job's result or its file: edits to the
# package do not otherwise make Snakemake run anything again.
NUMERICS = 7
# A job gets a thread for each so many seconds of work.
THREAD_S = 8
MOST_THREADS = 16
# On a cluster, shorter jobs are grouped: each would wait longer in the queue than it runs.
SMALL_S = 60.0
# These write to fixed names, and record their key there. Any other job is named by its key.
PRODUCTS = ("assemble", "report", "fit")

Name = tuple[str, str]  # stage, job


def solver_stages() -> list[str]:
    """The names of the rules that run a solver."""
    from spinprint.solvers.choice import DIVISIBLE, SOLVERS

    steps = ("pilot", "part", "finish")
    return [*SOLVERS, *(f"{solver}_{step}" for solver in DIVISIBLE for step in steps)]


@dataclass(frozen=True)
class Job:
    stage: str
    name: str
    label: str
    work: dict[str, Any]  # what the stage's function is given
    after: list[Name]
    seconds: float
    memory_mb: int
    threaded: bool = False
    gpu: bool = False
    guessed: bool = False  # nothing is known of its size until its geometry is built

    @property
    def id(self) -> Name:
        return self.stage, self.name

    @property
    def threads(self) -> int:
        if self.gpu or not self.threaded:
            return 1
        return min(ceil(self.seconds / THREAD_S), MOST_THREADS)

    @property
    def group(self) -> str | None:
        """On a cluster, jobs of one group may be submitted together."""
        if self.guessed or self.seconds >= SMALL_S:
            return None
        return "dictionary" if self.stage in ("assemble", "report") else self.stage

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(**json.loads(path.read_bytes()))
