"""What fit.html shows of a finished fit."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from spinprint.fitting.fitter import Fitter
from spinprint.report.fit import Volumes, Voxel, render_fit

if TYPE_CHECKING:
    from spinprint.scans.scan import Scan

# By the share of voxels that fit better.
EXAMPLES = {"A good voxel": 0.1, "A poor voxel": 0.98}
# Voxels this dim, beside the brightest twentieth, are taken for background.
BACKGROUND = 0.1


def _examples(
    scan: "Scan", fitter: Fitter, maps: Volumes, fitted: NDArray[np.bool_]
) -> Iterator[Voxel]:
    """Two voxels are fitted again, which spares keeping every voxel's signal."""
    places = np.flatnonzero(fitted.ravel("F"))
    if not len(places):
        return
    m0, score = (maps[name].ravel("F")[places] for name in ("m0", "misfit"))
    if not np.isfinite(score).any():
        score = maps["rmse"].ravel("F")[places]
    bright = ~(m0 < BACKGROUND * np.quantile(m0, 0.95, method="lower"))
    ranked = places[bright][np.argsort(np.nan_to_num(score[bright]), kind="stable")]
    gradients = fitter.gradients
    for title, share in EXAMPLES.items():
        at = int(ranked[round(share * (len(ranked) - 1))])
        signals, peaks, sigma = scan.read(slice(at, at + 1), np.ones(1, bool))
        columns = fitter(signals, peaks, sigma)
        place = tuple(map(int, np.unravel_index(at, fitted.shape, "F")))
        cosine = gradients.direction @ columns["direction"][0, :1].sum(axis=0)
        yield Voxel(title, place, signals[0], fitter.predict(columns)[0], gradients.b_s_mm2, cosine)


def review(scan: "Scan", fitter: Fitter, maps: Volumes, record: Mapping[str, Any]) -> str:
    fitted = maps["m0"] > 0
    voxels = list(_examples(scan, fitter, maps, fitted))
    return render_fit(record, maps, fitted, scan.dwi.affine, voxels)
