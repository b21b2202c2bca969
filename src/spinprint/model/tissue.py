"""A user's description of tissue, checked and completed."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from spinprint.dictionary.derived import DERIVED
from spinprint.dictionary.legendre import Integers
from spinprint.dictionary.sphere import harmonic_count, orders_of
from spinprint.inputs.errors import InputError
from spinprint.inputs.models import nearest
from spinprint.model.equation import Compartment, Equation
from spinprint.model.gradients import numbers
from spinprint.protocols.directions import Z
from spinprint.protocols.protocol import Floats

# Maps are stored in single precision, so a value may be past a bound by this share.
ROUNDING = 1e-5
_QUALITIES = ("rmse", "r2", "sigma", "misfit", "fascicles", "microscopic_fa", "signal")


@dataclass(frozen=True)
class Members:
    """One compartment in every voxel. The second axis is the fascicle; a pool has one."""

    weight: Floats  # voxel × fascicle
    grid: Integers  # voxel × fascicle; −1 where it is absent
    points: Floats  # voxel × fascicle × parameter


@dataclass(frozen=True)
class Tissue:
    m0: Floats
    fascicles: Members
    direction: Floats  # voxel × fascicle × 3, as it was given
    odi: Floats  # voxel × fascicle
    fan: Floats  # voxel × fascicle × 3
    odf: Floats | None  # voxel × harmonic, in place of the three above
    pools: dict[str, Members]
    csf_weight: Floats
    weight_given: bool  # if not, the fascicles share what the others leave


def parameter_ranges(equation: Equation) -> dict[str, tuple[float, float]]:
    """What a tissue must or can give, with its least and greatest value."""

    def varying(compartment: Compartment, prefix: str) -> dict[str, tuple[float, float]]:
        grids = compartment.grids
        columns = {name: grids.values[:, grids.names.index(name)] for name in grids.listed}
        spans = {prefix + n: (float(np.nanmin(x)), float(np.nanmax(x))) for n, x in columns.items()}
        return {name: span for name, span in spans.items() if span[0] < span[1]}

    ranges = varying(equation.tissue, "")
    if equation.options.model in ("dispersed", "odf") and equation.has_axis:
        ranges["odi"] = (0.0, 1.0)
    if equation.options.csf:
        ranges["csf_weight"] = (0.0, 1.0)
    for name, pool in equation.pools.items():
        ranges |= {f"{name}_weight": (0.0, 1.0)} | varying(pool, f"{name}_")
    return ranges


def read_tissue(
    equation: Equation,
    given: Mapping[str, ArrayLike],
    strict: bool = True,
    weightless: bool = False,
) -> Tissue:
    """Raises InputError, with the name and the voxel, for anything that the model cannot hold.

    Unless it is `strict`, it passes over unknown names, and the weights need not sum to 1.
    With `weightless`, a fascicle or pool that has no weight is kept if its parameters are given,
    since the derivative by its weight needs them.
    """
    values = _Values(equation, given, strict)
    count, fascicles = values.count, values.fascicles
    m0 = values.get("m0", 1.0)
    values.check("m0", m0, 0, np.inf)
    others = {name: values.get(f"{name}_weight", 0.0) for name in ("csf", *equation.pools)}
    for name, weight in others.items():
        values.check(f"{name}_weight", weight, 0, 1)
    if not equation.options.csf and others["csf"].any():
        raise InputError("tissue: csf_weight is above 0, but the model has no free water; set csf")
    left = 1 - np.sum([*others.values()], axis=0)
    weight = values.get("weight", np.maximum(left, 0)[:, None] / fascicles)
    values.check("weight", weight, 0, 1)
    if len(wrong := np.flatnonzero((np.abs(weight.sum(axis=1) - left) > 1e-4) & (m0 > 0) & strict)):
        names = [name for name in ("weight", *(f"{n}_weight" for n in others)) if name in values]
        total = 1 + weight[wrong[0]].sum() - left[wrong[0]]
        raise InputError(
            f"tissue: the weights ({', '.join(names)}) sum to {total:g} in voxel {wrong[0]}, not 1"
        )

    def is_present(compartment: Compartment, prefix: str, weight: Floats) -> np.ndarray:
        present = weight * m0[:, None] > 0
        if weightless:
            present |= _is_described(compartment, values, prefix, weight.shape)
        return present

    present, model = is_present(equation.tissue, "", weight), equation.options.model
    odf = values.get("odf", 0.0) if "odf" in values else None
    if odf is not None:
        if strict and "odi" in values:
            raise InputError("tissue: odf and odi both describe the orientations; give one of them")
        if odf.shape[1] != harmonic_count(orders_of(odf.shape[1])) or fascicles > 1:
            raise InputError("tissue: odf must hold 1, 6, 15, 28, … harmonics, of one fascicle")
        values.check("odf", odf[present[:, 0]], -np.inf, np.inf)
    disperses = model in ("dispersed", "odf") and equation.has_axis and odf is None
    if disperses and "odi" not in values and present.any():
        raise InputError(
            f"tissue: it lacks 'odi'{' or odf' * (model == 'odf')}, which model {model} needs"
        )
    odi = np.where(present & disperses, values.get("odi", 0.0), 0)
    values.check("odi", odi, 0, 1)
    direction = np.where(present[..., None], values.get("direction", Z), Z)
    fan = np.where(present[..., None], values.get("fan", 0.0), 0)
    values.check("fan", fan, -np.inf, np.inf)
    if not equation.has_axis or odf is not None:
        direction = np.broadcast_to(Z, (count, fascicles, 3))
    if (bad := ~(np.isfinite(direction).all(axis=2) & direction.any(axis=2))).any():
        raise InputError(
            f"tissue: direction is zero or not finite in voxel {np.argwhere(bad)[0, 0]}"
        )
    pools = {}
    for name, pool in equation.pools.items():
        prefix, own = f"{name}_", others[name][:, None]
        pools[name] = _locate(pool, values, prefix, own, is_present(pool, prefix, own))
    members = _locate(equation.tissue, values, "", weight, present)
    return Tissue(m0, members, direction, odi, fan, odf, pools, others["csf"], "weight" in values)


class _Values:
    """The given arrays, each with its full number of axes."""

    def __init__(self, equation: Equation, given: Mapping[str, ArrayLike], strict: bool) -> None:
        if not isinstance(given, Mapping):
            raise InputError(
                f"tissue: expected a fit's result or a mapping, not {type(given).__name__}"
            )
        model = equation.options.model
        self._axes: dict[str, tuple[str, ...]] = dict.fromkeys(["m0", "csf_weight"], ("voxel",))
        by_fascicle = ["weight", "entry", *equation.tissue.grids.names]
        by_fascicle += ["odi"] * (model in ("dispersed", "odf"))
        self._axes |= dict.fromkeys(by_fascicle, ("voxel", "fascicle"))
        vectors = ["direction"] + ["fan"] * (model in ("dispersed", "odf"))
        self._axes |= dict.fromkeys(vectors, ("voxel", "fascicle", "axis"))
        if model == "odf":
            self._axes["odf"] = ("voxel", "harmonic")
        reported = [*self._axes, *DERIVED, *_QUALITIES]
        for name, pool in equation.pools.items():
            own = ("weight", "entry", *pool.grids.names)
            self._axes |= dict.fromkeys((f"{name}_{key}" for key in own), ("voxel",))
            reported += [f"{name}_{key}" for key in (*own, *DERIVED)]
        # A fit's result has these too. They say nothing that the others do not.
        ends = ("", "_sd", "_mean", "_at_edge", "_repeat_sd")
        passed = {a + name + z for a in ("", "voxel_") for name in reported for z in ends}
        for name in given:
            if strict and name not in passed:
                raise InputError(f"tissue: unknown name '{name}'; {nearest(name, self._axes)}")
        self._arrays = {n: self._shaped(n, given[n]) for n in self._axes if n in given}
        self.count, self.fascicles = self._size("voxel"), self._size("fascicle")

    def _shaped(self, name: str, value: ArrayLike) -> Floats:
        axes, array = self._axes[name], numbers(value, f"tissue: {name}")
        named = getattr(value, "dims", None)
        if named is not None and set(named) <= set(axes):
            array = array.transpose([named.index(axis) for axis in axes if axis in named])
            array = np.expand_dims(array, [k for k, axis in enumerate(axes) if axis not in named])
        elif named is not None and array.ndim > 1 + (axes[-1] in ("axis", "harmonic")):
            raise InputError(
                f"tissue: {name} has the dimensions {', '.join(map(str, named))}, but should have "
                f"{', '.join(axes)}; rename them, or stack an image's into voxel"
            )
        elif axes[-1] in ("axis", "harmonic") and array.ndim == 1:
            array = array.reshape(*[1] * (len(axes) - 1), -1)
        elif axes[-1] == "axis" and array.ndim == 2:
            array = array[:, None]
        elif array.ndim < len(axes) and axes[-1] not in ("axis", "harmonic"):
            array = array.reshape(array.shape + (1,) * (len(axes) - array.ndim))
        if array.ndim != len(axes) or (axes[-1] == "axis" and array.shape[-1] != 3):
            wanted = " × ".join(axes).replace("axis", "3")
            raise InputError(f"tissue: {name} should be {wanted}, not of shape {np.shape(value)}")
        return array

    def _size(self, axis: str) -> int:
        sizes = {
            name: array.shape[self._axes[name].index(axis)]
            for name, array in self._arrays.items()
            if axis in self._axes[name]
        }
        several = {size: name for name, size in sizes.items() if size != 1}
        if len(several) > 1:
            (a, first), (b, second) = list(several.items())[:2]
            raise InputError(f"tissue: {first} has {a} {axis}s, but {second} has {b}")
        return next(iter(several), 1)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def get(self, name: str, default: ArrayLike) -> Floats:
        array = self._arrays.get(name, np.asarray(default, float))
        axes = self._axes.get(name) or ("voxel", "fascicle", "axis")[: 2 + (name == "fan")]
        sizes = {"voxel": self.count, "fascicle": self.fascicles, "axis": 3}
        return np.broadcast_to(array, [sizes[a] if a in sizes else array.shape[-1] for a in axes])

    def check(self, name: str, values: Floats, low: float, high: float) -> None:
        fine = np.isfinite(values) & (values >= low - ROUNDING) & (values <= high + ROUNDING)
        if not fine.all():
            at = tuple(np.argwhere(~fine)[0])
            bounds = f"from {low:g} to {high:g}" if np.isfinite(high) else "finite"
            bounds += " and not negative" if low == 0 and np.isinf(high) else ""
            raise InputError(
                f"tissue: {name} is {values[at]:g} in voxel {at[0]}; it must be {bounds}"
            )


def _is_described(
    compartment: Compartment, values: _Values, prefix: str, shape: tuple[int, ...]
) -> np.ndarray:
    """Where a member has an entry, or else a value of each parameter that varies in some grid."""
    if prefix + "entry" in values:
        return values.get(prefix + "entry", 0).reshape(shape) >= 0
    grids = compartment.grids
    given = np.isfinite([values.get(prefix + name, np.nan) for name in grids.names])
    given = given.reshape(len(grids.names), *shape)
    return np.asarray(
        np.any([given[np.array(g.members.shape) > 1].all(axis=0) for g in grids.grids], axis=0)
    )


def _locate(
    compartment: Compartment, values: _Values, prefix: str, weight: Floats, present: np.ndarray
) -> Members:
    """Finds the grid of each member that is present: its entry's, or else the one that holds it."""
    grids = compartment.grids
    points = np.full((*weight.shape, len(grids.names)), np.nan)
    for p, name in enumerate(grids.names):
        points[..., p] = values.get(prefix + name, np.nan).reshape(weight.shape)
    own = points[present]
    absent = [p for p, name in enumerate(grids.names) if prefix + name not in values]
    voxel = np.nonzero(present)[0]
    if prefix + "entry" in values:
        entry = values.get(prefix + "entry", 0).reshape(weight.shape)[present]
        if not np.isin(entry, compartment.entries).all():
            raise InputError(f"tissue: its {prefix}entry is not among those of the model")
        place = np.searchsorted(compartment.entries, entry)
        found = grids.grid_of[place]
        own[:, absent] = grids.values[place][:, absent]
    else:
        found = _holding_grids(compartment, own, prefix, voxel)
    for k in np.unique(found):
        members = found == k
        for p, knots in enumerate(grids.grids[k].knots):
            x = own[members, p]
            if len(knots) > 1 and p in absent and np.isnan(x).any():
                raise InputError(
                    f"tissue: it lacks '{prefix}{grids.names[p]}', which varies in the dictionary"
                )
            if len(outside := np.flatnonzero(~_holds(knots, x))):
                raise InputError(
                    f"tissue: {prefix}{grids.names[p]} is {x[outside[0]]:g} in voxel "
                    f"{voxel[members][outside[0]]}, outside the grid, which {_span(knots)}"
                )
            own[members, p] = np.clip(x, knots[0], knots[-1]) if len(knots) > 1 else knots[0]
    grid = np.full(weight.shape, -1)
    grid[present], points[present] = found, own
    return Members(weight * present, grid, points)


