"""The best entries and weights for given directions: the native search, in the signal's units."""

import os
from dataclasses import dataclass

import numpy as np

from spinprint.model.basis import embedding, legendre_table
from spinprint.model.equation import Equation
from spinprint.protocols.protocol import Floats

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Levels:
    """Each voxel's noise level, which owes nothing to the dictionary."""

    sigma: Floats  # NaN where none can be had
    freedom: Floats  # the degrees of freedom behind it; infinite where it was given

    def allowed(self, freedom: Floats) -> Floats:
        """How many times this variance a residual's can be by chance, at two sd.

        The quantiles of χ² are Wilson and Hilferty's.
        """
        own, level = 2 / 9 / freedom, 2 / 9 / np.maximum(self.freedom, 2)
        return np.maximum(1 - own + 2 * np.sqrt(own), 1 / (1 - level - 2 * np.sqrt(level))) ** 3


def padded(array: Floats, *multiples: int) -> Floats:
    """In C order, with zeros up to a multiple along each axis."""
    widths = [(0, -size % multiple) for size, multiple in zip(array.shape, multiples, strict=True)]
    return np.ascontiguousarray(np.pad(array, widths))


def _squared_correlation(unit: Floats, rss: Floats, residual_sum: Floats) -> Floats:
    """Between signals of length 1 and their fits; 0 where either is flat."""
    count, own = unit.shape[1], unit.sum(axis=1)
    fitted = own - residual_sum
    # A least-squares fit f is orthogonal to its residual, so f·f = f·y = 1 − rss.
    variances = np.array([1 - own**2 / count, 1 - rss - fitted**2 / count])
    covariance = 1 - rss - own * fitted / count
    return np.minimum(1, covariance**2 / np.where(variances > 1e-12, variances, np.inf).prod(0))


class Search:
    """Callable from several threads at once."""

    def __init__(self, model: Equation) -> None:
        from spinprint.fitting import _search

        self.model = model
        self._native = _search.search
        self._baseline = os.environ.get("SPINPRINT_ISA") == "baseline"
        self._water_length = float(np.linalg.norm(model.water)) or 1.0
        basis, grids = model.tissue.basis, model.tissue.grids
        self._step, self._at_edge = grids.steps()
        points = embedding(legendre_table(basis), basis.shell, basis.coordinates)
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)
        table = basis.table
        used = table.any(axis=2) * np.arange(1, table.shape[1] + 1)
        self._arrays = (
            padded(table, 1, 1, _search.RANK_MULTIPLE),
            used.max(axis=1),
            basis.shell,
            np.ascontiguousarray(model.gradients.direction),
            padded(basis.coordinates.T, _search.RANK_MULTIPLE, _search.ENTRY_MULTIPLE),
            model.water / self._water_length,
            np.ascontiguousarray(grids.values.T),
            grids.coarseness(points),
        )

    def __call__(self, signals: Floats, directions: Floats, levels: Levels) -> Columns:
        """Results by name, one row a voxel.

        Signals are finite and not all zero. Directions (voxel × 2 × 3) are unit vectors, or zero
        where absent.
        """
        count, measurements = signals.shape
        entries, grids = self.model.tissue.entries, self.model.tissue.grids
        sigma = np.where(np.isinf(levels.freedom), levels.sigma, np.nan)
        length = np.sqrt(np.einsum("vm,vm->v", signals, signals))
        if (extreme := ~((length > 1e-100) & (length < 1e100))).any():
            length[extreme] = np.hypot.reduce(signals[extreme], axis=1)
        freedom = measurements - directions.any(axis=2).sum(axis=1) - self.model.water.any()
        freedom = np.maximum(freedom, 1)
        unit = signals / length[:, None]
        entry = np.full((count, 2), -1, dtype=np.int64)
        weight, residual = np.zeros((count, 3)), np.empty((count, 2))
        moments = np.full((count, 2, len(grids.names), 2), np.nan)
        # Past this, noise leaves the prior as it was, and its square might overflow.
        relative = np.minimum(sigma, 1e6 * length) / length
        level = np.minimum(levels.sigma, 1e6 * length) / length
        self._native(
            *self._arrays,
            unit,
            directions,
            relative,
            level**2 * freedom * levels.allowed(freedom),
            entry,
            weight,
            residual,
            moments,
            self._baseline,
        )

        weight[:, 2] /= self._water_length
        total = weight.sum(axis=1)
        fraction = weight / np.where(total > 0, total, 1)[:, None]
        found = entry >= 0
        rss = residual[:, 0]
        columns = {
            "entry": np.where(found, entries[entry], -1),
            "weight": fraction[:, :2],
            "direction": directions,
        }
        for k, name in enumerate(grids.names):
            columns[name] = np.where(found, grids.values[entry, k], np.nan)
            columns[f"{name}_mean"] = moments[:, :, k, 0]
            # An entry stands for all values up to halfway to its neighbours.
            columns[f"{name}_sd"] = np.hypot(
                moments[:, :, k, 1], self._step[entry, k] / np.sqrt(12)
            )
            columns[f"{name}_at_edge"] = found & self._at_edge[entry, k]
        estimated = length * np.sqrt(rss / freedom)
        return columns | {
            "csf_weight": fraction[:, 2],
            "m0": length * total,
            "rmse": length * np.sqrt(rss / measurements),
            "r2": _squared_correlation(unit, *residual.T),
            "sigma": np.where(np.isnan(sigma), estimated, sigma),
            "misfit": estimated / levels.sigma,
            "freedom": freedom,
        }
