"""Locks that end with their process, on any file system."""

import atexit
import fcntl
import logging
import os
import socket
import threading
import time
from contextlib import closing
from pathlib import Path
from typing import IO

# Without flock, the holder renews its lease every RENEWAL_S. Other hosts take it for dead after
# EXPIRY_S without a renewal.
RENEWAL_S, EXPIRY_S = 5, 120


def hold(path: Path, wait: bool) -> "closing[IO[bytes] | Lease]":
    """Take a lock, and hold it until a `with` block on it ends or the process does.

    Raises BlockingIOError if another process has it and `wait` is false.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        file.close()
        if isinstance(error, BlockingIOError):
            raise
        return closing(Lease(path.with_name(f"{path.name}.leases"), wait))
    return closing(file)


class Lease:
    """A lock for file systems without flock, such as some mounts of Lustre and NFS.

    Leases are numbered files, and the one with the highest number is in force. A dead holder's
    lease is succeeded, not removed: if two processes find it dead, only one can create the next.
    """

    def __init__(self, folder: Path, wait: bool) -> None:
        self._folder, self._closed = folder, threading.Event()
        folder.mkdir(exist_ok=True)
        while not self._take():
            if not wait:
                raise BlockingIOError(f"{folder} is held")
            time.sleep(0.2)
        threading.Thread(target=self._renew, daemon=True).start()
        atexit.register(self.close)

    def _last(self) -> int:
        return max((int(p.name) for p in self._folder.iterdir() if p.name.isdigit()), default=0)

    def _take(self) -> bool:
        last = self._last()
        self._file = self._folder / str(last + 1)
        try:
            if last and self._is_held(self._folder / str(last)):
                return False
            with self._file.open("x") as file:
                file.write(f"{os.getpid()} {socket.gethostname()}\n")
        except (FileExistsError, FileNotFoundError):  # another process was quicker
            return False
        won = self._last() == last + 1
        (self._folder / str(last) if won else self._file).unlink(missing_ok=True)
        return won

    def _is_held(self, lease: Path) -> bool:
        clock = self._folder / "clock"  # the file server's, which this host's may not match
        clock.touch()
        pid, _, host = lease.read_text().partition(" ")
        if pid == "released":
            return False
        if host != f"{socket.gethostname()}\n":
            return clock.stat().st_mtime - lease.stat().st_mtime < EXPIRY_S
        import psutil

        try:
            holder = psutil.Process(int(pid))
            reused = holder.create_time() > lease.stat().st_mtime + EXPIRY_S
            return not reused and holder.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    def _renew(self) -> None:
        while not self._closed.wait(RENEWAL_S):
            try:
                self._file.touch()
            except OSError as error:  # the file server may be back before the lease lapses
                logging.getLogger("spinprint").warning("cannot renew a lock: %s", error)

    def close(self) -> None:
        if not self._closed.is_set() and self._file.exists():
            with self._file.open("r+") as file:  # in place, so that it works on a full disk
                file.write("released ")
        self._closed.set()
