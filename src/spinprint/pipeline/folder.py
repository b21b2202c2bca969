"""A build and its output folder: what is left to do there, and making it ready for the jobs."""

from collections import Counter

from spinprint.pipeline.build import Build
from spinprint.pipeline.finished import is_finished
from spinprint.pipeline.jobs import Job
from spinprint.pipeline.paths import RESULTS, write_json, writing
from spinprint.solvers.walk.progress import duration


def pending_jobs(build: Build) -> list[Job]:
    """The jobs that have yet to run, in an order in which they can."""
    finished: dict[str, bool] = {}
    waiting = list(build.targets)
    while waiting:
        job = build.jobs[waiting.pop()[1]]
        if job.name not in finished:
            finished[job.name] = is_finished(job, build.paths)
            waiting += [] if finished[job.name] else job.after
    return [job for name, job in build.jobs.items() if not finished.get(name, True)]


def forget_damaged(build: Build, pending: list[Job]) -> None:
    """Snakemake takes any result that exists for a whole one."""
    for job in pending:
        build.paths.result(*job.key).unlink(missing_ok=True)


def claim(build: Build) -> None:
    """From now on, jobs that outlived an earlier build leave the products alone."""
    write_json(build.paths.wanted, [name for _, name in build.products])
    write_json(build.paths.digests, build.digests.to_save)


def prepare(build: Build) -> None:
    """Write what the jobs will read."""
    paths = build.paths
    claim(build)
    for place in ("", "work/", "work/*/", "substrates/*/"):
        for left in paths.output.glob(f"{place}.{'?' * 12}.partial*"):
            left.unlink(missing_ok=True)
    for key, protocol in build.used_protocols.items():
        with writing(paths.protocol(key)) as partial:
            protocol.save(partial)
    # Snakemake may be told to repeat a finished job, and its input files may have moved since.
    for job in build.jobs.values():
        job.save(paths)


def summary(build: Build, pending: list[Job], cores: int | None) -> list[str]:
    stages = Counter(job.stage for job in pending)
    # Four tables of float32, before compression.
    megabytes = max(16e-6 * build.entries * build.measurements, 0.1)
    lines = [
        f"{build.entries:,} entries × {build.measurements:,} measurements, "
        f"about {megabytes:,.1f} MB, in {build.paths.output}",
        f"backend: {build.backend}",
        f"{len(pending):,} jobs to run"
        + "".join(f", {stages[stage]:,} {stage}" for stage in RESULTS if stages[stage]),
    ]
    if pending:
        seconds = sum(job.seconds for job in pending)
        lines.append(f"estimated time: about {duration(seconds)} on one CPU core")
        if cores and cores > 1 and build.backend == "cpu":
            lines[-1] += f", {duration(seconds / cores)} on {cores} cores"
    return lines
