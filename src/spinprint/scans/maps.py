"""A fit's maps: filled run by run in a scratch folder, and moved into place once all are whole."""

import gzip
import json
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinprint.inputs.errors import InputError
from spinprint.model import orientations
from spinprint.model.results import Results
from spinprint.scans.images import Image
from spinprint.scans.peaks import to_gradient_axes

RECORD, PAGE = "fit.json", "fit.html"
SUFFIX = ".nii.gz"


@contextmanager
def scratch_folder(out: Path) -> Iterator[Path]:
    """A folder inside `out`, so on the same disk. What a killed run left in it is removed."""
    scratch, was_there = out / ".partial", out.exists()
    shutil.rmtree(scratch, ignore_errors=True)
    try:
        scratch.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be written as a folder: {error.strerror}") from None
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        if not was_there and not any(out.iterdir()):
            out.rmdir()


def _stamp(name: str) -> bytes:
    """Marks a map as ours. It holds the name, since tools copy headers into what they derive."""
    return f"spinprint fit: {name}".encode()[:79]


class Maps:
    def __init__(self, scan: Image, scratch: Path) -> None:
        self._scan, self._scratch = scan, scratch
        self._to_scanner = to_gradient_axes("scanner", scan.affine)
        self._volumes: dict[str, int] = {}
        self._types: dict[str, type] = {}
        self._odf_to_scanner: np.ndarray | None = None

    def write(self, run: slice, inside: NDArray[np.bool_], columns: Results) -> None:
        """Store the results for the voxels of `run` that are `inside` the mask."""
        for name, values in self._named(columns):
            self._volumes[name] = values.shape[1]
            entry = values.dtype.kind == "i"
            self._types[name] = np.int32 if entry else np.float32
            full: np.ndarray = np.full((values.shape[1], len(inside)), -entry, self._types[name])
            with np.errstate(over="ignore"):
                full[:, inside] = values.T
            with (self._scratch / name).open("r+b" if run.start else "wb") as file:
                for volume, row in enumerate(full):
                    file.seek((volume * self._scan.voxels + run.start) * row.itemsize)
                    file.write(row.tobytes())

    def _named(self, columns: Results) -> Iterator[tuple[str, np.ndarray]]:
        """Each map's name and its values, voxel × volume."""
        for name, values in columns.items():
            if name == "direction":
                # As MRtrix's: in the scanner's frame, as long as their weights, NaN where absent.
                weight = columns["weight"][:, :, None]
                peaks = np.where(weight > 0, weight * (values @ self._to_scanner), np.nan)
                peaks[~values.any(axis=2)] = np.nan
                count = max(2, peaks.shape[1])
                widths = [(0, 0), (0, count - peaks.shape[1]), (0, 0)]
                peaks = np.pad(peaks, widths, constant_values=np.nan)
                yield "fitted_peaks", peaks.reshape(-1, 3 * count)
            elif name == "odf":
                if self._odf_to_scanner is None:
                    orders = orientations.orders_of(values.shape[1])
                    self._odf_to_scanner = orientations.transformation(self._to_scanner, orders)
                yield name, values @ self._odf_to_scanner
            elif values.ndim == 1:
                yield name, values[:, None]
            else:
                for k in range(values.shape[1]):
                    yield f"{name}_{k}", values[:, k, None]

    def spare(self, out: Path, inputs: Iterable[Image], columns: Results) -> None:
        """Refuse if a map of such `columns` would replace an input that is not an earlier map."""
        targets = [out / (name + SUFFIX) for name, _ in self._named(columns)]
        for image, target in product(inputs, filter(Path.exists, targets)):
            if target.samefile(image.path) and not _is_map(target):
                raise InputError(f"{image.path}: a map would overwrite it; choose another folder")

    def names(self) -> list[str]:
        return [name + SUFFIX for name in self._volumes]

    def volumes(self) -> dict[str, np.ndarray]:
        """The maps by name, read from the disk as they are used."""
        volumes: dict[str, np.ndarray] = {}
        for name, count in self._volumes.items():
            shape = self._scan.grid + ((count,) if count > 1 else ())
            volumes[name] = np.memmap(self._scratch / name, self._types[name], "r", 0, shape, "F")
        return volumes

    def publish(self, out: Path, record: Mapping[str, Any], page: str) -> None:
        """Replace the last fit in `out`. The record comes last, so it vouches for the maps."""
        for name in self._volumes:
            self._compress(name)
        (self._scratch / RECORD).write_text(json.dumps(record, indent=2) + "\n")
        (self._scratch / PAGE).write_text(page, "utf-8", errors="replace")
        (out / RECORD).unlink(missing_ok=True)
        for path in list(out.glob(f"*{SUFFIX}")):
            if _is_map(path):
                path.unlink()
        for name in (*self.names(), PAGE, RECORD):
            (self._scratch / name).replace(out / name)

    def _compress(self, name: str) -> None:
        scan, volumes = self._scan, self._volumes[name]
        header = _blank_header(scan)
        header.set_data_dtype(self._types[name])
        header.set_data_shape(scan.grid + ((volumes,) if volumes > 1 else ()))
        header["pixdim"][:4] = scan.header["pixdim"][:4]
        header["descrip"] = _stamp(name)
        raw = self._scratch / name
        # Without a time in it, the same fit gives the same bytes.
        with gzip.GzipFile(f"{raw}{SUFFIX}", "wb", 1, mtime=0) as file, raw.open("rb") as values:
            header.write_to(file)
            shutil.copyfileobj(values, file)
        raw.unlink()


def _blank_header(scan: Image) -> Any:
    """A header that places voxels as the scan's does, and keeps nothing else of it."""
    import nibabel

    second = isinstance(scan.header, nibabel.Nifti2Header)
    header = nibabel.Nifti2Header() if second else nibabel.Nifti1Header()
    for key in header:
        if key.startswith(("qform", "sform", "quatern", "qoffset", "srow", "xyzt")):
            header[key] = scan.header[key]
    return header


def _is_map(path: Path) -> bool:
    try:
        return Image(path).header["descrip"].item() == _stamp(path.name.removesuffix(SUFFIX))
    except InputError:
        return False
