"""Quantities that follow from a compartment's parameters, between its entries."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from spinprint.dictionary.derived import derived_parameters
from spinprint.dictionary.legendre import Integers
from spinprint.model.grids import Grids, Interpolant
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from pandas import DataFrame

# Random packs of one size differ in their mean radius by less than this.
LEAST_VARIATION = 0.05


@dataclass(frozen=True)
class Derived:
    """A quantity that is interpolated in logarithms, so that a power law is exact.

    One that is infinite at some entries, such as the residence time behind an impermeable wall, is
    interpolated as its reciprocal.
    """

    values: Floats  # entry
    function: Interpolant
    logarithmic: list[int]  # axis: whether the function takes the parameter's logarithm
    exponential: bool  # whether the function gives the quantity's logarithm
    reciprocal: bool = False
    axes: list[int] = field(default_factory=list)  # the parameters on which it depends most

    def at(self, grid: Integers, points: Floats) -> Floats:
        points = points[:, : len(self.logarithmic)].copy()
        np.log(points, out=points, where=np.array(self.logarithmic, bool))
        found = self.function.at(grid, points)[:, 0, 0]
        with np.errstate(divide="ignore"):
            found = 1 / np.maximum(found, 0) if self.reciprocal else found
        return np.exp(found) if self.exponential else found


def linear(grids: Grids, values: Floats) -> Derived:
    return Derived(values, grids.interpolant(values[:, None]), [0] * grids.axes, False)


def derived_quantities(index: "DataFrame", grids: Grids) -> dict[str, Derived]:
    """Those that vary among these entries, and are no parameter."""
    found = {}
    for name, column in derived_parameters(index).items():
        values = column.to_numpy(float)
        known = values[values > 0]
        if name in grids.names or not len(known):
            continue
        if not known.max() > (1 + LEAST_VARIATION) * known.min():
            continue
        axes = _leading_axes(grids, 1 / np.where(values > 0, values, np.nan))
        if np.isinf(known).any():
            rate = grids.interpolant(1 / values[:, None])
            found[str(name)] = Derived(values, rate, [0] * grids.axes, False, True, axes)
            continue
        positive = [bool((x > 0).all()) for x in grids.values.T[: grids.axes]]
        function = grids.interpolant(
            np.log(np.where(values > 0, values, np.nan))[:, None], positive
        )
        found[str(name)] = Derived(values, function, list(map(int, positive)), True, False, axes)
    return found


def _leading_axes(grids: Grids, values: Floats) -> list[int]:
    """The axes along which the values change at least half as much as along any."""
    change = np.zeros(grids.axes)
    for grid in grids.grids:
        for a in range(grids.axes):
            change[a] += np.nansum(np.ptp(values[grid.members], axis=a)) * grid.members.shape[a]
    return np.flatnonzero(change >= change.max(initial=0) / 2).tolist()
