"""Fitting a NIfTI scan, a run of voxels at a time."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from spinprint.commands.review import review
from spinprint.dictionary.selection import choose_protocol
from spinprint.fitting.fitter import Fitter
from spinprint.inputs.errors import InputError
from spinprint.model.equation import build_equation
from spinprint.model.gradients import Table
from spinprint.model.options import MOST_FASCICLES, Options, choose_options
from spinprint.scans.images import File
from spinprint.scans.maps import Maps, scratch_folder
from spinprint.scans.scan import Scan, open_scan

# Below this share of the signal's variance explained, the user is warned.
POOR_FIT = 0.7

log = logging.getLogger("spinprint")


def fit_scan(
    dictionary_path: Any,
    dwi: File,
    out: File,
    protocol: str | None = None,
    mask: File | None = None,
    peaks: File | Sequence[File] | None = (),
    csf: bool | None = None,
    bval: Table | None = None,
    bvec: Table | None = None,
    sigma: float | File | None = None,
    substrate: str | Sequence[str] | None = None,
    peaks_frame: str = "auto",
    threads: int | None = None,
    model: str | None = None,
    noise: str | None = None,
    pools: str | Sequence[str] | None = None,
    csf_diffusivity_um2_ms: float | None = None,
) -> dict[str, Any]:
    """Fit a scan as `fit` does its voxels, and write the maps and fit.html into `out`.

    The dictionary is a path or already open. `sigma` is a number or an image. `peaks_frame` is
    auto, fsl, scanner or voxel. Returns what is also written to `out`/fit.json.
    """
    dictionary = dictionary_path
    if isinstance(dictionary_path, str | PathLike):
        from spinprint import open_dictionary

        dictionary = open_dictionary(dictionary_path)
    told: dict[str, Any] = {"model": model, "noise": noise, "substrate": substrate, "pools": pools}
    told |= {"csf": csf, "csf_diffusivity_um2_ms": csf_diffusivity_um2_ms}
    defaults = dict(dictionary.attrs.get("fit_defaults", {}))
    known = (
        Options.parse({}, "").model_dump()
        | defaults
        | {k: v for k, v in told.items() if v is not None}
    )
    options = choose_options(**{key: known[key] for key in told})
    listed = dictionary[choose_protocol(dictionary, protocol)]["b_s_mm2"].values
    most = MOST_FASCICLES[options.model]
    scan = open_scan(dwi, mask, peaks, bval, bvec, sigma, peaks_frame, most, listed, bool(defaults))
    log.info("options: %s", ", ".join(f"{k} {v}" for k, v in options if v not in (None, [])))
    has_peaks = bool(scan.peaks.images)
    prepared = build_equation(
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
            "csf": options.csf,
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
