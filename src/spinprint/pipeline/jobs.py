"""A job: one stage's work, named by a hash of all that its result depends on."""

import json
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any, Self

from spinprint.pipeline.paths import Paths, write_json

# Part of every job's name. Raise it with any change that alters a job's result or its file: edits
# to the package do not otherwise make Snakemake run anything again.
NUMERICS = 4
# A job gets a thread for each so many seconds of work.
THREAD_S = 8
MOST_THREADS = 16
# The stages that write to fixed names in the output folder.
PRODUCTS = ("assemble", "report", "fit")

Name = tuple[str, str]  # stage, job; the job alone is unique in a build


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
    group: str | None = None  # on a cluster, jobs of one group may be submitted together

    @property
    def key(self) -> Name:
        return self.stage, self.name

    @property
    def threads(self) -> int:
        if self.gpu or not self.threaded:
            return 1
        return min(ceil(self.seconds / THREAD_S), MOST_THREADS)

    def inputs(self, paths: Paths) -> list[Path]:
        return [paths.result(*name) for name in self.after]

    def save(self, paths: Paths) -> None:
        write_json(paths.job(self.name), vars(self))

    @classmethod
    def load(cls, paths: Paths, name: str) -> Self:
        return cls(**json.loads(paths.job(name).read_bytes()))
