"""Build a geometry, or run one solver's task."""

import json
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.jobs.writing import write_json, writing
from spinprint.plan.digests import sha256_of
from spinprint.plan.finished import stored_sizes
from spinprint.plan.job import Job
from spinprint.plan.paths import Paths
from spinprint.protocols import Protocol
from spinprint.solvers.base import Compartment, Task
from spinprint.solvers.choice import solver_named
from spinprint.solvers.settings import Simulation
from spinprint.substrates.base import Morphometry, Substrate
from spinprint.substrates.kinds import substrate_of


def geometry(job: Job, paths: Paths, threads: int) -> None:
    substrate, result = substrate_of(job.work["substrate"]), paths.result(*job.id)
    result.parent.mkdir(parents=True, exist_ok=True)
    built = substrate.build(job.work["seed"], result.parent)
    morphometry = substrate.morphometry(built)
    for rank, copy in enumerate(map(substrate_of, job.work["copies"]), 1):
        folder = paths.scaled_copy(job.name, rank)
        copy.save_at_own_scale(built, folder)
        write_json(folder / result.name, copy.at_own_scale(morphometry) | _notes(copy, folder))
    for file, planned in job.work["sha256"].items():
        if sha256_of(file) != planned:
            raise InputError(f"{file} has changed since the build began; run it again")
    write_json(result, morphometry | _notes(substrate, result.parent))


def _notes(substrate: Substrate, folder: Path) -> dict[str, Any]:
    size = substrate.model_dump(include={"scale_um", "mean_radius_um"}, exclude_none=True)
    source = (substrate.source() or {}) | size
    return {"source": source, "files": stored_sizes(folder), "seconds": process_time()}


def load_task(job: Job, paths: Paths) -> tuple[Task, Any, Morphometry]:
    """With its stored geometry."""
    work = job.work
    task = solver_named(work["solver"])(
        [Compartment(substrate_of(entry), *rest) for entry, *rest in work["compartments"]],
        Protocol.load(paths.protocol(work["protocol"])),
        Simulation(**work["settings"]),
        work["seed"],
    )
    if not work["geometry"]:
        return task, None, task.substrate.morphometry(None)
    stored = paths.result(*work["geometry"][0])
    morphometry = task.substrate.at_own_scale(json.loads(stored.read_bytes()))
    task.cost(morphometry)  # refuses work that would never end; the plan may have had only a guess
    return task, task.substrate.load(stored.parent), morphometry


def save_results(job: Job, paths: Paths, results: np.ndarray, earlier_s: float = 0) -> None:
    results["seconds"] = (process_time() + earlier_s) / len(results)
    with writing(paths.result(*job.id), sealed=True) as partial:
        np.save(partial, results)


def solve(job: Job, paths: Paths, threads: int) -> None:
    task, built, morphometry = load_task(job, paths)
    save_results(job, paths, task.run(built, morphometry, threads))
