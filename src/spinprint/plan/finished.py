"""Whether what a job left behind is still there, whole and up to date."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any
from zlib import crc32

from spinprint.dictionary.reader import holds_build
from spinprint.plan.digests import Digests
from spinprint.plan.job import PRODUCTS, Job, Name
from spinprint.plan.paths import Paths

_UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError)


def checksum(data: bytes) -> bytes:
    """A result ends with it. Readers of .npy and .npz pass over it."""
    return crc32(data).to_bytes(4)


def is_whole(result: Path) -> bool:
    data = result.read_bytes()
    return len(data) > 4 and data[-4:] == checksum(data[:-4])


def report_ending(key: str) -> str:
    return f"<!-- build {key} -->\n"


def stored_sizes(folder: Path) -> dict[str, int]:
    """Of the files that solvers load. The others are the user's to edit or delete."""
    return {path.name: path.stat().st_size for path in folder.glob("*.npz")}


def built_morphometry(result: Path) -> dict[str, Any] | None:
    """What a geometry job found, if its files are whole."""
    with suppress(*_UNREADABLE):
        morphometry = json.loads(result.read_bytes())
        if morphometry["files"].items() <= stored_sizes(result.parent).items():
            return morphometry
    return None


def is_finished(job: Job, paths: Paths, digests: Digests) -> bool:
    result = paths.result(*job.id)
    if job.stage == "geometry":
        return built_morphometry(result) is not None
    with suppress(*_UNREADABLE):
        if job.stage not in PRODUCTS:
            return is_whole(result)
        data, key = result.read_bytes(), job.work["key"]
        if job.stage == "report":
            return data.endswith(report_ending(key).encode())
        record = json.loads(data)
        if job.stage == "assemble":
            return record["key"] == key and holds_build(paths.output, key)
        return (
            record["key"] == key
            and record["input_sha256"] == digests.of_all(job.work["files"])
            and all((result.parent / name).exists() for name in record["maps"])
        )
    return False


def pending_jobs(jobs: dict[Name, Job], paths: Paths, digests: Digests) -> list[Job]:
    """Those that have yet to run. What only a finished job reads is not needed."""
    finished: dict[Name, bool] = {}
    waiting = [name for name in jobs if name[0] in ("geometry", *PRODUCTS)]
    while waiting:
        name = waiting.pop()
        if name not in finished:
            finished[name] = is_finished(jobs[name], paths, digests)
            waiting += [] if finished[name] else jobs[name].after
    return [job for name, job in jobs.items() if not finished.get(name, True)]


def stale_maps(paths: Paths, build: str) -> dict[str, str]:
    """A notice for each subject whose maps' entry numbers are not those of this build."""
    notices = {}
    for record in sorted(paths.output.glob("fits/*/fit.json")):
        with suppress(*_UNREADABLE):
            # The first release did not record the build.
            older = record.stat().st_mtime < paths.index.stat().st_mtime
            if json.loads(record.read_bytes()).get("build", None if older else build) != build:
                notices[record.parent.name] = (
                    f"the maps in {record.parent} are stale: they were fitted with another "
                    "dictionary, and their entry numbers are not this one's. Fit them again."
                )
    return notices
