"""Entries as grids of parameter values, between which a fit can interpolate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from spinprint.dictionary.index import given_parameters
from spinprint.dictionary.legendre import Integers
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from pandas import DataFrame

# These name a random pack. No tissue lies between two of their values.
LABELS = ("repeat", "count")
MAX_AXES = 8


@dataclass(frozen=True)
class Grid:
    knots: list[Floats]  # rising, for each parameter; one value, or NaN, where it is fixed
    members: Integers  # with an axis for each parameter: places among the chosen entries
    substrate: str


@dataclass(frozen=True)
class Interpolant:
    """A vector function of the parameters, known at the entries and cubic between them."""

    axes: int  # only the first parameters have several knots
    grids: list[tuple[list[list[float]], list[int]]]  # each one's knots, and its entries in C order
    values: Floats  # entry × value

    def at(self, grid: Integers, points: Floats, slopes: bool = False) -> Floats:
        """point × row × value. The first row is the function; `slopes` adds one for each axis."""
        from spinprint.model import _equation

        out = np.empty((len(grid), 1 + slopes * self.axes, self.values.shape[1]))
        _equation.interpolate(self, grid, np.ascontiguousarray(points, float), out)
        return out


class Grids:
    """Some entries, split into whole grids. The parameters that are interpolated come first."""

    def __init__(self, index: "DataFrame", varied: Sequence[str]) -> None:
        """`index` holds the chosen entries. Parameters that none of them has are left out."""
        given = given_parameters(index)
        self.listed = [name for name in varied if given[name].notna().any()]
        self.values = given[self.listed].to_numpy(float)
        self._substrates = index["substrate"].to_numpy()
        labels = list(given.select_dtypes(exclude="number"))
        labels += [name for name in self.listed if name in LABELS]
        groups = given[labels].astype(str).groupby(labels, dropna=False, sort=False).indices
        found = [grid for members in groups.values() for grid in self._whole(members)]
        sizes = np.max([grid.members.shape for grid in found], axis=0)
        order = np.argsort(sizes == 1, kind="stable")
        self.axes = int(np.count_nonzero(sizes > 1))
        self.names, self.values = [self.listed[p] for p in order], self.values[:, order]
        self.grids = [
            Grid([grid.knots[p] for p in order], grid.members.transpose(order), grid.substrate)
            for grid in found
        ]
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
                yield Grid([knots for knots, _ in axes], table, self._substrates[members[0]])
                if len(twins := np.setdiff1d(members, table)):
                    yield from self._whole(twins)
                return
        place = axes[apart[0] if apart else min(several, key=shape.__getitem__)][1]
        for k in np.unique(place):
            yield from self._whole(members[place == k])

    def interpolant(self, values: Floats, logarithmic: Sequence[bool] = ()) -> Interpolant:
        """`values` is entry × value. Where an axis is `logarithmic`, so must the points be."""

        def knots(grid: Grid) -> list[list[float]]:
            own = [np.log(x) if log else x for x, log in zip(grid.knots, logarithmic, strict=False)]
            return [x.tolist() for x in (*own, *grid.knots[len(own) :])]

        grids = [(knots(grid), grid.members.ravel().tolist()) for grid in self.grids]
        return Interpolant(self.axes, grids, np.ascontiguousarray(values))

    def steps(self, values: Floats) -> Floats:
        """entry × value: the length of the mean step to an entry's neighbours, over all axes."""
        squares = np.zeros(values.shape)
        for grid in self.grids:
            for p, knots in enumerate(grid.knots):
                if len(knots) > 1:
                    squares[grid.members] += np.gradient(values[grid.members], axis=p) ** 2
        return np.sqrt(squares)

    def at_ends(self) -> np.ndarray:
        """entry × parameter: whether it is at an end of an axis."""
        found = np.zeros(self.values.shape, bool)
        for grid in self.grids:
            members = grid.members.ravel()
            for p, knots in enumerate(grid.knots):
                if len(knots) > 1:
                    found[members, p] = np.isin(self.values[members, p], knots[[0, -1]])
        return found

    def nearest(self, grid: Integers, points: Floats) -> Integers:
        """The entry that is nearest to each point on its grid."""
        found = np.empty(len(grid), np.int64)
        for k in np.unique(grid):
            own, knots = grid == k, self.grids[k].knots
            places = [
                np.searchsorted((x[1:] + x[:-1]) / 2, points[own, p]) for p, x in enumerate(knots)
            ]
            found[own] = self.grids[k].members[tuple(places)]
        return found

    def peaks_at_end(self, grid: Integers, values: Floats, sd: Floats) -> np.ndarray:
        """For posteriors with these means and sds: which parameters peak at a grid's end."""
        found = np.zeros(values.shape, bool)
        for k in np.unique(grid):
            own = grid == k
            for p, knots in enumerate(self.grids[k].knots):
                if len(knots) > 1:
                    # A Gaussian cut at its peak has its mean 1.32 sd from there; a flat one 1.73.
                    x, reach = values[own, p], 1.4 * sd[own, p]
                    low = x - knots[0] <= np.maximum(reach, (knots[1] - knots[0]) / 20)
                    high = knots[-1] - x <= np.maximum(reach, (knots[-1] - knots[-2]) / 20)
                    found[own, p] = low | high
        return found
