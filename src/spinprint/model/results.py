"""Tissue in many voxels, as named arrays that each say what they are."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import Dataset


class Role(Enum):
    PARAMETER = auto()  # of a fascicle, a pool or the whole voxel; NaN where that is absent
    WEIGHT = auto()  # a share of m0
    M0 = auto()
    SD = auto()
    REPEAT_SD = auto()  # the part of the sd that a second scan would show
    MEAN = auto()  # the posterior's mean, where the reported value can differ from it
    AT_EDGE = auto()
    ENTRY = auto()  # a row of the dictionary's index, or −1
    COUNT = auto()  # of fascicles
    DIRECTION = auto()  # voxel × fascicle × 3: unit vectors in the gradients' axes
    VECTOR = auto()  # voxel × fascicle × 3, in the gradients' axes and of any length
    ODF = auto()  # voxel × harmonic
    QUALITY = auto()  # of the fit: rmse, r2, sigma and misfit


# What a voxel holds if it was left out of the fit. Every other role has NaN there.
_LEFT_OUT = dict.fromkeys(
    [Role.WEIGHT, Role.M0, Role.AT_EDGE, Role.COUNT, Role.DIRECTION, Role.VECTOR, Role.ODF], 0
) | {Role.ENTRY: -1}


@dataclass(frozen=True)
class Variable:
    values: np.ndarray  # the first axis is the voxel
    role: Role
    by_fascicle: bool = False  # whether the second axis is the fascicle
    describes: str | None = None  # for an sd, a mean or an edge flag: the name of its value
    pool: str | None = None  # the pool to which it belongs
    span: tuple[float, float] | None = None  # for a parameter: the ends of its grid
    prior_sd: float | None = None  # for a parameter: its sd under the flat prior

    @property
    def dimensions(self) -> tuple[str, ...]:
        if self.role is Role.ODF:
            return ("voxel", "harmonic")
        return ("voxel", "fascicle", "axis")[: self.values.ndim]


class Results(Mapping[str, np.ndarray]):
    """The arrays by name. `variables` has the same names, with what each array is."""

    def __init__(self, variables: Mapping[str, Variable]) -> None:
        self.variables = dict(variables)

    def __getitem__(self, name: str) -> np.ndarray:
        return self.variables[name].values

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)

    def with_role(self, *roles: Role) -> dict[str, Variable]:
        return {name: each for name, each in self.variables.items() if each.role in roles}

    def name_of(self, role: Role, value: str) -> str | None:
        """The name of a value's sd, mean or edge flag, if it has one."""
        found = (name for name, each in self.with_role(role).items() if each.describes == value)
        return next(found, None)

    def left_out(self, count: int) -> "Results":
        """The same variables for `count` voxels that are not fitted."""

        def blank(variable: Variable) -> Variable:
            shape, kind = (count, *variable.values.shape[1:]), variable.values.dtype
            values = np.full(shape, _LEFT_OUT.get(variable.role, np.nan), kind)
            return replace(variable, values=values)

        return Results({name: blank(variable) for name, variable in self.variables.items()})

    def put(self, voxels: np.ndarray | slice, part: "Results") -> None:
        for name, values in part.items():
            self[name][voxels] = values

    def dataset(self) -> "Dataset":
        import xarray

        variables = self.variables.items()
        return xarray.Dataset({name: (each.dimensions, each.values) for name, each in variables})
