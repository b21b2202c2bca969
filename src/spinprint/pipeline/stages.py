"""What the geometry, MCF and walk rules run."""

import json
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from spinprint.hybrid import Need, Simulation
from spinprint.inputs.errors import InputError
from spinprint.pipeline.cost import refuse_endless
from spinprint.pipeline.digests import sha256_of
from spinprint.pipeline.finished import stored_sizes
from spinprint.pipeline.jobs import Job, Name
from spinprint.pipeline.paths import Paths, write_json, writing
from spinprint.pipeline.tasks import Exact, Walked
from spinprint.protocols import Protocol
from spinprint.solvers.walk.accuracy import Pilot, Walk
from spinprint.solvers.walk.devices import open_device
from spinprint.solvers.walk.launch import Tally
from spinprint.solvers.walk.readout import Medium, Scaling
from spinprint.substrates.base import Morphometry, Substrate
from spinprint.substrates.kinds import substrate_of


def geometry(job: Job, paths: Paths, threads: int) -> None:
    substrate, result = substrate_of(job.work["substrate"]), paths.result(*job.key)
    result.parent.mkdir(parents=True, exist_ok=True)
    morphometry = substrate.morphometry(substrate.build(job.work["seed"], result.parent))
    file = job.work["substrate"].get("file")
    if file and sha256_of(file) != job.work["sha256"]:
        raise InputError(f"{file} has changed since the build began; run it again")
    notes = {"source": substrate.source(), "files": stored_sizes(result.parent)}
    write_json(result, morphometry | notes | {"seconds": process_time()})


def _built(substrate: Substrate, paths: Paths, geometry: list[Name]) -> tuple[Any, Morphometry]:
    if not geometry:
        return None, substrate.morphometry(None)
    result = paths.result(*geometry[0])
    return substrate.load(result.parent), json.loads(result.read_bytes())


def _save_results(job: Job, paths: Paths, results: np.ndarray, earlier_s: float = 0) -> None:
    results["seconds"] = (process_time() + earlier_s) / len(results)
    with writing(paths.result(*job.key), sealed=True) as partial:
        np.save(partial, results)


def mcf(job: Job, paths: Paths, threads: int) -> None:
    task = Exact(job.work["pores"], Protocol.load(paths.protocol(job.work["protocol"])))
    _save_results(job, paths, task.run(_built(task.substrate, paths, job.after)[0]))


def _walked(job: Job, paths: Paths, threads: int) -> tuple[Walked, tuple[Any, ...]]:
    """The task, and the arguments that run it."""
    work = job.work
    task = Walked(
        substrate_of(work["substrate"]),
        Need(**work["need"] | {"medium": Medium(**work["need"]["medium"])}),
        [Scaling(*scaling) for scaling in work["readings"]],
        Protocol.load(paths.protocol(work["protocol"])),
        work["measured"],
        Simulation(**work["settings"]),
        work["seed"],
    )
    built, morphometry = _built(task.substrate, paths, work["geometry"])
    if work["geometry"]:
        refuse_endless(task, morphometry)  # the plan may have had only a guess
    return task, (built, morphometry, open_device(task.settings.backend, threads))


def walk(job: Job, paths: Paths, threads: int) -> None:
    task, arguments = _walked(job, paths, threads)
    _save_results(job, paths, task.run(*arguments))


def _walks(job: Job, paths: Paths, threads: int) -> list[Walk]:
    task, arguments = _walked(job, paths, threads)
    return task.walks(*arguments)


def _save_tallies(job: Job, paths: Paths, tallies: list[Tally], **more: Any) -> None:
    counts = [(tally.walkers, tally.lost) for tally in tallies]
    sums = [tally.sums for tally in tallies]
    with writing(paths.result(*job.key), sealed=True) as partial:
        np.savez(partial, *sums, counts=counts, seconds=process_time(), **more)


def _load_tallies(path: Path) -> list[Tally]:
    with np.load(path) as saved:
        counts = enumerate(saved["counts"].tolist())
        return [Tally(walkers, lost, saved[f"arr_{i}"]) for i, (walkers, lost) in counts]


def _load_pilots(job: Job, paths: Paths) -> list[Pilot]:
    path = paths.result(*job.work["pilot"])
    with np.load(path) as saved:
        return list(
            map(Pilot, saved["steps"].tolist(), saved["goals"].tolist(), _load_tallies(path))
        )


def walk_pilot(job: Job, paths: Paths, threads: int) -> None:
    pilots = [walk.pilot() for walk in _walks(job, paths, threads)]
    steps, goals = [p.step for p in pilots], [p.goal for p in pilots]
    _save_tallies(job, paths, [p.tally for p in pilots], steps=steps, goals=goals)


def walk_part(job: Job, paths: Paths, threads: int) -> None:
    pairs = zip(_walks(job, paths, threads), _load_pilots(job, paths), strict=True)
    tallies = [walk.part(pilot, job.work["part"], job.work["parts"]) for walk, pilot in pairs]
    _save_tallies(job, paths, tallies)


def walk_finish(job: Job, paths: Paths, threads: int) -> None:
    earlier = job.inputs(paths)[-job.work["parts"] - 1 :]
    parts = zip(*map(_load_tallies, earlier[1:]), strict=True)
    triples = zip(_walks(job, paths, threads), _load_pilots(job, paths), parts, strict=True)
    results = [walk.finish(pilot, list(tallies)) for walk, pilot, tallies in triples]
    seconds = 0.0
    for path in earlier:
        with np.load(path) as saved:
            seconds += float(saved["seconds"])
    _save_results(job, paths, np.concatenate(results), seconds)
