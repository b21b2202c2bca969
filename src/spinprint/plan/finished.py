"""Whether a job's files are there, undamaged and up to date.

Snakemake takes any file that exists for a good one, so this is the part that it cannot decide.
"""

from pathlib import Path
from typing import Any
from zlib import crc32

from spinprint.plan.digests import Digests
from spinprint.plan.job import PRODUCTS, Job, Name
from spinprint.plan.paths import Paths
from spinprint.plan.records import read_json, read_record


def checksum(data: bytes) -> bytes:
    """A solver's result ends with this. Readers of .npy and .npz files ignore it."""
    return crc32(data).to_bytes(4)


def is_whole(result: Path) -> bool:
    data = result.read_bytes() if result.exists() else b""
    return len(data) > 4 and data[-4:] == checksum(data[:-4])


def built_morphometry(result: Path, digests: Digests) -> dict[str, Any] | None:
    """What a geometry job found, or None if its files are missing or damaged."""
    facts = read_record(result)
    return facts if facts and digests.match(result.parent, facts["files"]) else None


def is_finished(job: Job, paths: Paths, digests: Digests) -> bool:
    result = paths.result(*job.id)
    if job.stage == "geometry":
        return built_morphometry(result, digests) is not None
    if job.stage not in PRODUCTS:
        return is_whole(result)
    record = read_record(paths.checksums(*job.id))
    return (
        record is not None
        and record["key"] == job.work["key"]
        and digests.match(Path(), record["read"])
        and digests.match(paths.output, record["written"])
    )


def pending_jobs(
    jobs: dict[Name, Job], paths: Paths, digests: Digests, check_all: bool = False
) -> list[Job]:
    """The jobs that have yet to run.

    A result that only finished jobs read is not needed, and is checked only with `check_all`.
    """
    finished: dict[Name, bool] = {}
    waiting = [name for name in jobs if check_all or name[0] in ("geometry", *PRODUCTS)]
    while waiting:
        name = waiting.pop()
        if name not in finished:
            finished[name] = is_finished(jobs[name], paths, digests)
            waiting += [] if finished[name] else jobs[name].after
    # No key says what is in the study's prior or a subject's table, so their readers run with them.
    for name, job in jobs.items():
        if any(each[0] in ("prior", "fit") and not finished[each] for each in job.after):
            finished[name] = False
    return [job for name, job in jobs.items() if not finished.get(name, True)]


def stale_maps(paths: Paths, build: str) -> dict[str, str]:
    """A notice for each subject whose maps were fitted with another dictionary than this build."""
    notices = {}
    for path in sorted(paths.output.glob("fits/*/fit.json")):
        record = read_json(path) or {}
        if "build" in record:
            stale = record["build"] != build
        else:  # the first release did not record the build
            stale = paths.index.exists() and path.stat().st_mtime < paths.index.stat().st_mtime
        if stale:
            notices[path.parent.name] = (
                f"the maps in {path.parent} are stale: they were fitted with another "
                "dictionary, and their entry numbers are not this one's. Fit them again."
            )
    return notices