def _holds(knots: Floats, x: Floats) -> np.ndarray:
    """Where a grid fixes a parameter, the tissue need not give it."""
    slack = ROUNDING * np.abs(np.nan_to_num(knots, posinf=0)).max()
    inside = (x >= knots[0] - slack) & (x <= knots[-1] + slack)
    return np.asarray(inside | (np.isnan(x) & (len(knots) == 1)))


def _span(knots: Floats) -> str:
    if len(knots) > 1:
        return f"runs from {knots[0]:g} to {knots[-1]:g}"
    return "has no such parameter" if np.isnan(knots[0]) else f"has only {knots[0]:g}"


def _holding_grids(
    compartment: Compartment, points: Floats, prefix: str, voxel: Integers
) -> Integers:
    """Without a grid that holds a point, the nearest one, so that its refusal names the cause."""
    grids = compartment.grids
    found, best, ties = np.zeros((3, len(points)), np.int64)
    other = np.zeros(len(points), np.int64)
    for k, grid in enumerate(grids.grids if len(grids.grids) > 1 else []):
        held = 1 + sum(
            (_holds(x, points[:, p]) for p, x in enumerate(grid.knots)), np.zeros(len(points), int)
        )
        ties = np.where(held > best, 0, ties + (held == best))
        other[held == best] = k
        found[held > best], best = k, np.maximum(best, held)
    if len(doubtful := np.flatnonzero((ties > 0) & (best > len(grids.names)))):
        first, second = grids.grids[found[doubtful[0]]], grids.grids[other[doubtful[0]]]
        pairs = zip(grids.names, first.knots, second.knots, strict=True)
        differing = [
            prefix + name for name, a, b in pairs if len(a) == len(b) == 1 and abs(a[0] - b[0]) > 0
        ]
        remedy = f"give {differing[0]}" if differing else f"give {prefix}entry"
        if first.substrate != second.substrate:
            remedy = (
                f"choose '{first.substrate}' or '{second.substrate}' with `substrate`, or {remedy}"
            )
        raise InputError(
            f"tissue: several of the dictionary's grids hold voxel {voxel[doubtful[0]]}; {remedy}"
        )
    return found
