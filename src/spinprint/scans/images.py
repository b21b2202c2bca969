"""NIfTI images, read a run of voxels at a time.

Voxels are counted as the file holds them, x fastest.
"""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from os import SEEK_END, PathLike
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from nibabel.arrayproxy import ArrayProxy

File = str | PathLike[str]


def spelled(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _holds(file: Path, size: int) -> bool:
    """Whether a file unpacks to at least this size, as far as can be told quickly."""
    if file.suffix.lower() != ".gz":
        return file.suffix.lower() not in (".nii", ".img") or file.stat().st_size >= size
    with file.open("rb") as packed:
        # gzip ends with its unpacked size. It differs if the file is cut, padded or in pieces.
        packed.seek(-4, SEEK_END)
        if int.from_bytes(packed.read(), "little") == size % 2**32:
            return True
    with gzip.open(file) as stream, suppress(EOFError):
        return stream.seek(size) == size
    return False


class Image:
    """The values are not read until `unpack` is called."""

    def __init__(self, path: File) -> None:
        import nibabel

        self.path = Path(path)
        if not self.path.exists():
            raise InputError(f"{path}: no such file (paths start at {Path.cwd()})")
        with self._reading(), np.errstate(invalid="ignore"):
            image = nibabel.load(self.path, mmap=False)
        if not isinstance(image, nibabel.Nifti1Pair):
            raise InputError(f"{path}: is not a NIfTI image (.nii or .nii.gz)")
        self._stored = cast("ArrayProxy", image.dataobj)
        self.header = image.header
        self.affine: Floats = image.affine
        self.shape: tuple[int, ...] = image.shape
        self.grid = (*self.shape, 1, 1)[:3]
        self.voxels, self.volumes = prod(self.grid), prod(self.shape[3:])
        if min(self.shape, default=0) < 1:
            raise InputError(f"{path}: is empty, with shape {spelled(self.shape)}")
        if (kind := image.get_data_dtype()).kind not in "iuf":
            raise InputError(f"{path}: holds {kind} values; expected real numbers")
        if not np.isfinite(self.affine).all():
            raise InputError(f"{path}: its header is damaged: the affine is not finite")
        self._file = Path(str(image.file_map["image"].filename))
        self._needed = self._stored.offset + prod(self.shape) * kind.itemsize
        with self._reading():
            whole = _holds(self._file, self._needed)
        self._check_whole(whole)

    def _check_whole(self, whole: bool) -> None:
        if not whole:
            raise InputError(f"{self.path}: is cut short of its {spelled(self.shape)} values")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        from nibabel.filebasedimages import ImageFileError
        from nibabel.spatialimages import HeaderDataError

        try:
            yield
        except (
            ImageFileError,
            HeaderDataError,
            EOFError,
            OSError,
            TypeError,
            ValueError,
            zlib.error,
        ) as error:
            raise InputError(f"{self.path}: cannot be read as a NIfTI image: {error}") from None

    def check_grid(self, scan: "Image") -> None:
        """Refuse an image whose voxels are not the scan's."""
        if self.grid != scan.grid:
            raise InputError(
                f"{self.path} has shape {spelled(self.grid)}, "
                f"but {scan.path} has {spelled(scan.grid)}"
            )
        # An image without either code does not say where it lies.
        if not all(i.header["sform_code"] or i.header["qform_code"] for i in (self, scan)):
            return
        corners = np.append(np.array(list(np.ndindex(2, 2, 2))) * self.grid, np.ones((8, 1)), 1)
        apart_mm = np.linalg.norm(corners @ (self.affine - scan.affine).T, axis=1).max()
        if apart_mm > 0.1 * np.linalg.norm(scan.affine[:3, :3], axis=0).min():
            raise InputError(
                f"{self.path} has another affine than {scan.path}: their voxels lie up to "
                f"{apart_mm:.3g} mm apart; resample it onto the scan's grid"
            )

    def unpack(self, scratch: Path) -> None:
        """Get ready to `read`. A compressed file allows no seeking, so it goes to `scratch`."""
        from nibabel.arrayproxy import ArrayProxy
        from nibabel.openers import ImageOpener

        stored, file = self._stored, self._file
        if file.suffix.lower() not in (".nii", ".img"):
            with ImageOpener(str(file)) as source, scratch.open("wb") as copy:
                while True:
                    with self._reading():
                        piece = source.read(2**16)
                    if not piece:
                        break
                    copy.write(piece)
            file = scratch
        self._check_whole(file.stat().st_size >= self._needed)
        layout = (
            (self.voxels, self.volumes),
            stored.dtype,
            stored.offset,
            stored.slope,
            stored.inter,
        )
        self._table = ArrayProxy(str(file), layout, mmap=False)

    def read(self, run: slice) -> Floats:
        """voxel × volume"""
        with self._reading():
            return np.asarray(self._table[run], dtype=float)
