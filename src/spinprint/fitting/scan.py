"""Fitting a NIfTI scan, a run of voxels at a time."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spinprint.dictionary.selection import WATER_DIFFUSIVITY_UM2_MS
from spinprint.fitting.fitter import Fitter
from spinprint.fitting.gradients import Gradients, Table, check_measurements, read_gradients
from spinprint.fitting.images import File, Image, spelled
from spinprint.fitting.maps import Maps, scratch_folder
from spinprint.fitting.model import build_model
from spinprint.fitting.options import MOST_FASCICLES, choose_options
from spinprint.fitting.peaks import Peaks
from spinprint.fitting.review import review
from spinprint.fitting.voxels import check_sigma
from spinprint.inputs.errors import InputError
from spinprint.protocols.protocol import Floats

# Signal values in memory at once.
RUN_VALUES = 2**20
# Below this share of the signal's variance explained, the user is warned.
POOR_FIT = 0.7

log = logging.getLogger("spinprint")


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


def _open_scan(
    dwi: File,
    mask: File | None,
    peaks: File | Sequence[File] | None,
    bval: Table | None,
    bvec: Table | None,
    sigma: float | File | None,
    peaks_frame: str,
    most_peaks: int = 2,
) -> Scan:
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
) -> None:
    """Refuse what `fit_scan` would, as far as headers and the protocol's b-values can tell."""
    scan = _open_scan(dwi, mask, peaks, bval, bvec, sigma, peaks_frame)
    check_measurements(scan.dwi.volumes, str(dwi), scan.gradients, np.asarray(b_s_mm2, float))


def fit_scan(
    dictionary_path: Any,
    dwi: File,
    out: File,
    protocol: str | None = None,
    mask: File | None = None,
    peaks: File | Sequence[File] | None = (),
    csf: bool = False,
    bval: Table | None = None,
    bvec: Table | None = None,
    sigma: float | File | None = None,
    substrate: str | Sequence[str] | None = None,
    peaks_frame: str = "auto",
    threads: int | None = None,
    model: str = "parallel",
    noise: str = "gaussian",
    pools: str | Sequence[str] | None = None,
    csf_diffusivity_um2_ms: float = WATER_DIFFUSIVITY_UM2_MS,
) -> dict[str, Any]:
    """Fit a scan as `fit` does its voxels, and write the maps and fit.html into `out`.

    The dictionary is a path or already open. `sigma` is a number or an image. `peaks_frame` is
    auto, fsl, scanner or voxel. Returns what is also written to `out`/fit.json.
    """
    options = choose_options(model, noise, substrate, pools, csf, csf_diffusivity_um2_ms)
    scan = _open_scan(dwi, mask, peaks, bval, bvec, sigma, peaks_frame, MOST_FASCICLES[model])
    dictionary = dictionary_path
    if isinstance(dictionary_path, str | PathLike):
        from spinprint import open_dictionary

        dictionary = open_dictionary(dictionary_path)
    has_peaks = bool(scan.peaks.images)
    prepared = build_model(
        dictionary,
        protocol,
        options,
        scan.gradients,
        measured=(scan.dwi.volumes, str(dwi)),
        has_peaks=has_peaks,
    )
    fitter = Fitter(prepared, scan.peaks.fascicles if has_peaks else None, threads)
    with scratch_folder(Path(out)) as scratch:
        maps = Maps(scan.dwi, scratch)
        maps.spare(Path(out), scan.images(), fitter.columns(0))
        for k, image in enumerate(scan.images()):
            image.unpack(scratch / f"input-{k}")
        scan.peaks.settle(scan.dwi, scan.runs(), prepared.gradients)
        record = {
            "dictionary": str(dictionary.path),
            "build": dictionary.attrs["build"],
            "protocol": prepared.protocol,
            "options": options.model_dump(),
            "entries": len(prepared.tissue.entries),
            "dwi": str(dwi),
            "csf": bool(csf),
            "peaks_frames": scan.peaks.frames,
        } | _fit_runs(scan, fitter, maps)
        maps.publish(Path(out), record, review(scan, fitter, maps.volumes(), record))
    return record


def _fit_runs(scan: Scan, fitter: Fitter, maps: Maps) -> dict[str, Any]:
    total = sum(int(inside.sum()) for _, inside in scan.runs())
    if not total:
        raise InputError(f"{scan.mask and scan.mask.path}: the mask has no voxel above zero")
    fitted, residual, variance = 0, 0.0, 0.0
    with _progress(scan.dwi.path.name, total) as advance:
        for run, inside in scan.runs():
            signals, peaks, sigma = scan.read(run, inside)
            columns = fitter(signals, peaks, sigma, advance)
            maps.write(run, inside, columns)
            fitted += int(np.isfinite(columns["rmse"]).sum())
            modelled = columns["weight"].any(axis=1)
            residual += np.sum(columns["rmse"][modelled] ** 2)
            variance += np.sum(signals[modelled].var(axis=1))

    if fitted < total:
        log.warning(
            "%d voxels hold NaN, infinity or nothing above zero, and were left out", total - fitted
        )
    explained = float(1 - residual / variance) if 0 < variance < np.inf else None
    if explained is not None and explained < POOR_FIT:
        log.warning(
            "%s: the fit explains only %.0f%% of the variance; "
            "check the order of the volumes, the peaks' frame and the mask",
            scan.dwi.path,
            100 * max(explained, 0),
        )
    return {
        "voxels": total,
        "fitted": fitted,
        "explained": explained,
        "misfit_share": fitter.misfits.report(str(scan.dwi.path)),
        "maps": maps.names(),
    }


@contextmanager
def _progress(name: str, total: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. Elsewhere, a line in the log every ten seconds and at the end."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console) as bar:
            task = bar.add_task(escape(name), total=total)
            yield lambda voxels: bar.advance(task, voxels)
        return
    done, told = 0, time.monotonic()

    def advance(voxels: int) -> None:
        nonlocal done, told
        done += voxels
        if voxels and (done == total or time.monotonic() - told > 10):
            log.info("%s: %d of %d voxels (%d%%)", name, done, total, 100 * done // total)
            told = time.monotonic()

    yield advance
