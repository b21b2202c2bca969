"""Hashes of input files. A file is read again only if the file system says that it was touched."""

import json
import os
import re
from contextlib import suppress
from hashlib import file_digest, sha256
from pathlib import Path
from time import time_ns
from typing import Any

from spinprint.inputs.errors import InputError
from spinprint.inputs.text import check_file

# File times are coarse: an edit this soon after the last could leave them as they were.
SETTLED_NS = 2 * 10**9


def digest(value: Any) -> str:
    return sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def files_of(name: str | Path) -> list[str]:
    """A file, and any that is read with it: an Analyze or NIfTI pair is a .hdr and an .img."""
    pair = re.fullmatch(r"(.*)\.(hdr|img)(\.gz|\.bz2|\.zst)?", str(name), re.IGNORECASE | re.DOTALL)
    if not pair:
        return [str(name)]
    endings = [case(e) for e in ("hdr", "img", "mat") for case in (str.lower, str.upper)]
    others = (f"{pair[1]}.{ending}{pair[3] or ''}" for ending in endings)
    return list(dict.fromkeys([str(name), *filter(os.path.isfile, others)]))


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

    def of_all(self, names: list[str]) -> dict[str, str]:
        return {file: self(file) for name in names for file in files_of(name)}

    def by_content(self, value: Any) -> Any:
        """With the value of each key `file` replaced by what the file holds."""
        if isinstance(value, dict):
            return {
                key: list(self.of_all([v]).values()) if key == "file" else self.by_content(v)
                for key, v in value.items()
            }
        return list(map(self.by_content, value)) if isinstance(value, list) else value
