"""Telling a segmented image from a microscope's grey levels."""

import logging
from pathlib import Path

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.substrates.cells.colours import named

log = logging.getLogger("spinprint")

SAMPLE_PIXELS = 250_000  # of each plane


class Levels:
    """What the slabs of a mask show of its values. Give each to `add`, then `check`."""

    def __init__(self) -> None:
        self.low, self.high = np.inf, -np.inf  # of the values inside
        self.zeros = False
        self.voxels = self.inside = 0
        # Neighbours along x: both inside, those with two values, and those that a wall parts.
        self.pairs = self.unequal = self.walls = 0

    def add(self, slab: np.ndarray) -> np.ndarray:
        """Returns what is inside. NaN, as some tools mark the background, is outside."""
        inside = np.abs(slab) > 0 if slab.dtype.kind == "f" else slab != 0
        self.zeros = self.zeros or not inside.all()
        rows = np.s_[:, :: slab[0].size // SAMPLE_PIXELS + 1]
        values, kept = slab[rows], inside[rows]
        if kept.any():
            found = values[kept]
            self.low, self.high = min(self.low, found.min()), max(self.high, found.max())
        both = kept[..., 1:] & kept[..., :-1]
        self.voxels += kept.size
        self.inside += int(np.count_nonzero(kept))
        self.pairs += int(np.count_nonzero(both))
        self.unequal += int(np.count_nonzero(both & (values[..., 1:] != values[..., :-1])))
        self.walls += int(np.count_nonzero(kept[..., 1:] != kept[..., :-1]))
        return inside

    def check(self, path: Path | str, separate: bool = False) -> None:
        """With `separate`, each value is a cell of its own, so none need be 0."""
        if not self.low < self.high:
            return
        span = f"from {named(self.low)} to {named(self.high)}"
        remedy = "Use kind: stack to segment grey levels, or save a mask whose outside is 0."
        # Neighbours share a label but for a cell's border; noise or blur leaves few of them equal.
        grey = self.unequal > 0.6 * self.pairs
        speckled = 1.25 * self.walls > min(self.inside, self.voxels - self.inside)
        if grey and (speckled or self.inside > 0.9 * self.voxels):
            raise InputError(
                f"{path}: holds grey levels {span}, not a mask: every voxel that is not 0 would "
                f"be inside, here {self.inside / self.voxels:.0%} of them. {remedy}"
            )
        if not self.zeros and not separate:
            raise InputError(
                f"{path}: its values run {span} and none is 0, so the whole image would be one "
                f"cell. {remedy} If each value is a cell, give labels: separate."
            )
        if grey:
            log.warning(
                "%s: holds grey levels %s, and all but 0 are inside. If it is not yet segmented, "
                "use kind: stack.",
                *(path, span),
            )
