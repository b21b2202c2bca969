"""A scan and the files that go with it, read a run of voxels at a time."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinprint.dictionary.legendre import Integers
from spinprint.inputs.errors import InputError
from spinprint.model.gradients import Gradients, Table, check_measurements, check_sigma
from spinprint.protocols.protocol import Floats
from spinprint.scans.gradient_table import find_table, match_protocol
from spinprint.scans.images import Image, spelled
from spinprint.scans.names import File
from spinprint.scans.nonlinearity import Nonlinearity
from spinprint.scans.peaks import Peaks
from spinprint.scans.volumes import parse_volumes


@dataclass(frozen=True)
class Voxels:
    """What a fit needs of some voxels. The first axis of each array is the voxel."""

    places: Integers  # their numbers in the image
    signals: Floats  # of the volumes that are not excluded
    sigma: Floats  # NaN where it is to be estimated
    peaks: Floats | None
    deviation: Floats | None  # the matrices that multiply the gradient

    def __getitem__(self, rows: np.ndarray) -> "Voxels":
        return Voxels(*(None if a is None else a[rows] for a in vars(self).values()))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Scan:
    """A scan and the files that go with it, all on one grid."""

    dwi: Image
    kept: Integers  # the volumes that are not excluded
    table: Gradients | None  # the scan's own, for all volumes
    mask: Image | None
    peaks: Peaks
    sigma: Image | float  # NaN if it is to be estimated
    nonlinearity: Nonlinearity | None
    regions: Image | None

    def images(self) -> list[Image]:
        grad_dev = self.nonlinearity and self.nonlinearity.image
        given = (self.mask, self.regions, self.sigma, grad_dev, *self.peaks.images, self.dwi)
        return [image for image in given if isinstance(image, Image)]

    def unpack(self, scratch: Path) -> None:
        """Get ready to read voxels. Files that need it are copied into the folder `scratch`."""
        for number, image in enumerate(self.images()):
            image.unpack(scratch / f"input-{number}")
            if image is self.mask and not self.voxels:
                raise InputError(f"{image.path}: the mask has no voxel above zero")

    def inside(self, run: slice) -> Integers:
        """The numbers of the voxels in this run that are to be fitted."""
        places = np.arange(run.start, run.stop)
        return places[self.mask.take(places)[:, 0] > 0] if self.mask else places

    def runs(self) -> Iterator[tuple[slice, Integers]]:
        return ((run, self.inside(run)) for run in self.dwi.runs(self.dwi.volumes))

    @cached_property
    def voxels(self) -> int:
        """How many are to be fitted."""
        return sum(len(self.inside(run)) for run in self.dwi.runs(1))

    def signals(self, places: Integers) -> Floats:
        signals = self.dwi.take(places)
        return signals if len(self.kept) == self.dwi.volumes else signals[:, self.kept]

    def read(self, places: Integers) -> Voxels:
        if isinstance(self.sigma, Image):
            sigma = self.sigma.take(places)[:, 0]
            sigma[~(np.isfinite(sigma) & (sigma > 0))] = np.nan
        else:
            sigma = np.full(len(places), self.sigma)
        peaks = self.peaks.take(places) if self.peaks.images else None
        deviation = self.nonlinearity.take(places) if self.nonlinearity else None
        return Voxels(places, self.signals(places), sigma, peaks, deviation)

    def sample(
        self, count: int, wanted: Callable[[Integers], NDArray[np.bool_]] | None = None
    ) -> Voxels:
        """Up to `count` voxels, evenly spaced among those of the mask that are `wanted`."""

        def candidates() -> Iterator[Integers]:
            return (at[wanted(at)] if wanted else at for _, at in self.runs())

        total = sum(map(len, candidates()))
        count = min(count, total)
        # Steps of the golden ratio within each stretch keep the sample off a single column.
        edges = np.arange(count + 1) * total // max(count, 1)
        ranks = edges[:-1] + (np.arange(count) * 0.618034 % 1 * np.diff(edges)).astype(np.int64)
        chosen, seen = [], 0
        for places in candidates():
            chosen.append(places[ranks[(ranks >= seen) & (ranks < seen + len(places))] - seen])
            seen += len(places)
        return self.read(np.concatenate(chosen))


def open_scan(
    dwi: File,
    mask: File | None = None,
    peaks: File | Sequence[File] | None = (),
    bval: Table | None = None,
    bvec: Table | None = None,
    sigma: float | File | None = None,
    peaks_frame: str = "auto",
    exclude: Any = None,
    grad_dev: File | None = None,
    regions: File | None = None,
    *,
    most_peaks: int = 2,
    averaged: bool = False,
    protocol_length: int | None = None,
) -> Scan:
    """Read the headers and the gradient table, and refuse files that do not go together.

    If `averaged`, weighted volumes need no direction. A scan of `protocol_length` volumes is taken
    to follow the protocol, and the bval and bvec beside it are not read.
    """
    scan = Image(dwi)
    if len(scan.shape) < 4 or scan.volumes != max(scan.shape[3:]):
        raise InputError(f"{dwi}: expected a 4-D scan, not shape {spelled(scan.shape)}")
    if not np.linalg.det(scan.affine[:3, :3]):
        raise InputError(f"{dwi}: its affine is singular or not finite")

    def volume(path: File) -> Image:
        image = Image(path).align(scan)
        if image.volumes != 1:
            raise InputError(f"{path}: expected one volume, not shape {spelled(image.shape)}")
        return image

    excluded = excluded_volumes(exclude, scan.volumes, str(dwi))
    if isinstance(sigma, str):
        with suppress(ValueError):
            sigma = float(sigma)  # as it comes from a command line
    files = [peaks] if isinstance(peaks, str | PathLike) else peaks or ()
    return Scan(
        dwi=scan,
        kept=np.delete(np.arange(scan.volumes), excluded),
        table=find_table(scan, bval, bvec, scan.volumes != protocol_length, averaged, excluded),
        mask=None if mask is None else volume(mask),
        peaks=Peaks([Image(path) for path in files], scan, peaks_frame, most_peaks),
        sigma=volume(sigma) if isinstance(sigma, str | PathLike) else float(check_sigma(sigma)),
        nonlinearity=None if grad_dev is None else Nonlinearity(grad_dev, scan),
        regions=None if regions is None else volume(regions),
    )


def excluded_volumes(exclude: Any, volumes: int, source: str) -> list[int]:
    try:
        excluded = parse_volumes(exclude)
    except ValueError as error:
        raise InputError(f"exclude: {error}") from None
    if excluded and excluded[-1] >= volumes:
        raise InputError(
            f"exclude: {source} has no volume {excluded[-1]}; "
            f"its {volumes} are counted from 0 to {volumes - 1}"
        )
    if len(excluded) == volumes:
        raise InputError(f"exclude: leaves none of the volumes of {source}")
    return excluded


def check_scan(
    b_s_mm2: ArrayLike,
    dwi: File,
    mask: File | None = None,
    peaks: File | Sequence[File] | None = (),
    bval: Table | None = None,
    bvec: Table | None = None,
    sigma: float | File | None = None,
    peaks_frame: str = "auto",
    *,
    exclude: Any = None,
    grad_dev: File | None = None,
    regions: File | None = None,
    model: str = "parallel",
    has_defaults: bool = False,
) -> None:
    """Refuse what `fit_scan` would, as far as headers and the protocol's b-values can tell.

    `has_defaults` says whether the dictionary has fit_defaults.
    """
    b = np.asarray(b_s_mm2, float)
    scan = open_scan(
        *(dwi, mask, peaks, bval, bvec, sigma, peaks_frame, exclude, grad_dev, regions),
        averaged=model == "powder",
        protocol_length=None if has_defaults else len(b),
    )
    listed = Gradients(b, np.zeros((len(b), 3)), "the protocol")
    match = match_protocol(str(dwi), scan.dwi.volumes, scan.kept, scan.table, listed)
    check_measurements(*match.measured, match.table, b)
