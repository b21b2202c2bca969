"""Entries as grids of parameter values, between which a fit can interpolate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from pandas import DataFrame

# These name a random pack. No tissue lies between two of their values.
LABELS = ("repeat", "count")
MAX_AXES = 8
# The prior's cells along an axis, and in all. A fit's time grows with their number.
FEWEST_CELLS, ENOUGH_CELLS, MOST_CELLS = 3, 12, 20
CELL_BUDGET = 400
# Gaussians this wide, beside their spacing, sum to within 8 % of flat.
CELL_SD = 0.4


@dataclass(frozen=True)
class Grid:
    knots: list[Floats]  # rising, for each parameter; one value, or NaN, where it is fixed
    members: Integers  # with an axis for each parameter: places among the chosen entries


@dataclass(frozen=True)
class Cells:
    """A prior that gives equal mass to each step of a grid, as a sum of Gaussians."""

    grid: Integers
    centre: Floats  # cell × parameter
    sd: Floats  # cell × axis
    prior: Floats


class Grids:
    def __init__(self, index: "DataFrame", varied: Sequence[str]) -> None:
        """`index` holds the chosen entries. Parameters that none of them has are left out."""
        self.names = [name for name in varied if index[name].notna().any()]
        self.values = index[self.names].to_numpy(float)
        parameters = index.iloc[:, : list(index.columns).index("intra_fraction")]
        labels = list(parameters.select_dtypes(exclude="number"))
        labels += [name for name in self.names if name in LABELS]
        groups = index[labels].astype(str).groupby(labels, dropna=False, sort=False).indices
        found = [grid for members in groups.values() for grid in self._whole(members)]
        # The kernel wants the interpolated parameters first.
        sizes = np.max([grid.members.shape for grid in found], axis=0)
        self.order = np.argsort(sizes == 1, kind="stable")
        self.axes = int(np.count_nonzero(sizes > 1))
        self.grids = found
        self.grid_of = np.empty(len(index), np.int64)
        for k, grid in enumerate(found):
            self.grid_of[grid.members.ravel()] = k

    def _whole(self, members: Integers) -> Iterator[Grid]:
        """Split entries until each part holds every combination of its values."""
        values = self.values[members]
        axes = [np.unique(column, return_inverse=True) for column in values.T]
        shape = [len(knots) for knots, _ in axes]
        several = [k for k, size in enumerate(shape) if size > 1]
        # An absent value, or an infinite T2, has no neighbours.
        apart = [k for k in several if not np.isfinite(axes[k][0]).all()]
        if not apart and prod(shape) <= len(members):
            table = np.full(shape, -1, np.int64)
            table[tuple(place for _, place in axes)] = members if axes else members[0]
            if (table >= 0).all():
                yield Grid([knots for knots, _ in axes], table)
                if len(twins := np.setdiff1d(members, table)):
                    yield from self._whole(twins)
                return
        place = axes[apart[0] if apart else min(several, key=shape.__getitem__)][1]
        for k in np.unique(place):
            yield from self._whole(members[place == k])

    def for_kernel(self) -> list[tuple[list[list[float]], Integers]]:
        return [
            (
                [grid.knots[p].tolist() for p in self.order],
                np.ascontiguousarray(grid.members.transpose(self.order)).ravel(),
            )
            for grid in self.grids
        ]

    def cells(self) -> Cells:
        """With parameters in the kernel's order."""
        parts = []
        for k, grid in enumerate(self.grids):
            knots = [grid.knots[p] for p in self.order]
            share = grid.members.size / len(self.values)
            counts = _cell_counts([len(x) - 1 for x in knots], CELL_BUDGET * share)
            places = np.indices(counts).reshape(len(counts), prod(counts))
            centre, sd = np.zeros((2, prod(counts), len(knots)))
            for p, (x, count, place) in enumerate(zip(knots, counts, places, strict=True)):
                edges = np.interp(np.linspace(0, len(x) - 1, count + 1), range(len(x)), x)
                centre[:, p] = (edges[1:] + edges[:-1])[place] / 2
                sd[:, p] = CELL_SD * np.diff(edges)[place] if len(x) > 1 else 0
            mass = np.full(len(sd), share / len(sd))
            parts.append((np.full(len(sd), k), centre, sd[:, : self.axes], mass))
        return Cells(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def steps(self) -> tuple[Floats, np.ndarray]:
        """entry × parameter: the mean step to its neighbours, and whether it is at an end."""
        step, at_edge = np.zeros(self.values.shape), np.zeros(self.values.shape, bool)
        for grid in self.grids:
            members = grid.members.ravel()
            for p, knots in enumerate(grid.knots):
                if len(knots) > 1:
                    place = np.searchsorted(knots, self.values[members, p])
                    step[members, p] = np.gradient(knots)[place]
                    at_edge[members, p] = (place == 0) | (place == len(knots) - 1)
        return step, at_edge

    def coarseness(self, points: Floats) -> Floats:
        """The mean squared distance from each entry's point to the values that it stands for."""
        squares = np.zeros(len(points))
        for grid in self.grids:
            for p, knots in enumerate(grid.knots):
                if len(knots) > 1:
                    step = np.gradient(points[grid.members], axis=p)
                    squares[grid.members] += np.sum(step**2, axis=-1) / 12
        return squares

    def locate(self, grid: Integers, values: Floats, sd: Floats) -> tuple[Integers, np.ndarray]:
        """For posteriors on these grids: the nearest entry, and which parameters peak at an end."""
        nearest, at_edge = np.empty(len(grid), np.int64), np.zeros(values.shape, bool)
        for k in np.unique(grid):
            own, places = grid == k, []
            for p, knots in enumerate(self.grids[k].knots):
                x = values[own, p]
                places.append(np.searchsorted((knots[1:] + knots[:-1]) / 2, x))
                if len(knots) > 1:
                    # A Gaussian cut at its peak has its mean 1.32 sd from there; a flat one 1.73.
                    reach = 1.4 * sd[own, p]
                    low = x - knots[0] <= np.maximum(reach, (knots[1] - knots[0]) / 20)
                    high = knots[-1] - x <= np.maximum(reach, (knots[-1] - knots[-2]) / 20)
                    at_edge[own, p] = low | high
            nearest[own] = self.grids[k].members[tuple(places)]
        return nearest, at_edge


def _cell_counts(steps: list[int], budget: float) -> list[int]:
    counts = [min(max(step, 1), MOST_CELLS) for step in steps]
    axes = [p for p, step in enumerate(steps) if step]
    while axes and prod(counts) > budget:
        if counts[p := max(axes, key=counts.__getitem__)] <= FEWEST_CELLS:
            break
        counts[p] -= 1
    while axes and counts[p := min(axes, key=counts.__getitem__)] < ENOUGH_CELLS:
        if prod(counts) / counts[p] * (counts[p] + 1) > budget / 2:
            break
        counts[p] += 1
    return counts
