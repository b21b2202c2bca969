"""A build in its output folder: what is left to do there, and making it ready for the jobs."""

import os
import time
from collections import Counter
from contextlib import AbstractContextManager

from spinprint.inputs.errors import InputError
from spinprint.jobs.locks import hold
from spinprint.jobs.writing import PARTIAL, write_json, writing
from spinprint.plan.graph import Build
from spinprint.plan.job import PRODUCTS, Job
from spinprint.plan.paths import Paths
from spinprint.solvers.walk.progress import duration

LEAST_BUILD_S = 5.0  # Snakemake, the store and the report


def lock_folder(paths: Paths) -> AbstractContextManager:
    try:
        return hold(paths.lock("build"), wait=False)
    except BlockingIOError:
        raise InputError(
            f"another build is running in {paths.output}; wait for it, or change output"
        ) from None


def set_stamps(build: Build, pending: list[Job]) -> None:
    stale = {job.id for job in pending}
    for name in build.jobs:
        if name[0] in PRODUCTS:
            stamp = build.paths.stamp(*name)
            if name in stale or not stamp.exists():
                stamp.parent.mkdir(parents=True, exist_ok=True)
                # Snakemake passes over a newer input whose content is the same.
                stamp.write_text(str(time.time_ns()))
            if name not in stale:
                os.utime(stamp, (1, 1))


def discard_unfinished(build: Build, pending: list[Job], products: bool) -> None:
    """Snakemake takes any result that exists for a whole one."""
    for job in pending:
        result = build.paths.result(*job.id)
        if job.stage not in PRODUCTS:
            result.unlink(missing_ok=True)
        elif products and result.exists() and result.stat().st_mtime > time.time() - 5:
            os.utime(result, (time.time() - 5,) * 2)  # a coarse or wrong clock would hide its stamp


def save_job(paths: Paths, job: Job) -> None:
    write_json(paths.job(*job.id), vars(job))


def claim(build: Build) -> None:
    """From now on, jobs that outlived an earlier build leave the fixed names alone."""
    for job in build.jobs.values():
        if job.stage in PRODUCTS:
            save_job(build.paths, job)
    write_json(build.paths.digests, build.digests.to_save)


def prepare(build: Build) -> None:
    """Write what the jobs will read."""
    paths = build.paths
    claim(build)
    for place in ("", "work/", "work/*/", "work/jobs/*/", "substrates/*/", "fits/*/"):
        for left in paths.output.glob(place + PARTIAL):
            left.unlink(missing_ok=True)
    for key, protocol in build.used_protocols.items():
        with writing(paths.protocol(key)) as partial:
            protocol.save(partial)
    # Snakemake may be told to repeat a finished job, and its input files may have moved since.
    for job in build.jobs.values():
        save_job(paths, job)


def summary(build: Build, pending: list[Job], cores: int | None) -> list[str]:
    stages = Counter(job.stage for job in pending)
    # Four tables of float32, before compression.
    megabytes = max(16e-6 * build.entries * build.measurements, 0.1)
    lines = [
        f"{build.entries:,} entries × {build.measurements:,} measurements, "
        f"about {megabytes:,.1f} MB, in {build.paths.output}",
        f"backend: {'gpu for the large walks' if build.backend == 'auto' else build.backend}",
        f"{len(pending):,} jobs to run" + "".join(f", {n:,} {s}" for s, n in stages.items()),
    ]
    if pending:
        seconds = sum(job.seconds for job in pending if not job.gpu)
        lines.append(f"estimated time: about {duration(seconds)} on one CPU core")
        if cores and cores > 1:
            lines[-1] += f", {duration(seconds / cores)} on {cores} cores"
        if on_gpu := sum(job.seconds for job in pending if job.gpu):
            lines[-1] += f"; and perhaps {duration(on_gpu)} on a GPU"
        whole = sum(job.seconds for job in build.jobs.values())
        rest = max(whole - build.choice.saved_s, LEAST_BUILD_S)
        if build.config.simulation.method == "hybrid" and whole >= 3 * rest:
            lines.append(
                f"simulation.method: auto would build all of it about {whole / rest:.0f} times "
                "as fast, and with less noise"
            )
    if any(job.guessed for job in pending):
        lines.append(
            "the time is a guess until the files' geometries are built; the target `substrates` "
            "builds them alone"
        )
    return lines
