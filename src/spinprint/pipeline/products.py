"""What the assemble, report and fit rules run: the jobs that write to fixed names."""

import json
import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from time import process_time
from typing import Any

import numpy as np

from spinprint import __version__
from spinprint.dictionary import files
from spinprint.dictionary.index import build_index, varied_parameters
from spinprint.dictionary.reader import open_dictionary
from spinprint.dictionary.turning import Turning
from spinprint.dictionary.variables import Variables, per_entry, per_measurement
from spinprint.inputs.errors import InputError
from spinprint.pipeline.config import Config, expand, grids_of
from spinprint.pipeline.jobs import Job, Name
from spinprint.pipeline.paths import Paths, hold, write_json, writing
from spinprint.pipeline.plan import Needs, Plan
from spinprint.protocols import Protocol
from spinprint.substrates.base import Morphometry, Substrate

log = logging.getLogger("spinprint")
# Signals held in memory at a time.
BLOCK_VALUES = 2**20


@contextmanager
def _marking(job: Job, paths: Paths, notes: dict[str, Any]) -> Iterator[None]:
    """Only the last job to write a product may keep its mark, or going back to an earlier config
    would find that one's and do nothing. The lock holds off jobs that outlived a killed build."""
    mark = paths.result(*job.key)
    product = job.name.rpartition("-")[0]
    with hold(paths.lock(job.stage + product), wait=True):
        if job.name not in json.loads(paths.wanted.read_bytes()):
            raise InputError(f"a later build has taken over {paths.output}")
        for other in mark.parent.glob(f"{product}*"):
            other.unlink(missing_ok=True)
        yield
        write_json(mark, notes | {"seconds": process_time()})


def _geometry_jobs(job: Job) -> dict[str, Name]:
    return {json.dumps(outline, sort_keys=True): name for outline, name in job.work["geometries"]}


def _geometry_of(substrate: Substrate, jobs: dict[str, Name]) -> Name | None:
    return (
        jobs[json.dumps(substrate.unit_geometry(), sort_keys=True)]
        if substrate.source_keys
        else None
    )


def _blocks(
    name: str, plan: Plan, fractions: np.ndarray, results: list[Name], paths: Paths, chunk: int
) -> Iterator[dict[str, Variables]]:
    def result(task: int) -> np.ndarray:
        return np.load(paths.result(*results[task]), mmap_mode="r")

    size = chunk * max(1, BLOCK_VALUES // len(plan.extended) // chunk)
    for at in range(0, len(fractions), size):
        signals = plan.signals(slice(at, at + size), fractions, result)
        if signals.lost.any():
            log.warning(
                "%s: up to %d walkers an entry were lost; see lost_walkers",
                name,
                signals.lost.max(),
            )
        block = {name: per_entry(signals, len(plan.protocol))}
        if plan.turning:
            block[f"{name}/turning"] = plan.turning.tables(signals)
        yield block


def assemble(job: Job, paths: Paths, threads: int) -> None:
    from spinprint.dictionary.writer import chunk_entries, replacing

    work = job.work
    config = Config.parse(work["config"] | {"output": "."}, "")
    entries, geometries = expand(grids_of(config)), _geometry_jobs(job)
    saved = {
        name: json.loads(paths.result("geometry", name).read_bytes())
        for _, name in geometries.values()
    }

    def morphometry(substrate: Substrate) -> Morphometry:
        geometry = _geometry_of(substrate, geometries)
        return saved[geometry[1]] if geometry else substrate.morphometry(None)

    index = build_index(
        ((name, s, morphometry(s)) for name, s in entries), config.simulation.method
    )
    if geometries:
        folders = (_geometry_of(substrate, geometries) for _, substrate in entries)
        index["geometry"] = [folder and f"substrates/{folder[1]}" for folder in folders]
    needs = Needs([substrate for _, substrate in entries], config.simulation, config.seed)
    attributes = {
        files.BUILD_KEY: job.name,
        "spinprint_version": __version__,
        "config": work["config"],
        "input_sha256": work["inputs"],
        "backend": work["backend"],
        "protocols": list(work["protocols"]),
        "entries": len(index),
        "varied": varied_parameters(index),
    }
    with (
        _marking(job, paths, {"stage_seconds": _stage_seconds(job, paths)}),
        replacing(paths.output, index, attributes) as writer,
    ):
        for name, key in work["protocols"].items():
            protocol = Protocol.load(paths.protocol(key))
            plan = Plan(needs, protocol, Turning.of(protocol))
            writer.write(name, per_measurement(protocol))
            if plan.turning:
                writer.write(f"{name}/turning", plan.turning.constants())
            chunk, fractions = chunk_entries(len(protocol)), index["intra_fraction"].to_numpy()
            writer.write_blocks(
                _blocks(name, plan, fractions, work["results"][name], paths, chunk), chunk
            )


def _stage_seconds(job: Job, paths: Paths) -> dict[str, float]:
    """Processor time of the jobs behind this dictionary, whenever they ran."""
    seconds: Counter[str] = Counter()
    for (stage, _), path in zip(job.after, job.inputs(paths), strict=True):
        if path.suffix == ".json":
            seconds[stage] += json.loads(path.read_bytes())["seconds"]
        else:
            seconds[stage.partition("_")[0]] += np.load(path, mmap_mode="r")["seconds"].sum().item()
    return dict(seconds)


def report(job: Job, paths: Paths, threads: int) -> None:
    from spinprint.report import render

    mark = json.loads(job.inputs(paths)[0].read_bytes())
    seconds = mark["stage_seconds"] | {"assemble": mark["seconds"]}
    with _marking(job, paths, {}), writing(paths.report) as partial:
        partial.write_text(render(open_dictionary(paths.output), seconds), encoding="utf-8")


def fit(job: Job, paths: Paths, threads: int) -> None:
    from spinprint.fitting import fit_scan

    with _marking(job, paths, {}):
        out = paths.maps(job.work["subject"])
        fit_scan(paths.output, out=out, threads=threads, **job.work["arguments"])
