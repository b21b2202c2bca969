"""Slices that lost their signal in some volumes, as when the subject moved."""

from dataclasses import dataclass

import numpy as np

from spinprint.protocols.protocol import Floats
from spinprint.scans.checks.findings import Finding
from spinprint.scans.checks.series import Series
from spinprint.scans.checks.survey import Survey
from spinprint.scans.volumes import spell

# The least loss that is reported, in the log of the signal: 15 %, and 40 % where a slice may hold
# the edge of the head alone or the header does not suggest slices along that axis.
LEAST_DROP, DEEP_DROP = 0.163, 0.51
# A slice is at the edge if it has less than this share of the largest slice's voxels.
EDGE = 0.2
# A volume is spoilt as a whole if the slices that dropped hold more than this share of the voxels.
MOST_OF_VOLUME = 0.6


@dataclass(frozen=True)
class Dropouts:
    axis: int
    kept: Floats  # slice × measurement: the share of its signal that is left; 1 where none is lost
    means: Floats  # by measurement: the mean of all voxels, had none dropped
    whole: dict[int, float]  # the measurements that dropped in most slices, and what they kept

    def by_slice(self, explained: list[int]) -> dict[int, tuple[int, ...]]:
        """The measurements that dropped in each slice, less those that another finding explains."""
        lost = (np.setdiff1d(np.flatnonzero(row < 1), explained).tolist() for row in self.kept)
        return {number: tuple(rows) for number, rows in enumerate(lost) if rows}


def find_dropouts(survey: Survey, series: Series, gain: Floats) -> Dropouts:
    """Slices lie across the axis that the header names. Otherwise the third is tried first."""
    named = survey.scan.dwi.header.get_dim_info()[2]
    found = _along(survey, series, gain, 2 if named is None else named, usual=True)
    if named is None:
        for axis in (0, 1):
            other = _along(survey, series, gain, axis, usual=False)
            if _depth(other) > _depth(found):
                found = other
    return found


def _depth(dropouts: Dropouts) -> float:
    """The sum over volumes of the worst loss. Seen along a wrong axis, a loss is spread thin."""
    return float(np.sum(1 - dropouts.kept.min(axis=0)))


def _along(survey: Survey, series: Series, gain: Floats, axis: int, usual: bool) -> Dropouts:
    sums, counts = survey.sums[axis], survey.counts[axis]
    kept, lost = np.ones_like(sums), np.zeros_like(sums)
    tested = counts * (counts > (0 if usual else counts.max() / 2))
    for number in np.flatnonzero(tested):
        least = LEAST_DROP if usual and counts[number] > EDGE * counts.max() else DEEP_DROP
        fit = series.fit(sums[number] / gain, least, gain=False)
        for row, excess in zip(fit.terms, fit.sizes, strict=True):
            if excess < 0:
                kept[number, row], lost[number, row] = max(fit.ratio(row), 0), -excess * gain[row]
    whole = tested @ (kept < 1) > MOST_OF_VOLUME * tested.sum()
    shares = {
        int(row): float(tested @ kept[:, row] / tested.sum()) for row in np.flatnonzero(whole)
    }
    kept[:, whole], lost[:, whole] = 1, 0
    return Dropouts(axis, kept, (sums + lost).sum(axis=0) / counts.sum(), shares)


def describe(survey: Survey, dropouts: Dropouts, dropped: dict[int, tuple[int, ...]]) -> Finding:
    volumes = {number: survey.volumes(list(rows)) for number, rows in dropped.items()}
    loss = 1 - np.median([dropouts.kept[n, row] for n, rows in dropped.items() for row in rows])
    listed = [f"slice {number} in {spell('volume', rows)}" for number, rows in volumes.items()]
    if len(listed) > 6:
        every = set().union(*volumes.values())
        listed = [f"{spell('slice', volumes)}, each in some of {spell('volume', every)}"]
    along = "" if dropouts.axis == 2 else f" across the {('first', 'second')[dropouts.axis]} axis"
    return Finding(
        "dropped_slices",
        f"slices{along} have dropped out, and typically lost {loss:.0%} of their signal: "
        + "; ".join(listed),
        "Their values are biased. Fit with repair, which leaves out those volumes in those slices",
        "those volumes are left out in those slices",
        {
            "axis": dropouts.axis,
            "slices": [{"slice": number, "volumes": rows} for number, rows in volumes.items()],
        },
    )
