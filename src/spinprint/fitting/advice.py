"""Notices about a fit: what its measurements cannot tell, and what to try where it fits poorly."""

import logging
from collections import Counter

import numpy as np

from spinprint.dictionary.selection import WATER_DIFFUSIVITY_UM2_MS
from spinprint.fitting.noise import Noise
from spinprint.fitting.search import Columns
from spinprint.model.equation import Equation
from spinprint.model.powder import find_shells
from spinprint.protocols.protocol import S_MM2, Floats

# A misfit is well above 1 past this many times what chance allows.
POOR_MISFIT = 1.15
# Beside the largest signal, a residual below this is no worse than a dictionary's own error.
CLOSE_FIT = 0.002
# The share of such voxels at which the user is told.
POOR_SHARE = 0.1
# A given noise level is in doubt if it is this many times off the measurements' own.
DOUBTFUL_SIGMA = 1.5
# Poor voxels in which the two are compared.
SIGMA_SAMPLE = 500
# Free water is not measured if less of its signal than this is left at the lowest b.
FAINT_WATER = 0.1

log = logging.getLogger("spinprint")


def warn_of_weights(model: Equation) -> None:
    """Weights have no sd, so the user is told where they mean little."""
    options, b = model.options, model.gradients.b_s_mm2
    if not options.csf and options.csf_diffusivity_um2_ms != WATER_DIFFUSIVITY_UM2_MS:
        log.warning("csf_diffusivity_um2_ms has no effect, since csf is not set")
    shells = find_shells(b, model.group).max() + 1
    added = ["csf"] * options.csf + options.pools
    if options.csf and np.exp(-b.min() * S_MM2 * options.csf_diffusivity_um2_ms) < FAINT_WATER:
        log.warning(
            "%s: free water has almost no signal at the lowest b, %.0f s/mm², so m0 and all "
            "weights may be far off; include the b0 volumes, or leave out csf",
            *(model.gradients.source, b.min()),
        )
    elif added and not options.on_grid and model.tissue.grids.axes and shells <= len(added) + 1:
        log.warning(
            "%s: %d shell(s), counting b = 0, hardly tell the weight of %s from the tissue's "
            "parameters, so both rest on the grid's range",
            *(model.gradients.source, shells, ", ".join(added)),
        )


class Misfits:
    """Counts the voxels that the model does not describe, and what they have in common."""

    def __init__(self, model: Equation, noise: Noise) -> None:
        self._model, self._noise = model, noise
        self._fitted = self._poor = 0
        self._unmeasured = False
        self._at_edge: Counter[str] = Counter()
        self._sigma_ratios: list[float] = []

    def count(self, signals: Floats, sigma: Floats, found: Columns, allowed: Floats) -> None:
        """`sigma` is NaN where it was not given. `allowed` is the misfit that chance allows."""
        matters = found["rmse"] > CLOSE_FIT * signals.max(axis=1)
        poor = (found["misfit"] > POOR_MISFIT * allowed) & matters
        self._fitted, self._poor = self._fitted + len(poor), self._poor + int(poor.sum())
        self._unmeasured |= bool(np.isnan(found["misfit"]).any())
        for name, column in found.items():
            if name.endswith("_at_edge"):
                flagged = column.reshape(len(column), -1)[poor].any(axis=1)
                self._at_edge[name.removesuffix("_at_edge")] += int(flagged.sum())
        given = poor & np.isfinite(sigma)
        if given.any() and len(self._sigma_ratios) < SIGMA_SAMPLE:
            own, _ = self._noise(signals[given], self._model.options.noise == "rician")
            self._sigma_ratios += (sigma[given] / own)[np.isfinite(own)].tolist()

    def report(self, source: str) -> float:
        """The share of poor voxels so far, with a notice if it is large."""
        if self._unmeasured and not self._model.options.on_grid:
            log.warning(
                "%s: the measurements are too few to tell noise from misfit, so misfit is NaN and "
                "the sds rest on the residual alone; give sigma",
                source,
            )
        share = self._poor / max(self._fitted, 1)
        if share >= POOR_SHARE:
            log.warning(
                "%s: misfit is well above 1 in %d of %d voxels, so their sds are widened and "
                "their values may be biased. Try %s",
                *(source, self._poor, self._fitted, "; ".join(self._remedies())),
            )
        return share

    def _remedies(self) -> list[str]:
        options = self._model.options
        ratio = float(np.median(self._sigma_ratios or [1]))
        edges = [name for name, count in self._at_edge.most_common() if 3 * count >= self._poor]
        remedies = {
            f"leaving out sigma, which is {ratio:.2g} times the noise in these voxels": not (
                1 / DOUBTFUL_SIGMA < ratio < DOUBTFUL_SIGMA
            ),
            "model dispersed or odf": options.model == "parallel" and self._model.has_axis,
            "model odf": options.model == "dispersed",
            "noise rician": options.noise == "gaussian",
            "csf": not options.csf,
            "pools": not options.pools,
            f"a wider grid of {', '.join(edges)}": bool(edges),
        }
        chosen = [remedy for remedy, applies in remedies.items() if applies]
        return chosen or ["other substrates, and check the scan for artefacts"]
