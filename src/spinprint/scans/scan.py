"""A scan and the files that go with it, read a run of voxels at a time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinprint.inputs.errors import InputError
from spinprint.model.gradients import (
    Gradients,
    Table,
    check_measurements,
    check_sigma,
    read_gradients,
)
from spinprint.protocols.protocol import Floats
from spinprint.scans.images import File, Image, spelled
from spinprint.scans.names import table_beside
from spinprint.scans.peaks import Peaks

# Signal values in memory at once.
RUN_VALUES = 2**20


@dataclass(frozen=True)
class Scan:
    """A scan and the files that go with it, all on one grid."""

    dwi: Image
    mask: Image | None
    peaks: Peaks
    gradients: Gradients | None
    sigma: Image | float  # NaN if it is to be estimated

    def images(self) -> list[Image]:
        given = (self.mask, self.sigma, *self.peaks.images, self.dwi)
        return [image for image in given if isinstance(image, Image)]

    def runs(self) -> Iterator[tuple[slice, NDArray[np.bool_]]]:
        """Every run of voxels, and which of them are to be fitted."""
        size = max(1, RUN_VALUES // max(self.dwi.volumes, 64))
        for start in range(0, self.dwi.voxels, size):
            run = slice(start, min(start + size, self.dwi.voxels))
            yield (
                run,
                self.mask.read(run)[:, 0] > 0 if self.mask else np.ones(run.stop - start, bool),
            )

    def read(self, run: slice, inside: NDArray[np.bool_]) -> tuple[Floats, Floats | None, Floats]:
        """Signals, peaks and noise levels."""
        signals = self.dwi.read(run)[inside] if inside.any() else np.empty((0, self.dwi.volumes))
        peaks = self.peaks.read(run)[inside] if self.peaks.images else None
        if not isinstance(self.sigma, Image):
            return signals, peaks, np.full(len(signals), self.sigma)
        sigma = self.sigma.read(run)[inside, 0]
        return signals, peaks, np.where(np.isfinite(sigma) & (sigma > 0), sigma, np.nan)


def open_scan(
    dwi: File,
    mask: File | None,
    peaks: File | Sequence[File] | None,
    bval: Table | None,
    bvec: Table | None,
    sigma: float | File | None,
    peaks_frame: str,
    most_peaks: int,
    protocol_b_s_mm2: Floats,
    prefer_own: bool,
) -> Scan:
    """A table beside the scan is used if `prefer_own`, or if the protocol cannot be the scan's."""
    scan = Image(dwi)
    if len(scan.shape) < 4 or scan.volumes != max(scan.shape[3:]):
        raise InputError(f"{dwi}: expected a 4-D scan, not shape {spelled(scan.shape)}")
    if not (np.isfinite(scan.affine).all() and np.linalg.det(scan.affine[:3, :3])):
        raise InputError(f"{dwi}: its affine is singular or not finite")

    def volume(path: File) -> Image:
        image = Image(path)
        image.check_grid(scan)
        if image.volumes != 1:
            raise InputError(f"{path}: expected one volume, not shape {spelled(image.shape)}")
        return image

    if isinstance(sigma, str):
        with suppress(ValueError):
            sigma = float(sigma)  # as it comes from a command line
    if bval is None and bvec is None and (prefer_own or scan.volumes != len(protocol_b_s_mm2)):
        bval, bvec = table_beside(dwi) or (None, None)
    files = [peaks] if isinstance(peaks, str | PathLike) else peaks or ()
    return Scan(
        scan,
        None if mask is None else volume(mask),
        Peaks([Image(path) for path in files], scan, peaks_frame, most_peaks),
        read_gradients(bval, bvec),
        volume(sigma) if isinstance(sigma, str | PathLike) else float(check_sigma(sigma)),
    )


def check_scan(
    b_s_mm2: ArrayLike,
    dwi: File,
    mask: File | None = None,
    peaks: File | Sequence[File] | None = (),
    bval: Table | None = None,
    bvec: Table | None = None,
    sigma: float | File | None = None,
    peaks_frame: str = "auto",
    prefer_own: bool = False,
) -> None:
    """Refuse what `fit_scan` would, as far as headers and the protocol's b-values can tell."""
    b = np.asarray(b_s_mm2, float)
    scan = open_scan(dwi, mask, peaks, bval, bvec, sigma, peaks_frame, 2, b, prefer_own)
    check_measurements(scan.dwi.volumes, str(dwi), scan.gradients, b)
