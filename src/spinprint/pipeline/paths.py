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
from zlib import crc32

DEFAULT_OUTPUT = "results/dictionary"
# What each stage's job `{job}` makes, from the output folder.
RESULTS = {
    "geometry": "substrates/{job}/facts.json",
    "mcf": "work/mcf/{job}.npy",
    "walk": "work/walk/{job}.npy",
    "walk_pilot": "work/walk_pilot/{job}.npz",
    "walk_part": "work/walk_part/{job}.npz",
    "walk_finish": "work/walk_finish/{job}.npy",
    # These write to fixed names. Their result is a mark of which job last did.
    "assemble": "work/assembled/{job}",
    "report": "work/reported/{job}",
    "fit": "work/fitted/{job}",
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

    def job(self, job: str) -> Path:
        return self.work / "jobs" / f"{job}.json"

    def protocol(self, key: str) -> Path:
        return self.work / "protocols" / f"{key}.npz"

    def lock(self, name: str) -> Path:
        return self.work / "locks" / name

    def maps(self, subject: str) -> Path:
        return self.output / "fits" / subject

    @property
    def work(self) -> Path:
        return self.output / "work"

    @property
    def digests(self) -> Path:
        return self.work / "digests.json"

    @property
    def wanted(self) -> Path:
        """Names the jobs that the latest build lets write to fixed names."""
        return self.work / "wanted.json"

    @property
    def report(self) -> Path:
        return self.output / "report.html"


@contextmanager
def writing(path: Path, sealed: bool = False) -> Iterator[Path]:
    """A temporary name that becomes `path` once all of it is on disk.

    A sealed file ends with its checksum, which readers of .npy and .npz pass over.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{os.urandom(6).hex()}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("r+b") as file:
            if sealed:
                file.write(_checksum(file.read()))
                file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _checksum(data: bytes) -> bytes:
    return crc32(data).to_bytes(4)


def seal_holds(path: Path) -> bool:
    data = path.read_bytes()
    return len(data) > 4 and data[-4:] == _checksum(data[:-4])


def write_bytes(path: Path, data: bytes) -> None:
    """Leaves a file that already holds them as it is."""
    if not (path.exists() and path.read_bytes() == data):
        with writing(path) as partial:
            partial.write_bytes(data)


def write_json(path: Path, value: Any) -> None:
    write_bytes(path, json.dumps(value).encode())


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
