"""The names under which both methods report a compartment's quantities."""

from dataclasses import dataclass

import numpy as np

from spinprint.model.equation import Compartment
from spinprint.model.results import Role, Variable
from spinprint.protocols.protocol import Floats

# Where the fascicles hold less of m0 than this, the maps of the whole voxel are NaN.
LEAST_TISSUE = 0.1


@dataclass(frozen=True)
class Estimate:
    """One quantity in every voxel, or in every voxel and fascicle."""

    value: Floats
    sd: Floats  # the posterior's root-mean-square distance from `value`
    mean: Floats | None = None
    at_edge: np.ndarray | None = None
    repeat_sd: Floats | None = None


def parameter(
    name: str, estimate: Estimate, entries: Floats | None, pool: str | None = None
) -> dict[str, Variable]:
    """`entries` has the quantity at each of the dictionary's entries; None for one from 0 to 1."""
    known = np.linspace(0, 1, 101) if entries is None else entries[np.isfinite(entries)]
    span = (float(known.min()), float(known.max())) if len(known) else None
    # The entries at a grid's ends stand for half a step each.
    prior_sd = float(np.std(np.interp(np.linspace(0, 1, 101), *_steps(known)))) if span else None
    value = Variable(
        estimate.value, Role.PARAMETER, estimate.value.ndim > 1, None, pool, span, prior_sd
    )
    others = {
        "mean": (estimate.mean, Role.MEAN),
        "sd": (estimate.sd, Role.SD),
        "at_edge": (estimate.at_edge, Role.AT_EDGE),
        "repeat_sd": (estimate.repeat_sd, Role.REPEAT_SD),
    }
    return {name: value} | {
        f"{name}_{end}": Variable(values, role, value.by_fascicle, name, pool)
        for end, (values, role) in others.items()
        if values is not None
    }


def _steps(values: Floats) -> tuple[Floats, Floats]:
    knots = np.unique(values)
    return np.linspace(0, 1, len(knots)), knots


def weight(
    name: str, value: Floats, sd: Floats | None, pool: str | None = None
) -> dict[str, Variable]:
    found = {name: Variable(value, Role.WEIGHT, value.ndim > 1, None, pool)}
    if sd is not None:
        found[f"{name}_sd"] = Variable(sd, Role.SD, value.ndim > 1, name, pool)
    return found


def quantities(compartment: Compartment) -> dict[str, Floats]:
    """Each parameter in the dictionary's order and then each derived quantity, at the entries."""
    grids = compartment.grids
    listed = {name: grids.values[:, grids.names.index(name)] for name in grids.listed}
    return listed | {name: each.values for name, each in compartment.derived.items()}


def quality(m0: Floats, **measures: Floats) -> dict[str, Variable]:
    found = {name: Variable(values, Role.QUALITY) for name, values in measures.items()}
    return {"m0": Variable(m0, Role.M0)} | found
