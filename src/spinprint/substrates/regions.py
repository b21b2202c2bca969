"""The spaces that walkers move in, as plain data, in units of the substrate's scale."""

from dataclasses import dataclass
from math import cos, pi, sin
from typing import TYPE_CHECKING, Literal

import numpy as np

if TYPE_CHECKING:
    from spinprint.substrates.bundles.bundle import Bundle
    from spinprint.substrates.cells import BoxedSurface, Labels, Surface, Voxels
    from spinprint.substrates.cells.spheres import Spheres
    from spinprint.substrates.packing import Pack

Triple = tuple[float, float, float]
# What a box's faces do to water.
Boundary = Literal["periodic", "mirror", "wall"]
BOUNDARIES = ("periodic", "mirror", "wall")


@dataclass(frozen=True)
class OpenSpace:
    """No walls."""


@dataclass(frozen=True)
class Pores:
    """The insides of closed pores. The first `round_axes` axes meet a round wall of one of the
    radii; the others meet flat walls `size` apart, or none where that is 0."""

    round_axes: int
    radii: np.ndarray
    size: Triple = (0, 0, 0)


@dataclass(frozen=True)
class Lattice:
    """Cylinders of radius 1 along z, each with six or four nearest neighbours, one along x."""

    neighbours: int
    spacing: float

    @property
    def other_neighbour(self) -> tuple[float, float]:
        angle = 2 * pi / self.neighbours
        return round(cos(angle), 12) * self.spacing, sin(angle) * self.spacing


@dataclass(frozen=True)
class Layers:
    """Layers of cylinders of radius 1, stacked along y: one along z, the next turned about y."""

    spacing: float
    angle_rad: float


@dataclass(frozen=True)
class Packed:
    """A periodic pack of cylinders along z, or of spheres."""

    pack: "Pack"


@dataclass(frozen=True)
class Meshed:
    """A closed surface: alone, or in the middle of a periodic box."""

    surface: "Surface"
    box: Triple | None


@dataclass(frozen=True)
class Masked:
    """Voxels: walled in by the array's border, repeated periodically, or mirrored in it."""

    voxels: "Voxels"
    periodic: bool
    mirrored: bool = False


@dataclass(frozen=True)
class BoxedMesh:
    """A surface that its box cuts."""

    surface: "BoxedSurface"
    boundary: str


@dataclass(frozen=True)
class Labelled:
    """Labelled voxels or pixels, for walkers that start on one side of the walls."""

    labels: "Labels"
    boundary: str
    inside: bool


@dataclass(frozen=True)
class United:
    """Unions of spheres, for walkers that reach these sides of their walls; True is inside."""

    spheres: "Spheres"
    sides: tuple[bool, ...]


@dataclass(frozen=True)
class Bundled(United):
    """Unions of spheres that are the fibres of a bundle."""

    bundle: "Bundle"


@dataclass(frozen=True)
class Tube:
    """The inside of an axon along z, in units of its mean radius."""

    beading: float
    beading_wavelength: float
    undulation: float
    undulation_wavelength: float


Region = (
    OpenSpace
    | Pores
    | Lattice
    | Layers
    | Packed
    | Meshed
    | Masked
    | BoxedMesh
    | Labelled
    | United
    | Tube
)
