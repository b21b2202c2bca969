"""Periodic packs: gamma-distributed cylinders or spheres, and cylinders from a list."""

from pathlib import Path
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from spinprint.substrates.base import Morphometry, Parameters, Substrate, round_morphometry
from spinprint.substrates.packing import MAX_COUNT, Pack, random_pack, read_cylinder_list
from spinprint.substrates.quantities import LENGTH_UM, File, Fraction, Length
from spinprint.substrates.regions import Packed, Pores, Region


class Packing(Substrate):
    symmetry = "axial"
    prism = True
    takes_sheath = True
    dimensions: ClassVar[int] = 2

    def make(self, seed: int) -> Pack:
        raise NotImplementedError

    def build(self, seed: int, folder: Path | None = None) -> Pack:
        pack = self.make(seed)
        if folder:
            pack.save(folder)
        return pack

    def load(self, folder: Path) -> Pack:
        return Pack.load(folder)

    def morphometry(self, built: Pack) -> Morphometry:
        radii, volumes = built.radii_um, built.radii_um**self.dimensions
        return {
            "fraction": built.fraction,
            "mean_radius_um": float(radii.mean()),
            "weighted_radius_um": float(np.average(radii, weights=volumes)),
            "surface_to_volume_per_um": self.dimensions * np.average(1 / radii, weights=volumes),
            "elements": len(radii),
        }

    def region(self, built: Pack, inside: bool) -> Region:
        return (
            Pores(self.dimensions, built.radii_um)
            if inside and not self.permeable
            else Packed(built)
        )

    def pore(self) -> Parameters:
        return self.parameters((*self.source_keys, "g_ratio")) | self._inner_water()


class Gamma(Packing):
    kind = "gamma"
    radially_even = True
    geometry_keys = source_keys = ("shape", "scale_um", "fraction", "count", "repeat")
    jammed: ClassVar[float] = 0.86  # no random pack is denser

    shape: Annotated[float, Field(ge=0.5, le=1e8)]
    scale_um: Annotated[float, Field(gt=0)]
    fraction: Fraction
    count: Annotated[int, Field(ge=1, le=MAX_COUNT)]
    repeat: Annotated[int, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if not LENGTH_UM[0] <= self.shape * self.scale_um <= LENGTH_UM[1]:
            raise ValueError(
                f"shape × scale_um gives a mean radius of {self.shape * self.scale_um:g} µm. "
                "Is scale_um in another unit? Write 1e-7 m as 0.1."
            )
        if self.fraction > self.jammed:
            raise ValueError(
                f"fraction {self.fraction:g} is past the packing limit of {self.kind}: "
                f"random packs jam before {self.jammed}"
            )
        return self

    def make(self, seed: int) -> Pack:
        rng = np.random.default_rng([seed, self.repeat])
        size = (self.shape, self.scale_um, self.fraction, self.count)
        return random_pack(*size, self.dimensions, rng)

    def estimated_morphometry(self) -> Morphometry:
        morphometry = round_morphometry(self.shape * self.scale_um, self.dimensions)
        return morphometry | {"fraction": self.fraction, "elements": self.count}


class Spheres(Gamma):
    kind = "spheres"
    symmetry = "isotropic"
    takes_sheath = False
    dimensions = 3
    jammed = 0.68


class CylinderList(Packing):
    kind = "cylinder_list"
    geometry_keys = source_keys = ("file", "box_um")

    file: File
    box_um: Length

    def check(self) -> None:
        self.make(0)

    def make(self, seed: int) -> Pack:
        return read_cylinder_list(self.file, self.box_um)

    def estimated_morphometry(self) -> Morphometry:
        elements = min(0.2 * self.box_um**2, MAX_COUNT)
        return round_morphometry(1.0, 2) | {"fraction": 0.7, "elements": elements}
