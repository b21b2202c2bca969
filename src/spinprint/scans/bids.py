"""The scans of a BIDS folder, raw or as qsiprep derives it, with their tables and masks."""

import logging
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

from spinprint.inputs.errors import InputError

_IMAGES = (".nii", ".nii.gz")
_NAME = re.compile(r"((?:[a-zA-Z0-9]+-[a-zA-Z0-9+-]+_)*)([a-zA-Z0-9]+)(\..+)")
# These say how a scan was processed, not which it is, so they are no part of a subject's name.
_PROCESSING = ("space", "res", "desc", "part")

log = logging.getLogger("spinprint")


@dataclass(frozen=True)
class _File:
    path: Path
    entities: dict[str, str]
    suffix: str
    ending: str

    @classmethod
    def parse(cls, path: Path) -> Self | None:
        if not (match := _NAME.fullmatch(path.name)):
            return None
        pairs = (entity.partition("-") for entity in match[1].split("_") if entity)
        return cls(path, {key: value for key, _, value in pairs}, match[2], match[3])

    def applies_to(self, scan: "_File", ignoring: str = "") -> bool:
        return all(scan.entities.get(k) == v for k, v in self.entities.items() if k != ignoring)


def find_subjects(folder: str) -> dict[str, dict[str, str]]:
    """The keys of each scan, under a name such as sub-01_ses-2_run-1."""
    root = Path(folder)
    if not root.is_dir():
        raise InputError(f"{folder}: no such folder (paths start at {Path.cwd()})")

    @cache
    def files_in(place: Path) -> list[_File]:
        return [file for path in sorted(place.iterdir()) if (file := _File.parse(path))]

    subjects: dict[str, dict[str, str]] = {}
    for place in sorted(
        filter(Path.is_dir, [*root.glob("sub-*/dwi"), *root.glob("sub-*/ses-*/dwi")])
    ):
        # From the scan's own folder up to the root, as BIDS's inheritance goes.
        levels = [
            files_in(p) for p in (place, *place.parents[: len(place.relative_to(root).parts)])
        ]
        for scan in filter(_is_scan, levels[0]):
            name = "_".join(f"{k}-{v}" for k, v in scan.entities.items() if k not in _PROCESSING)
            if name in subjects:
                raise InputError(
                    f"{subjects[name]['dwi']} and {scan.path} are both the scan of {name}; "
                    "move one away, or list the scans under subjects"
                )
            keys = {"dwi": scan.path, "mask": _mask(scan, levels)}
            keys |= {key: _table(scan, levels, f".{key}") for key in ("bval", "bvec")}
            subjects[name] = {key: str(path) for key, path in keys.items() if path}
    if not subjects:
        inner = sorted(root.glob("derivatives/*/sub-*")) + sorted(root.glob("*/sub-*"))
        advice = f"; did you mean {inner[0].parent}?" if inner else ""
        raise InputError(f"{folder}: has no scan named sub-*/[ses-*/]dwi/*_dwi.nii[.gz]{advice}")
    if unmasked := [name for name, keys in subjects.items() if "mask" not in keys]:
        log.warning(
            "%s: %d of %d scans have no mask, so all their voxels are fitted: %.200s",
            *(folder, len(unmasked), len(subjects), ", ".join(unmasked)),
        )
    return subjects


def _is_scan(file: _File) -> bool:
    is_magnitude = file.entities.get("part", "mag") == "mag"
    return (
        file.suffix == "dwi" and file.ending in _IMAGES and "sub" in file.entities and is_magnitude
    )


def _table(scan: _File, levels: list[list[_File]], ending: str) -> Path:
    for files in levels:
        found = [f for f in files if (f.suffix, f.ending) == ("dwi", ending) and f.applies_to(scan)]
        if found:
            return _closest(scan, found, ending[1:])
    raise InputError(f"{scan.path}: no {ending} file lies beside it, or applies to it from above")


def _mask(scan: _File, levels: list[list[_File]]) -> Path | None:
    """A brain mask with the scan's entities, or with some of them."""
    for files in levels[:-1]:
        masks = [f for f in files if f.suffix == "mask" and f.ending in _IMAGES]
        masks = [f for f in masks if f.applies_to(scan, ignoring="desc")]
        # Any other description may be that of a lesion or a tract.
        for meant in ("brain", scan.entities.get("desc"), None):
            if found := [f for f in masks if f.entities.get("desc") == meant]:
                return _closest(scan, found, "mask")
    return None


def _closest(scan: _File, files: list[_File], what: str) -> Path:
    """The file that has the entities of all the others."""
    closest = [f for f in files if all(g.entities.keys() <= f.entities.keys() for g in files)]
    if len(closest) != 1:
        names = " and ".join(str(file.path) for file in (closest or files))
        raise InputError(
            f"{scan.path}: {names} could each be its {what}; "
            "rename one, or list the scans under subjects"
        )
    return closest[0].path
