"""A long walk as a pilot, parts that run side by side, and their sum."""

from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from spinprint.jobs.solve import load_task, save_results
from spinprint.jobs.writing import writing
from spinprint.plan.job import Job
from spinprint.plan.paths import Paths
from spinprint.solvers.walk.accuracy import Pilot, Walk
from spinprint.solvers.walk.launch import Tally
from spinprint.solvers.walk.task import MonteCarlo


def _walks(job: Job, paths: Paths, threads: int) -> list[Walk]:
    task, built, morphometry = load_task(job, paths)
    assert isinstance(task, MonteCarlo)
    return task.walks(built, morphometry, threads)


def _earlier(job: Job, paths: Paths) -> list[Path]:
    """The pilot's file, and then those of any parts."""
    return [paths.result(*name) for name in job.after if name[0] != "geometry"]


def _save_tallies(job: Job, paths: Paths, tallies: list[Tally], **more: Any) -> None:
    counts = [(tally.walkers, tally.lost) for tally in tallies]
    sums = [tally.sums for tally in tallies]
    with writing(paths.result(*job.id), sealed=True) as partial:
        np.savez(partial, *sums, counts=counts, seconds=process_time(), **more)


def _load_tallies(path: Path) -> list[Tally]:
    with np.load(path) as saved:
        counts = enumerate(saved["counts"].tolist())
        return [Tally(walkers, lost, saved[f"arr_{i}"]) for i, (walkers, lost) in counts]


def _load_pilots(job: Job, paths: Paths) -> list[Pilot]:
    path = _earlier(job, paths)[0]
    with np.load(path) as saved:
        return list(
            map(Pilot, saved["steps"].tolist(), saved["goals"].tolist(), _load_tallies(path))
        )


def pilot(job: Job, paths: Paths, threads: int) -> None:
    pilots = [walk.pilot() for walk in _walks(job, paths, threads)]
    steps, goals = [p.step for p in pilots], [p.goal for p in pilots]
    _save_tallies(job, paths, [p.tally for p in pilots], steps=steps, goals=goals)


def part(job: Job, paths: Paths, threads: int) -> None:
    pairs = zip(_walks(job, paths, threads), _load_pilots(job, paths), strict=True)
    tallies = [walk.part(pilot, job.work["part"], job.work["parts"]) for walk, pilot in pairs]
    _save_tallies(job, paths, tallies)


def finish(job: Job, paths: Paths, threads: int) -> None:
    earlier = _earlier(job, paths)
    parts = zip(*map(_load_tallies, earlier[1:]), strict=True)
    triples = zip(_walks(job, paths, threads), _load_pilots(job, paths), parts, strict=True)
    results = [walk.finish(pilot, list(tallies)) for walk, pilot, tallies in triples]
    seconds = 0.0
    for path in earlier:
        with np.load(path) as saved:
            seconds += float(saved["seconds"])
    save_results(job, paths, np.concatenate(results), seconds)
