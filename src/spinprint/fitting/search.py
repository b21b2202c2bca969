"""The exhaustive pair search: the best entries and weights for given directions."""

import numpy as np

from spinprint.fitting import naming
from spinprint.fitting.naming import Estimate
from spinprint.fitting.noise import Levels
from spinprint.fitting.nonlinearity import Gains
from spinprint.model.basis import Basis, chebyshev_table, embedding
from spinprint.model.equation import Equation
from spinprint.model.results import Results, Role, Variable
from spinprint.protocols.directions import Z
from spinprint.protocols.protocol import S_MM2, Floats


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


def _by_gain(equation: Equation, gains: Gains) -> Basis:
    """A basis whose layers are the powers of (b / nominal b − 1)."""
    basis = gains.equation.tissue.basis
    powers = gains.powers(basis.table[basis.shell, 0].transpose(1, 2, 0)).transpose(3, 0, 1, 2)
    axes = equation.gradients.direction
    axes = np.tile(np.where(axes.any(axis=1, keepdims=True), axes, Z), (powers.shape[1], 1, 1))
    return Basis(powers, np.arange(len(powers)), axes, basis.coordinates)


class Search:
    """It can be called from several threads at once."""

    def __init__(self, equation: Equation, gains: Gains | None) -> None:
        from spinprint.fitting import _search

        self._equation, self._gains, self._native = equation, gains, _search.search
        tissue, grids = equation.tissue, equation.tissue.grids
        self._quantities = naming.quantities(tissue)
        values = np.array([*self._quantities.values()]).reshape(-1, len(tissue.entries)).T
        values = np.where(np.isfinite(values), values, np.nan)
        self._step, self._at_end = np.nan_to_num(grids.steps(values)), grids.at_ends()
        points = embedding(tissue.basis)
        points /= np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)
        basis = _by_gain(equation, gains) if gains else tissue.basis
        table, layers = chebyshev_table(basis), len(basis.axes)
        self._arrays = (
            _padded(table, 1, 1, _search.RANK_MULTIPLE),
            (table.any(axis=2) * np.arange(1, table.shape[1] + 1)).max(axis=1),
            basis.shell * layers + np.arange(layers)[:, None],
            np.ascontiguousarray(basis.axes),
            _padded(basis.coordinates.T, _search.RANK_MULTIPLE, _search.ENTRY_MULTIPLE),
            equation.water / (np.linalg.norm(equation.water) or 1.0),
            np.ascontiguousarray(values.T),
            np.sum(grids.steps(points) ** 2, axis=1) / 12,
        )

    def __call__(
        self, signals: Floats, directions: Floats, levels: Levels, deviation: Floats | None
    ) -> tuple[Results, Floats]:
        """The results, and the degrees of freedom of each voxel's residual.

        Signals are finite and not all zero. Directions (voxel × 2 × 3) are unit vectors, or zero
        where absent.
        """
        (count, measurements), equation = signals.shape, self._equation
        sigma = np.where(np.isinf(levels.freedom), levels.sigma, np.nan)
        length = np.sqrt(np.einsum("vm,vm->v", signals, signals))
        if (extreme := ~((length > 1e-100) & (length < 1e100))).any():
            length[extreme] = np.hypot.reduce(signals[extreme], axis=1)
        freedom = measurements - directions.any(axis=2).sum(axis=1) - equation.water.any()
        freedom = np.maximum(freedom, 1)
        unit, water = signals / length[:, None], equation.water[None]
        if deviation is not None and self._gains:
            decay = equation.gradients.b_s_mm2 * S_MM2 * equation.options.csf_diffusivity_um2_ms
            water = water * np.exp(-decay * (self._gains.of(deviation) - 1))
        water_length = np.linalg.norm(water, axis=1)
        water_length[water_length == 0] = 1
        entry = np.full((count, 2), -1, dtype=np.int64)
        weight, residual = np.zeros((count, 3)), np.empty((count, 2))
        moments = np.full((count, 2, len(self._quantities), 2), np.nan)
        # Past this, noise leaves the prior as it was, and its square might overflow.
        relative = np.minimum(sigma, 1e6 * length) / length
        level = np.minimum(levels.sigma, 1e6 * length) / length
        self._native(
            *self._arrays,
            *(unit, directions, deviation, water / water_length[:, None], relative),
            level**2 * freedom * levels.allowed(freedom),
            *(entry, weight, residual, moments),
        )
        weight[:, 2] /= water_length
        total = weight.sum(axis=1)
        share = weight / np.where(total > 0, total, 1)[:, None]
        found = self._fascicles(entry, share[:, :2], moments)
        found["direction"] = Variable(directions, Role.DIRECTION, True)
        found |= naming.weight("csf_weight", share[:, 2], None)
        estimated = length * np.sqrt(residual[:, 0] / freedom)
        found |= naming.quality(
            length * total,
            rmse=length * np.sqrt(residual[:, 0] / measurements),
            r2=_squared_correlation(unit, *residual.T),
            sigma=np.where(np.isnan(sigma), estimated, sigma),
            misfit=estimated / levels.sigma,
        )
        return Results(found), freedom

    def _fascicles(self, entry: np.ndarray, weight: Floats, moments: Floats) -> dict[str, Variable]:
        tissue, present = self._equation.tissue, entry >= 0
        found = {"entry": Variable(np.where(present, tissue.entries[entry], -1), Role.ENTRY, True)}
        found |= naming.weight("weight", weight, None)
        found["fascicles"] = Variable(present.sum(axis=1), Role.COUNT)
        total = weight.sum(axis=1, keepdims=True)
        share = weight / np.where(total >= naming.LEAST_TISSUE, total, np.nan)
        for q, (name, values) in enumerate(self._quantities.items()):
            value = np.where(present, values[entry], np.nan)
            # An entry stands for all values up to halfway to its neighbours.
            sd = np.hypot(moments[:, :, q, 1], self._step[entry, q] / np.sqrt(12))
            sd = np.where(np.isinf(value), np.inf, sd)  # as for a sealed wall's residence time
            names = tissue.grids.names
            sources = [names.index(name)] if name in names else tissue.derived[name].axes
            at_edge = present & self._at_end[:, sources][entry].any(axis=-1)
            found |= naming.parameter(
                name, Estimate(value, sd, moments[:, :, q, 0], at_edge), values
            )
            # The search keeps no joint posterior, so the sd is the largest that the mean's can be.
            whole = (np.sum(share * np.where(present, x, 0), axis=1) for x in (value, sd))
            found |= naming.parameter(f"voxel_{name}", Estimate(next(whole), next(whole)), values)
        return found
