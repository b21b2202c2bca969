"""Any protocol's measurements in a few groups of like b and timing."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import xarray as xr

MOST_TIMINGS = 12
MOST_SHELLS = 40
TOLERANCE = 0.05


def _clusters(values: np.ndarray, tolerance: float = TOLERANCE) -> np.ndarray:
    """Label values so that those of one label exceed its smallest by this share at most."""
    distinct, member = np.unique(values, return_inverse=True)
    labels, label, start = np.zeros(len(distinct), int), -1, -np.inf
    for at, value in enumerate(distinct.tolist()):
        if value > start * (1 + tolerance):
            label, start = label + 1, value
        labels[at] = label
    return labels[member]


def _groups(*labels: np.ndarray) -> np.ndarray:
    """One label for each combination, in their order."""
    return np.unique(np.column_stack(labels), axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True)
class Arc:
    """The measurements of one shell, in the order of their angle to an axis."""

    members: np.ndarray
    axis: str
    angle_deg: np.ndarray
    b_s_mm2: float

    @classmethod
    def of(cls, shell: np.ndarray, b: np.ndarray, direction: np.ndarray) -> "Arc | None":
        """The middle one of the shells with the most angles: to z, or to x if those never vary."""
        aimed = np.flatnonzero(direction.any(axis=1))
        for axis in "zx":
            angle = np.degrees(np.arccos(np.abs(direction[aimed, "xyz".index(axis)]).clip(max=1)))
            distinct = np.unique(np.column_stack([shell[aimed], angle.round()]), axis=0)
            angles = np.bincount(distinct[:, 0].astype(int), minlength=1)
            if angles.max() > 1:
                fullest = np.flatnonzero(angles >= max(0.8 * angles.max(), 2))
                on = np.flatnonzero(shell[aimed] == fullest[len(fullest) // 2])
                on = on[np.argsort(angle[on])]
                return cls(aimed[on], axis, angle[on], float(b[aimed[on]].mean()))
        return None


@dataclass(frozen=True)
class Shells:
    b_s_mm2: np.ndarray  # of each shell
    member: np.ndarray  # each measurement's shell
    curves: list[np.ndarray]  # the shells of each timing
    pooled: bool  # there were too many timings to keep apart
    arc: Arc | None

    @classmethod
    def of(cls, signals: "xr.Dataset") -> "Shells":
        b, direction = signals["b_s_mm2"].values, np.nan_to_num(signals["direction"].values)
        keys = ("small_delta_ms", "big_delta_ms", "transverse_ms")
        timing = _groups(*(_clusters(np.nan_to_num(signals[key].values)) for key in keys))
        level, tolerance = _clusters(b), TOLERANCE
        arc = Arc.of(_groups(timing, level), b, direction)
        pooled = bool(timing.max() >= MOST_TIMINGS)
        timing = timing * (not pooled)
        while level.max() >= MOST_SHELLS:
            tolerance *= 1.5
            level = _clusters(b, tolerance)
        member = _groups(timing, level)
        curves = [np.unique(member[timing == one]) for one in np.unique(timing)]
        return cls(np.bincount(member, b) / np.bincount(member), member, curves, pooled, arc)

    def means(self, signals: np.ndarray) -> np.ndarray:
        """Over each shell's measurements: entry × shell."""
        sizes, order = np.bincount(self.member), np.argsort(self.member, kind="stable")
        return np.add.reduceat(signals[:, order], np.cumsum(sizes) - sizes, axis=1) / sizes
