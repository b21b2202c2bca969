"""Every path in an output folder, and safe ways to write them."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path
from typing import IO, Any

# What each stage's job `{job}` makes, from the output folder.
RESULTS = {
    "geometry": "substrates/{job}/facts.json",
    "mcf": "work/mcf/{job}.npy",
    "walk": "work/walk/{job}.npy",
    "walk_pilot": "work/walk_pilot/{job}.npz",
    "walk_part": "work/walk_part/{job}.npz",
    "walk_finish": "work/walk_finish/{job}.npy",
    # These two write to fixed names. Their result is a mark of which job last did.
    "assemble": "work/assembled/{job}",
    "fit": "work/fitted/{job}",
    "report": "work/reported/{job}",
}


def digest(value: Any) -> str:
    return sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Paths:
    output: Path

    def result(self, stage: str, job: str = "{job}") -> Path:
        return self.output / RESULTS[stage].format(job=job)

    def log(self, stage: str, job: str = "{job}") -> Path:
        return self.output / "logs" / stage / f"{job}.log"

    def job(self, stage: str, job: str) -> Path:
        return self.output / "work" / "jobs" / stage / f"{job}.json"

    def protocol(self, key: str) -> Path:
        return self.output / "work" / "protocols" / f"{key}.npz"

    def lock(self, name: str) -> Path:
        return self.output / "work" / f"{name}.lock"

    def maps(self, subject: str) -> Path:
        return self.output / "fits" / subject

    @property
    def digests(self) -> Path:
        return self.output / "work" / "digests.json"

    @property
    def report(self) -> Path:
        return self.output / "report.html"


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` once all of it is on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.urandom(6).hex()}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    with writing(path) as partial:
        partial.write_text(json.dumps(value), encoding="utf-8")


def hold(path: Path, wait: bool) -> IO[bytes]:
    """A lock that lasts until the file is closed, or its process ends in any way.

    Raises BlockingIOError if another process has it and `wait` is false.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        file.close()
        raise
    except OSError:
        pass  # some cluster file systems have no locks, and must still be usable
    return file
