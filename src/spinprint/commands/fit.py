"""Fitting a scan, a run of voxels at a time, and writing its maps."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spinprint.commands.folder import scratch_folder
from spinprint.commands.progress import progress
from spinprint.commands.review import review
from spinprint.commands.scan_fitter import ScanFitter, fit_voxels
from spinprint.commands.setup import announce, opened
from spinprint.dictionary.reader import Dictionary
from spinprint.fitting.prior import flat_prior
from spinprint.model.equation import Protocols
from spinprint.model.gradients import Table
from spinprint.model.options import choose_options
from spinprint.scans.maps import PAGE, PRIOR, Maps
from spinprint.scans.names import File
from spinprint.scans.regions import REGIONS
from spinprint.scans.volumes import spell

# Below this share of the signal's variance explained, the user is warned.
POOR_FIT = 0.7

log = logging.getLogger("spinprint")


def fit_scan(
    dictionary_path: Dictionary | File,
    dwi: File | Sequence[File],
    out: File,
    protocol: Protocols = None,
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
    *,
    prior: File | None = None,
    exclude: int | str | Sequence[int | str] | None = None,
    repair: bool = False,
    grad_dev: File | None = None,
    regions: File | None = None,
    name: str | None = None,
) -> dict[str, Any]:
    """Check a scan, fit it as `fit` does its voxels, and write the maps and fit.html into `out`.

    The dictionary is a path or already open. An option of the model that is None is taken from the
    dictionary's fit_defaults. With a list of protocols, `dwi`, `bval` and `bvec` may be lists too.
    `prior` is flat, learned or the path of a prior.json. `sigma` is a number or an image.
    `peaks_frame` is auto, fsl, scanner or voxel. `exclude` has volumes to leave out, counted from
    0. With `repair`, the gain is corrected and spoilt data are left out. `grad_dev` and `regions`
    are images of the gradients' nonlinearity and of labels. `name` is the subject's, for the lines
    of progress.

    Returns what is also written to `out`/fit.json.
    """
    dictionary, out = opened(dictionary_path), Path(out)
    options = choose_options(
        dictionary,
        model=model,
        noise=noise,
        substrate=substrate,
        pools=pools,
        csf=csf,
        csf_diffusivity_um2_ms=csf_diffusivity_um2_ms,
        prior=prior,
    )
    fitter = ScanFitter(
        *(dictionary, protocol, options, threads),
        dwi=dwi,
        mask=mask,
        peaks=peaks,
        peaks_frame=peaks_frame,
        bval=bval,
        bvec=bvec,
        sigma=sigma,
        exclude=exclude,
        grad_dev=grad_dev,
        regions=regions,
    )
    scan, equation = fitter.scan, fitter.equation
    with scratch_folder(out) as scratch:
        maps = Maps(scan.dwi, scratch, fitter.main.columns(0))
        maps.spare(out, scan.images())
        fitter.read(scratch)
        announce(name or fitter.source, dictionary, options, equation.gradients)
        excluded = np.setdiff1d(np.arange(scan.volumes), scan.kept).tolist()
        if excluded:
            log.info("%s: leaving out %s", name or fitter.source, spell("volume", excluded))
        checked = fitter.check(repair)
        checked.tell(fitter.source, repair)
        if options.prior == "learned":
            fitter.learn()
        record = {
            "dictionary": str(dictionary.path),
            "build": dictionary.attrs["build"],
            "protocol": equation.protocol,
            "options": options.model_dump(),
            "method": fitter.main.method,
            "entries": len(equation.tissue.entries),
            "dwi": fitter.source if len(scan.files) == 1 else [str(f.path) for f in scan.files],
            "gradients": equation.gradients.source,
            "exclude": excluded,
            "grad_dev": grad_dev and str(grad_dev),
            "regions": regions and str(regions),
            "csf": options.csf,
            "peaks_frames": scan.peaks.frames,
        }
        record |= checked.record(repair) | _fit_runs(fitter, maps, name or fitter.source)
        texts = {PAGE: review(fitter, maps.volumes(), record)}
        texts[PRIOR] = (fitter.prior or flat_prior(equation)).to_json()
        if fitter.regions:
            texts[REGIONS] = fitter.regions.table()
        maps.publish(out, record, texts)
    return record


def _fit_runs(fitter: ScanFitter, maps: Maps, name: str) -> dict[str, Any]:
    scan, fitted, residual, variance = fitter.scan, 0, 0.0, 0.0
    with progress(name, scan.voxels) as advance:
        for run, places in scan.runs():
            results = fitter.main.columns(len(places))
            for rows, voxels, own_fitter in fitter.parts(scan.read(places)):
                found = fit_voxels(own_fitter, voxels, advance)
                results.put(rows, found)
                modelled = found["weight"].any(axis=1)
                residual += np.sum(found["rmse"][modelled] ** 2)
                variance += np.sum(voxels.signals[modelled].var(axis=1))
            fitted += int(np.isfinite(results["rmse"]).sum())
            maps.write(run, places, results)
            if fitter.regions:
                fitter.regions.add(places, results)

    if fitted < scan.voxels:
        log.warning(
            "%s: %d voxels hold NaN, infinity or nothing above zero, and were left out",
            *(fitter.source, scan.voxels - fitted),
        )
    explained = float(1 - residual / variance) if 0 < variance < np.inf else None
    if explained is not None and explained < POOR_FIT:
        log.warning(
            "%s: the fit explains only %.0f%% of the variance; "
            "check the order of the volumes, the peaks' frame and the mask",
            *(fitter.source, 100 * max(explained, 0)),
        )
    return {
        "voxels": scan.voxels,
        "fitted": fitted,
        "explained": explained,
        "misfit_share": fitter.misfits().report(fitter.source),
        "edges": fitter.misfits().edges(),
        "maps": maps.names(),
    }
