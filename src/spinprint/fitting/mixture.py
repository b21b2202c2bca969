"""Fits whose parameters lie between the entries: the native posterior, in the signal's units."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinprint.dictionary.legendre import Integers, rank
from spinprint.fitting.noise import Noise
from spinprint.fitting.search import Columns, Levels, padded
from spinprint.model import orientations, rician
from spinprint.model.basis import Basis, embedding, legendre_table, order_measure
from spinprint.model.equation import Compartment, Equation
from spinprint.model.grids import Cells, Grids
from spinprint.model.options import MOST_FASCICLES
from spinprint.model.powder import Shells
from spinprint.protocols.directions import spread
from spinprint.protocols.protocol import Floats

# What the functions and orders that are left out may hold, beside an entry's root mean square.
TRUNCATION = 4e-4
MOST_FUNCTIONS = 40
# Interpolation and truncation err by about this much, in the same measure.
LEAST_ERROR = 1e-3
SEED_ORDERS, MOST_ODF_ORDERS = 5, 9
VERTICES = 160
# The noise for which first directions are deconvolved, beside the signal's root mean square.
SEED_NOISE = 0.1


def interpolant(grids: Grids, values: Floats) -> Any:
    from spinprint.fitting import _search

    return _search.Interpolant(grids.axes, grids.for_kernel(), np.ascontiguousarray(values))


@dataclass(frozen=True)
class _Family:
    native: Any
    scale: float  # the root mean square of the mean entry, which the kernel takes to be 1
    powder: Floats  # measurement × function
    mean: Floats  # measurement × order: the mean entry


def _family(
    table: Floats, shell: Integers, coordinates: Floats, grids: Grids | None, most_orders: int
) -> _Family:
    """Without `grids`, there is one entry."""
    from spinprint.fitting import _search

    measure = order_measure(table, shell)
    # Functions that are orthonormal over measurements and orientations, the largest first.
    left, size, _ = np.linalg.svd(embedding(table, shell, coordinates), full_matrices=False)
    scale = float(np.linalg.norm((left * size).mean(axis=0))) or 1.0
    kept = min(rank(left * size / scale, TRUNCATION), MOST_FUNCTIONS)
    size = np.maximum(size[:kept], 1e-30)
    table = table @ (coordinates.T @ left[:, :kept] / size)
    values = left[:, :kept] * size / scale
    reach = np.linalg.norm(np.abs(table * measure) @ np.abs(values).max(axis=0), axis=0)
    table = table[:, : min(rank(reach[None], TRUNCATION), most_orders)]

    values = padded(values, 1, _search.RANK_MULTIPLE)
    table = padded(table, 1, 1, _search.RANK_MULTIPLE)
    mean = values.mean(axis=0)
    strength = np.maximum(values[:, :1] / (mean[0] or 1), 0.1)
    deviation = np.sqrt(np.mean((values / strength - mean) ** 2, axis=0))
    only = np.zeros(1, np.int64)
    if grids is None:
        function = _search.Interpolant(0, [([], only)], values)
        cells = Cells(only, np.zeros((1, 0)), np.zeros((1, 0)), np.ones(1))
    else:
        function, cells = interpolant(grids, values), grids.cells()
    arrays = (shell, mean, deviation, cells.grid, cells.centre, cells.sd, cells.prior)
    native = _search.Family(function, table, *map(np.ascontiguousarray, arrays))
    return _Family(native, scale, table[shell, 0], (table @ mean)[shell])


class Mixture:
    """Callable from several threads at once."""

    def __init__(self, model: Equation, noise: Noise, estimate: bool) -> None:
        from spinprint.fitting import _search

        self.model, self._noise, self._estimate = model, noise, estimate
        self._baseline = os.environ.get("SPINPRINT_ISA") == "baseline"
        self._rician = model.options.noise == "rician"
        self._kind = kind = model.options.model if model.has_axis else "powder"
        self._fascicles = MOST_FASCICLES[kind]
        self._shells = None
        direction, repeats = model.gradients.direction, np.ones(len(model.water))
        if model.options.model == "powder":
            self._shells = Shells(model.gradients, model.group)
            self._shells.warn_if_sparse("tissue that is not isotropic")
            repeats = self._shells.repeats
            direction = np.zeros((len(repeats), 3))
        self._compartments = [model.tissue, *model.pools.values()]
        most = {"odf": MOST_ODF_ORDERS, "powder": 1}.get(kind, 1000)
        self._families = [self._family(model.tissue.basis, model.tissue.grids, most)]
        self._families += [self._family(pool.basis, pool.grids, 1) for pool in model.pools.values()]
        if model.water.any():
            water = Basis(model.water[:, None, None], np.arange(len(model.water)), np.ones((1, 1)))
            self._families.append(self._family(water, None, 1))

        tissue = self._families[0]
        orders = tissue.mean.shape[1]
        self._orders = used = orders if kind == "odf" else min(orders, SEED_ORDERS)
        sphere, scale = spread(VERTICES), orientations.addition_scale(used)
        at_gradients, at_vertices = (
            np.ascontiguousarray((orientations.harmonics(vectors, used) * scale)[:, 1:])
            for vectors in (direction, sphere)
        )
        power = np.mean(tissue.mean**2, axis=0) / (4 * np.arange(orders) + 1)
        response, gram = np.zeros((0, len(repeats))), np.zeros((0, 0))
        if estimate:
            response, gram = self._response(at_gradients)
        self._native = _search.Mixture(
            getattr(_search.Tissue, kind),
            self._fascicles,
            [family.native for family in self._families],
            np.ascontiguousarray(direction.T),
            repeats,
            max(model.error / tissue.scale, LEAST_ERROR),
            orientations.watson_table(orders),
            rician.table() if self._rician else np.zeros((0, 3)),
            rician.TABLE_END,
            at_gradients,
            sphere,
            at_vertices,
            np.sqrt(np.cumsum(power[::-1])[::-1]),
            response,
            gram,
        )
        self._repeats = repeats
        self._peaks = orientations.Peaks(used) if kind == "odf" else None

    def _family(self, basis: Basis, grids: Grids | None, most_orders: int) -> _Family:
        table, shell = legendre_table(basis), basis.shell
        if self._shells:
            table = (self._shells.weights.T @ table[shell, 0])[:, None]
            shell = np.arange(len(table))
        return _family(table, shell, basis.coordinates, grids, most_orders)

    def _response(self, at_gradients: Floats) -> tuple[Floats, Floats]:
        """The mean entry's signal for each harmonic, less all that isotropic tissue could mimic."""
        degree = orientations.degrees(self._orders)[1:]
        response = at_gradients * self._families[0].mean[:, degree // 2]
        isotropic = np.hstack([family.powder[:, :4] for family in self._families])
        response -= isotropic @ np.linalg.lstsq(isotropic, response, rcond=1e-4)[0]
        ridge = np.diag(SEED_NOISE**2 * (2 * degree + 1))
        return np.ascontiguousarray(response.T), response.T @ response + ridge

    def __call__(self, signals: Floats, directions: Floats, levels: Levels) -> Columns:
        """Results by name, one row a voxel. Directions are voxel × 3 × 3, as for the search."""
        if self._shells and self._rician:
            signals = self._shells.magnitudes(signals, levels.sigma, self._noise)
        elif self._shells:
            signals = signals @ self._shells.weights
        count, share = len(signals), self._repeats / self._repeats.sum()
        largest = np.maximum(np.abs(signals).max(axis=1), 1e-300)
        unit = signals / largest[:, None]
        size = np.maximum(np.sqrt(unit**2 @ share), 1e-3)
        unit, size = np.ascontiguousarray(unit / size[:, None]), size * largest
        fascicles = self._fascicles
        components = fascicles + len(self._families) - 1
        parameters = max(len(each.grids.names) for each in self._compartments)
        directions = directions * (not self._estimate)
        odi, odf = (
            np.full((count, 3, 2), np.nan),
            np.zeros((count, self._orders * (2 * self._orders - 1) - 1)),
        )
        grid, weight = np.full((count, components), -1), np.zeros((count, components))
        moments = np.full((count, components, parameters, 3), np.nan)
        fitted, residual = np.empty_like(unit), np.empty((count, 3))
        # Past the upper end, noise leaves the prior as it was.
        sigma = np.clip(levels.sigma, 1e-6 * size, 1e3 * size) / size
        self._native.fit(
            *(unit, sigma, levels.freedom, self._estimate, directions, odi, odf),
            *(grid, weight, moments, fitted, residual, self._baseline),
        )

        scales = [family.scale for family in self._families]
        weight /= scales[:1] * (fascicles - 1) + scales
        total = weight.sum(axis=1)
        weight /= np.where(total > 0, total, 1)[:, None]
        own = slice(fascicles)
        columns = _parameters(self.model.tissue, grid[:, own], moments[:, own])
        columns |= {"weight": weight[:, own], "direction": directions[:, own]}
        if self.model.options.model == "dispersed":
            columns |= {"odi": odi[:, own, 0], "odi_sd": odi[:, own, 1]}
        if self.model.options.model == "odf":
            series = np.hstack([np.ones((count, 1)), odf]) * (weight[:, :1] > 0)
            columns["odf"] = series / orientations.addition_scale(self._orders)
            if self._peaks:
                columns["direction"] = self._peaks(columns["odf"])[:, None]
        for k, (name, pool) in enumerate(self.model.pools.items(), fascicles):
            found = {"weight": weight[:, k]} | _parameters(pool, grid[:, k], moments[:, k])
            columns |= {f"{name}_{key}": column for key, column in found.items()}
        centred = [x - (x @ share)[:, None] for x in (unit, fitted)]
        variances = np.array([x**2 @ share for x in centred])
        product = np.where(variances > 1e-12, variances, np.inf).prod(axis=0)
        return columns | {
            "csf_weight": weight[:, -1] * self.model.water.any(),
            "m0": size * total,
            "rmse": size * np.sqrt((unit - fitted) ** 2 @ share),
            "r2": np.minimum(1, ((centred[0] * centred[1]) @ share) ** 2 / product),
            "sigma": np.where(np.isinf(levels.freedom), levels.sigma, size * residual[:, 2]),
            "misfit": np.sqrt(residual[:, 0] / residual[:, 1]) / sigma,
            "freedom": residual[:, 1],
        }


def _parameters(compartment: Compartment, grid: Integers, moments: Floats) -> Columns:
    grids, found = compartment.grids, grid >= 0
    value, mean, spread = np.moveaxis(moments[..., np.argsort(grids.order), :], -1, 0)
    entry, at_edge = np.full(grid.shape, -1), np.zeros(value.shape, bool)
    nearest, at_edge[found] = grids.locate(grid[found], value[found], spread[found])
    entry[found] = compartment.entries[nearest]
    columns: Columns = {"entry": entry}
    for p, name in enumerate(grids.names):
        columns[name] = value[..., p]
        columns[f"{name}_mean"] = mean[..., p]
        columns[f"{name}_sd"] = np.hypot(spread[..., p], (mean - value)[..., p])
        columns[f"{name}_at_edge"] = at_edge[..., p]
    return columns
