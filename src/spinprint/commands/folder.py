"""The folder that a fit writes to, held by one fit at a time."""

import os
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from spinprint.inputs.errors import InputError
from spinprint.jobs.locks import hold


@contextmanager
def scratch_folder(out: Path) -> Iterator[Path]:
    """An empty folder inside `out`, and so on the same disk. No other fit can use `out` meanwhile.

    It is removed at the end, with whatever a killed fit left there.
    """
    partial, was_there = out / ".partial", out.exists()
    lock, scratch = partial / "lock", partial / "work"
    try:
        held = _lock(lock)
    except BlockingIOError:
        raise InputError(
            f"another fit is writing to {out}; wait for it, or choose another folder"
        ) from None
    except OSError as error:
        raise InputError(f"{out}: cannot be written as a folder: {error.strerror}") from None
    try:
        with held:
            try:
                shutil.rmtree(scratch, ignore_errors=True)
                scratch.mkdir()
                yield scratch
            finally:
                # The lock goes last: from then on, the folder may be the next fit's.
                for path in sorted(partial.iterdir(), key=lambda path: path.stem == lock.name):
                    shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()
    finally:
        with suppress(OSError):  # unless it is empty
            partial.rmdir()
            if not was_there:
                out.rmdir()


def _lock(path: Path) -> AbstractContextManager:
    """A fit removes its lock's file as it ends, and a lock on a removed file keeps nobody out."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError), path.open("ab") as opened:
            held = hold(path, wait=False)
            if path.exists() and os.path.samestat(os.fstat(opened.fileno()), path.stat()):
                return held
            held.__exit__(None, None, None)
