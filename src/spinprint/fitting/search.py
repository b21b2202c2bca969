"""The best entries and weights for given directions: the native search, in the signal's units."""

import os

import numpy as np

from spinprint.fitting.model import Model
from spinprint.protocols.protocol import Floats

Columns = dict[str, np.ndarray]


def _padded(array: Floats, *multiples: int) -> Floats:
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

    def __init__(self, model: Model) -> None:
        from spinprint.fitting import _search

        self.model = model
        self._native = _search.search
        self._baseline = os.environ.get("SPINPRINT_ISA") == "baseline"
        self._water_length = float(np.linalg.norm(model.water)) or 1.0
        table = model.basis.table
        used = table.any(axis=2) * np.arange(1, table.shape[1] + 1)
        self._arrays = (
            _padded(table, 1, 1, _search.RANK_MULTIPLE),
            used.max(axis=1),
            model.basis.shell,
            np.ascontiguousarray(model.gradients.direction),
            _padded(model.basis.coordinates.T, _search.RANK_MULTIPLE, _search.ENTRY_MULTIPLE),
            model.water / self._water_length,
            np.reshape(list(model.parameters.values()), (-1, len(model.entries))),
        )

    def __call__(self, signals: Floats, directions: Floats, sigma: Floats) -> Columns:
        """Results by name, one row a voxel.

        Signals are finite and not all zero. Directions (voxel × 2 × 3) are unit vectors, or zero
        where absent. `sigma` is NaN where the noise level is to be estimated.
        """
        count, measurements = signals.shape
        length = np.hypot.reduce(signals, axis=1)
        unit = signals / length[:, None]
        entry = np.full((count, 2), -1, dtype=np.int64)
        weight, residual = np.zeros((count, 3)), np.empty((count, 2))
        moments = np.full((count, 2, len(self.model.parameters), 2), np.nan)
        # Past this, noise leaves the prior as it was, and its square might overflow.
        relative = np.minimum(sigma, 1e6 * length) / length
        self._native(
            *self._arrays,
            unit,
            directions,
            relative,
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
        freedom = measurements - directions.any(axis=2).sum(axis=1) - self.model.water.any()
        rss = residual[:, 0]
        columns = {
            "entry": np.where(found, self.model.entries[entry], -1),
            "weight": fraction[:, :2],
            "direction": directions,
        }
        for k, (name, values) in enumerate(self.model.parameters.items()):
            columns[name] = np.where(found, values[entry], np.nan)
            columns[f"{name}_mean"] = moments[:, :, k, 0]
            columns[f"{name}_sd"] = moments[:, :, k, 1]
        estimated = length * np.sqrt(rss / np.maximum(freedom, 1))
        return columns | {
            "csf_weight": fraction[:, 2],
            "m0": length * total,
            "rmse": length * np.sqrt(rss / measurements),
            "r2": _squared_correlation(unit, *residual.T),
            "sigma": np.where(np.isnan(sigma), estimated, sigma),
        }
