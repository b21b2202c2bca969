"""The names of image files, and of the files that go with them by convention."""

import re
from os import PathLike
from os.path import isfile
from pathlib import Path

File = str | PathLike[str]

_IMAGE_ENDING = re.compile(r"\.(nii|hdr|img|mif)(\.gz|\.bz2|\.zst)?$", re.IGNORECASE)


def stem_of(image: File) -> str:
    """The file's name without its ending: dwi for dwi.nii.gz."""
    return _IMAGE_ENDING.sub("", Path(image).name)


def table_beside(dwi: File) -> tuple[Path, Path] | None:
    """The bval and bvec files that lie beside a scan under its name, if both do."""
    folder, stem = Path(dwi).parent, stem_of(dwi)
    pairs = [(f"{stem}.bval", f"{stem}.bvec"), (f"{stem}.bvals", f"{stem}.bvecs")]
    if stem == "data":  # as FSL's bedpostx and the HCP name them
        pairs.append(("bvals", "bvecs"))
    for names in pairs:
        if all(isfile(folder / name) for name in names):  # noqa: PTH113 (it never raises)
            return folder / names[0], folder / names[1]
    return None


def unfit_for_a_file(name: str) -> str | None:
    """Why this name cannot be part of a map's file name on common file systems, if it cannot."""
    if found := re.search(r'[/\\:*?"<>|\x00-\x1f]|^[.\s]', name):
        return f"it {'starts with' if found.group() in '. ' else 'holds'} {found.group()!r}"
    if len(name.encode(errors="replace")) > 200:
        return "it is too long"
    return None
