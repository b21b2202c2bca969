"""Real cells: from a mesh, a mask, a microscope's stack or a tracing."""

from math import prod
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from spinprint.inputs.errors import InputError
from spinprint.substrates import cells
from spinprint.substrates.base import BOTH, INSIDE, OUTSIDE, Morphometry, Parameters, Substrate
from spinprint.substrates.quantities import File, Size, within
from spinprint.substrates.regions import Masked, Meshed, Region

Built = cells.Surface | cells.Voxels
Voxel = Annotated[float, within(1e-3, 200, "µm", "Write 1e-7 m as 0.1.")]
_SIDES = {"inside": INSIDE, "outside": OUTSIDE, "both": BOTH}


class Cell(Substrate):
    triples = ("box_um", "voxel_um")

    file: File
    compartment: Literal["inside", "outside", "both"] = "inside"
    box_um: Size | None = None

    @field_validator("box_um", "voxel_um", mode="before", check_fields=False)
    @classmethod
    def _cube(cls, value: object) -> object:
        return (value,) * 3 if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _box_is_used(self) -> Self:
        if self.box_um and not self.meshed:
            raise ValueError("box_um does not apply to a mask: its own array is the box")
        if self.box_um and self.compartments == INSIDE:
            raise ValueError("box_um needs compartment: outside or both")
        return self

    @property
    def meshed(self) -> bool:
        return True

    @property
    def compartments(self) -> tuple[bool, ...]:
        return _SIDES[self.compartment]

    def unit_geometry(self) -> Parameters:
        return self.parameters((*self.source_keys, "box_um")) | {
            "periodic": self.compartments != INSIDE
        }

    def make(self, folder: Path | None) -> Built:
        raise NotImplementedError

    def build(self, seed: int, folder: Path | None = None) -> Built:
        built = self.make(folder)
        if folder:
            built.save(folder)
        return built

    def load(self, folder: Path) -> Built:
        return cells.Surface.load(folder) if self.meshed else cells.Voxels.load(folder)

    def morphometry(self, built: Built) -> Morphometry:
        if isinstance(built, cells.Surface):
            area, extent = built.area_um2, np.ptp(built.vertices_um, axis=0)
            size = {"elements": len(built.faces)}
        else:
            area, extent = built.area_um2(False), np.multiply(built.shape, built.voxel_um)
            size = {"voxels": prod(built.shape)}
        volume = float(built.volume_um3)
        morphometry = {"volume_um3": volume, "surface_to_volume_per_um": float(area) / volume}
        return morphometry | size | {"extent_um": extent.tolist()}

    def estimated_morphometry(self) -> Morphometry:
        extent = self.box_um or (1.0, 1.0, 1.0)
        guess = {"volume_um3": prod(extent) / 2, "surface_to_volume_per_um": 2.0}
        return guess | {"extent_um": extent, "elements": cells.MAX_FACES // 4}

    def inner_fraction(self, morphometry: Morphometry) -> float:
        if self.compartments == INSIDE:
            return 1.0
        extent = morphometry["extent_um"]
        box = self.box_um or extent
        if np.any(np.array(box) < np.array(extent) * (1 - 1e-6)):
            size = " × ".join(f"{side:g}" for side in extent)
            raise InputError(f"{self.file}: box_um is smaller than the cell, which spans {size} µm")
        fraction = morphometry["volume_um3"] / prod(box)
        if fraction > 0.999:
            advice = "give a larger box_um" if self.meshed else "pad it with zeros"
            raise InputError(f"{self.file}: the cell fills its box, so has no outside; {advice}")
        return fraction if self.compartments == BOTH else 0.0

    def region(self, built: Built, inside: bool) -> Region:
        periodic = self.compartments != INSIDE
        if isinstance(built, cells.Voxels):
            return Masked(built, periodic)
        if self.permeable and len(np.unique(np.sort(built.faces), axis=0)) < len(built.faces):
            raise InputError(
                f"{self.file}: permeability_um_ms needs a gap between cells, but some share faces"
            )
        box = self.box_um or tuple(np.ptp(built.vertices_um, axis=0))
        return Meshed(built, box if periodic else None)


class Mesh(Cell):
    kind = "mesh"
    source_keys = ("file", "unit_um")

    unit_um: Annotated[float, Field(gt=0)] = 1.0

    def check(self) -> None:
        cells.read_unmended(Path(self.file), self.unit_um)

    def make(self, folder: Path | None) -> Built:
        return cells.read_surface(self.file, self.unit_um)


class Swc(Cell):
    kind = "swc"
    source_keys = ("file",)

    def check(self) -> None:
        cells.read_swc(self.file)

    def make(self, folder: Path | None) -> Built:
        return cells.swc_surface(cells.read_swc(self.file))


class Mask(Cell):
    kind = "mask"
    source_keys: ClassVar[tuple[str, ...]] = ("file", "voxel_um")

    voxel_um: tuple[Voxel, Voxel, Voxel] | None = None

    @property
    def meshed(self) -> bool:
        return False

    def check(self) -> None:
        cells.check_mask(self.file, self.voxel_um)

    def make(self, folder: Path | None) -> Built:
        return cells.read_mask(self.file, self.voxel_um)


class Stack(Mask):
    kind = "stack"
    source_keys = ("file", "voxel_um", "low", "high", "surface")

    low: float | None = None
    high: float | None = None
    surface: Literal["mesh", "mask"] = "mesh"

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError(f"low ({self.low:g}) is above high ({self.high:g})")
        return self

    @property
    def meshed(self) -> bool:
        return self.surface == "mesh"

    def make(self, folder: Path | None) -> Built:
        voxels = cells.segment_stack(self.file, self.voxel_um, self.low, self.high, folder)
        if not self.meshed:
            return voxels
        if folder:
            voxels.save(folder)
        return cells.smooth_surface(voxels)
