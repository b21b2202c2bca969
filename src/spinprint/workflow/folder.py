"""A build in its output folder: what is left to do there, and making it ready for the jobs."""

import time
from collections import Counter
from contextlib import AbstractContextManager

from spinprint.inputs.errors import InputError
from spinprint.jobs.locks import hold
from spinprint.jobs.writing import PARTIAL, write_bytes, write_record, writing
from spinprint.plan.batches import Batches
from spinprint.plan.graph import Build
from spinprint.plan.job import PRODUCTS, Batch
from spinprint.plan.paths import Paths
from spinprint.solvers.walk.progress import duration

LEAST_BUILD_S = 5.0  # for Snakemake, the store and the report
COARSEST_CLOCK_S = 2.5  # FAT counts file times in steps of 2 s


def lock_folder(paths: Paths) -> AbstractContextManager:
    try:
        return hold(paths.lock("build"), wait=False)
    except BlockingIOError:
        raise InputError(
            f"another build is running in {paths.output}; wait for it, or change output"
        ) from None


def request_products(batches: Batches, paths: Paths, may_delete: bool) -> None:
    """Renew the request of each product that is out of date, so that Snakemake makes it again.

    A request is an input of the product's rule. Snakemake goes by the times of the two files.
    """
    for name in batches.by_name:
        request, result = paths.request(*name), paths.result(*name)
        if name[0] not in PRODUCTS or (name not in batches.pending and request.exists()):
            continue
        request.parent.mkdir(parents=True, exist_ok=True)
        while True:
            # Snakemake ignores a newer input whose content has not changed.
            request.write_text(str(time.time_ns()))
            if name not in batches.pending or not result.exists():
                break
            lead_s = result.stat().st_mtime - request.stat().st_mtime
            if lead_s > COARSEST_CLOCK_S and may_delete:
                result.unlink()  # it is dated in the future, and would pass for up to date
            if not 0 <= lead_s <= COARSEST_CLOCK_S:
                break
            time.sleep(0.05)


def save_batch(paths: Paths, batch: Batch) -> None:
    write_bytes(paths.batch(*batch.id), batch.to_json())


def claim(build: Build, batches: Batches) -> None:
    """From now on, jobs that outlived an earlier build leave the products alone."""
    for batch in batches.by_name.values():
        if batch.stage in PRODUCTS:
            save_batch(build.paths, batch)
    write_record(build.paths.digests, build.digests.to_save)


def prepare(build: Build, batches: Batches) -> None:
    """Clear away what an interrupted build left, and write what the jobs will read."""
    paths = build.paths
    claim(build, batches)
    for place in ("", "work/", "work/*/", "work/*/*/", "checksums/*/", "substrates/*/", "fits/*/"):
        for left in paths.output.glob(place + PARTIAL):
            left.unlink(missing_ok=True)
    for receipt in batches.void_receipts:
        receipt.unlink(missing_ok=True)
    for key, protocol in build.used_protocols.items():
        with writing(paths.protocol(key)) as partial:
            protocol.save(partial)
    # Snakemake may repeat a finished batch too, and its input files may have moved since it ran.
    for batch in batches.by_name.values():
        save_batch(paths, batch)


def summary(build: Build, to_run: list[Batch], cores: int | None) -> list[str]:
    """The lines that announce a build."""
    stages = Counter(batch.stage for batch in to_run)
    # The store has four tables of float32. Compression is not counted.
    megabytes = max(16e-6 * build.entries * build.measurements, 0.1)
    lines = [
        f"{build.entries:,} entries × {build.measurements:,} measurements, "
        f"about {megabytes:,.1f} MB, in {build.paths.output}",
        f"backend: {'gpu for the large walks' if build.backend == 'auto' else build.backend}",
        f"{len(to_run):,} jobs to run" + "".join(f", {n:,} {s}" for s, n in stages.items()),
    ]
    if to_run:
        seconds = sum(batch.seconds for batch in to_run if not batch.gpu)
        lines.append(f"estimated time: about {duration(seconds)} on one CPU core")
        if cores and cores > 1:
            lines[-1] += f", {duration(seconds / cores)} on {cores} cores"
        if on_gpu := sum(batch.seconds for batch in to_run if batch.gpu):
            lines[-1] += f"; and perhaps {duration(on_gpu)} on a GPU"
        whole = sum(job.seconds for job in build.jobs.values())
        rest = max(whole - build.choice.saved_s, LEAST_BUILD_S)
        if build.config.simulation.method == "hybrid" and whole >= 3 * rest:
            lines.append(
                f"simulation.method: auto would build all of it about {whole / rest:.0f} times "
                "as fast, and with less noise"
            )
    if any(job.guessed for batch in to_run for job in batch.jobs):
        lines.append(
            "the time is a guess until the files' geometries are built; the target `substrates` "
            "builds them alone"
        )
    return lines
