"""The signals that a fit's results stand for, at any measurements that the dictionary covers."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from spinprint.dictionary.legendre import even_legendre
from spinprint.fitting.mixture import interpolant
from spinprint.inputs.errors import InputError
from spinprint.model import orientations, rician
from spinprint.model.basis import legendre_table
from spinprint.model.equation import Compartment, Equation, build_equation
from spinprint.model.gradients import Table, read_gradients
from spinprint.model.options import Options
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from xarray import Dataset

# Numbers in the largest temporary array.
BLOCK_VALUES = 2**20


def predict(
    d: Any,
    result: "Dataset",
    protocol: str | None = None,
    *,
    bval: Table | None = None,
    bvec: Table | None = None,
) -> Floats:
    """The signals of `result`, which `fit` returned for the dictionary `d`: voxel × measurement.

    The measurements are those of `protocol`, by default the one that was fitted, or `bval` and
    `bvec` under its timings. After a Rician fit the signals are mean magnitudes. A voxel that was
    not fitted gives NaN.
    """
    attributes = getattr(result, "attrs", {})
    if not {"protocol", "options", "build"} <= set(attributes):
        raise InputError("result: expected what spinprint.fit returns, with its attributes")
    if attributes["build"] != d.attrs["build"]:
        raise InputError(
            f"result: it was fitted with another build than {d.path}, whose entries differ; "
            "fit it again"
        )
    options = Options.parse(json.loads(attributes["options"]), "result")
    protocol = attributes["protocol"] if protocol is None else protocol
    model = build_equation(
        d, protocol, options, read_gradients(bval, bvec), measured=None, has_peaks=False
    )
    if attributes.get("rotated") and not model.has_axis:
        raise InputError(
            f"protocol '{protocol}' has multi-axis measurements or too many timings, "
            "so its entries cannot be rotated onto the result's directions"
        )
    if "voxel" not in result.dims:
        result = result.expand_dims("voxel")
    columns = {str(name): result[name].transpose("voxel", ...).values for name in result.data_vars}
    try:
        return Predictor(model)(columns)
    except KeyError as error:
        raise InputError(f"result: it lacks {error}, which spinprint.fit returned") from None


class _Entries:
    def __init__(self, compartment: Compartment, on_grid: bool) -> None:
        self._compartment, self._table = compartment, legendre_table(compartment.basis)
        coordinates = compartment.basis.coordinates
        self._between = None if on_grid else interpolant(compartment.grids, coordinates)
        self.orders = self._table.shape[1]

    def series(self, columns: Mapping[str, np.ndarray], prefix: str) -> Floats:
        """voxel × measurement × order, times the weight; zero where the entry is absent."""
        entries, grids = self._compartment.entries, self._compartment.grids
        entry = columns[f"{prefix}entry"]
        found = entry >= 0
        if not np.isin(entry[found], entries).all():
            raise InputError(f"result: its {prefix}entry is not among those that were fitted")
        place = np.searchsorted(entries, entry[found])
        basis = self._compartment.basis
        chosen = np.ascontiguousarray(basis.coordinates[place])
        if self._between is not None:
            points = np.zeros((len(place), len(grids.order)))
            for k, p in enumerate(grids.order):
                points[:, k] = columns[prefix + grids.names[p]][found]
            self._between(grids.grid_of[place], points, chosen)
        coordinates = np.zeros((len(entry), chosen.shape[1]))
        coordinates[found] = chosen * columns[f"{prefix}weight"][found, None]
        return np.tensordot(coordinates, self._table, (1, 2))[:, basis.shell]


class Predictor:
    def __init__(self, model: Equation) -> None:
        self._model, on_grid = model, model.options.on_grid
        self._tissue = _Entries(model.tissue, on_grid)
        self._pools = {name: _Entries(pool, on_grid) for name, pool in model.pools.items()}

    def __call__(self, columns: Mapping[str, np.ndarray]) -> Floats:
        count, measurements = len(columns["m0"]), len(self._model.water)
        size = max(1, BLOCK_VALUES // (measurements * self._tissue.orders))
        signals = np.empty((count, measurements))
        for start in range(0, count, size):
            part = slice(start, start + size)
            signals[part] = self._block({name: column[part] for name, column in columns.items()})
        return signals

    def _block(self, columns: Mapping[str, np.ndarray]) -> Floats:
        signals = columns["csf_weight"][:, None] * self._model.water
        for name, pool in self._pools.items():
            signals += pool.series(columns, f"{name}_")[..., 0]
        if columns["entry"].ndim != 2:
            raise InputError("result: it lacks the fascicle axis, which spinprint.fit returned")
        for k in range(columns["entry"].shape[1]):
            own = {
                name: column[:, k]
                for name, column in columns.items()
                if column.ndim > 1 and name != "odf"
            }
            signals += self._fascicle(own, columns)
        signals *= np.where(np.isnan(columns["rmse"]), np.nan, columns["m0"])[:, None]
        if self._model.options.noise == "rician":
            return rician.magnitude(signals, columns["sigma"][:, None])
        return np.asarray(signals)

    def _fascicle(self, own: Mapping[str, np.ndarray], voxel: Mapping[str, np.ndarray]) -> Floats:
        series, orders = self._tissue.series(own, ""), self._tissue.orders
        direction, model = self._model.gradients.direction, self._model.options.model
        if not self._model.has_axis:
            return series[..., 0]
        if model == "odf":
            orders = min(orders, orientations.orders_of(voxel["odf"].shape[1]))
            degree = orientations.degrees(orders)
            at = (
                orientations.harmonics(direction, orders) * orientations.addition_scale(orders) ** 2
            )
            odf = voxel["odf"][:, : len(degree)]
            terms = [odf[:, degree == 2 * k] @ at[:, degree == 2 * k].T for k in range(orders)]
            return np.einsum("vml,lvm->vm", series[..., :orders], np.array(terms))
        if model == "dispersed":
            series *= orientations.watson_means(np.nan_to_num(own["odi"]), orders)[:, None]
        return np.einsum(
            "vml,vml->vm", series, even_legendre(own["direction"] @ direction.T, orders)
        )
