"""Hashes of input files. A file is read again only if the file system says that it was touched."""

import json
import os
from contextlib import suppress
from hashlib import file_digest
from pathlib import Path
from time import time_ns

from spinprint.inputs.errors import InputError
from spinprint.inputs.text import check_file

# File times are coarse: an edit this soon after the last could leave them as they were.
SETTLED_NS = 2 * 10**9


def sha256_of(path: str | Path) -> str:
    with Path(path).open("rb") as file:
        return file_digest(file, "sha256").hexdigest()


class Digests:
    def __init__(self, saved: Path) -> None:
        self._known: dict[str, str] = {}
        with suppress(OSError, ValueError, TypeError):
            self._known = dict(json.loads(saved.read_bytes()))
        self.by_name: dict[str, str] = {}
        self.to_save: dict[str, str] = {}

    def __call__(self, name: str | Path) -> str:
        if str(name) not in self.by_name:
            path = Path(name)
            # Only the reader of a file knows how large it may be.
            if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an odd name)
                check_file(path)
            path, stat = path.resolve(), path.stat()
            state = f"{stat.st_size} {stat.st_mtime_ns} {stat.st_ctime_ns} {path}"
            try:
                self.by_name[str(name)] = self._known.get(state) or sha256_of(path)
            except OSError as error:
                raise InputError(f"{name}: cannot be read: {error.strerror}") from None
            if time_ns() - stat.st_ctime_ns > SETTLED_NS:
                self.to_save[state] = self.by_name[str(name)]
        return self.by_name[str(name)]
