"""What the checks read of a scan: a sample of voxels, and the mean signal of each slice."""

from dataclasses import dataclass

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.dictionary.shells import find_shells
from spinprint.model.gradients import Gradients
from spinprint.protocols.directions import spread
from spinprint.protocols.protocol import S_MM2, Floats
from spinprint.scans.checks.findings import NoiseLevel
from spinprint.scans.scan import Scan, Voxels

SAMPLE_VOXELS = 2000
# A voxel is background if its b0 is below this share of the 98th percentile.
BACKGROUND = 0.1


@dataclass(frozen=True)
class Survey:
    """Measurements are the volumes that are not excluded. Background is left out of all means."""

    scan: Scan
    gradients: Gradients
    group: Integers  # by measurement: its timing and echo; negative where that is not known
    shell: Integers
    brightest: Integers  # the measurements with the lowest b
    background: float  # the level below which their mean is background
    sample: Voxels  # of the tissue
    sums: list[Floats]  # for each axis: slice × measurement
    counts: list[Integers]  # for each axis: the voxels in each slice

    def is_tissue(self, signals: Floats) -> np.ndarray:
        return np.nan_to_num(signals[:, self.brightest].mean(axis=1)) > self.background

    def noise(self, level: NoiseLevel, signals: Floats, rows: Integers) -> tuple[Floats, float]:
        """Each voxel's noise level in these measurements, and how much of that may be signal.

        With few directions, sharp tissue leaks into the estimate. So sticks without noise are
        measured too, and scaled to vary as much within shells as these voxels do.
        """
        squares = (spread(12) @ self.gradients.direction.T) ** 2
        sticks = np.exp(-2.2 * S_MM2 * self.gradients.b_s_mm2 * squares) + 1e-9
        both = np.concatenate([signals, sticks])
        levels, shell = level(both, rows), np.unique(self.shell[rows], return_inverse=True)[1]
        members = np.eye(shell.max() + 1)[shell]
        means = both[:, rows] @ members / members.sum(axis=0)
        variation, count = (both[:, rows] - means[:, shell]).std(axis=1), len(signals)
        leak = np.median(levels[count:] / np.maximum(variation[count:], 1e-6))
        return levels[:count], float(leak * np.median(variation[:count]))

    def volumes(self, measurements: Integers | list[int]) -> list[int]:
        """Their numbers in the file."""
        return self.scan.kept[measurements].tolist()


def take_survey(scan: Scan, gradients: Gradients, group: Integers) -> Survey:
    """NaN and infinity count as zero here, so a volume or a slice of them shows as spoilt."""
    from scipy.sparse import csr_array

    b, grid = gradients.b_s_mm2, scan.dwi.grid
    brightest = np.flatnonzero(b <= 1.04 * b.min() + 10)
    sample = scan.sample(SAMPLE_VOXELS)
    b0 = _finite(sample.signals)[:, brightest].mean(axis=1)
    background = BACKGROUND * max(np.quantile(b0, 0.98), 0)
    sums = [np.zeros((side, len(b))) for side in grid]
    counts = [np.zeros(side, np.int64) for side in grid]
    for _, places in scan.runs():
        signals = _finite(scan.signals(places))
        tissue = np.flatnonzero(signals[:, brightest].mean(axis=1) > background)
        for axis, slices in enumerate(np.unravel_index(places[tissue], grid, "F")):
            members = csr_array((np.ones(len(tissue)), (slices, tissue)), (grid[axis], len(places)))
            sums[axis] += members @ signals
            counts[axis] += np.bincount(slices, minlength=grid[axis])
    shell, tissue_sample = find_shells(b, group), sample[b0 > background]
    return Survey(scan, gradients, group, shell, brightest, background, tissue_sample, sums, counts)


def less_leak(level: float, leak: float) -> float:
    return float(np.sqrt(max(level**2 - leak**2, 0)))


def _finite(signals: Floats) -> Floats:
    """In place."""
    signals[~np.isfinite(signals)] = 0
    return signals
