"""The kind `branched`: the water inside `count` generated cells."""

from dataclasses import fields
from math import pi
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from spinprint.substrates.base import INSIDE, Morphometry
from spinprint.substrates.branched.chains import SPHERES_PER_RADIUS, sphere_chains
from spinprint.substrates.branched.growth import POINTS_PER_WAVE, Shape, grow
from spinprint.substrates.cells.spheres import MAX_SPHERES
from spinprint.substrates.cells.swc import Tracing, load_tracings, save_tracings, write_swc
from spinprint.substrates.quantities import within
from spinprint.substrates.regions import Region, United
from spinprint.substrates.traced import Traced

SHAPE_KEYS = tuple(field.name for field in fields(Shape))
SOMA_RANGE_UM = (0.05, 100.0)
THINNEST_UM = 0.01
# From the soma to a tip, in radii of the tip. Walkers place a wall to a thousandth of its radius.
FARTHEST = 10_000
STEEPEST = 3.0  # of an undulation, as a slope
MOST_POINTS = 2_000_000
Spread = Annotated[float, Field(ge=0, le=1)]


class Branched(Traced):
    kind = "branched"
    geometry_keys = source_keys = (*SHAPE_KEYS, "count", "repeat")

    soma_radius_um: Annotated[float, Field(ge=0)]
    processes: Annotated[int, Field(ge=1, le=200)]
    radius_um: Annotated[float, within(THINNEST_UM, 20, "µm", "Write 5e-7 m as 0.5.")]
    bifurcations: Annotated[int, Field(ge=0, le=10)]
    segment_length_um: Annotated[float, within(0.1, 10_000, "µm", "Write 3e-5 m as 30.")]
    soma_spread: Spread | None = None
    radius_spread: Spread | None = None
    length_spread: Spread | None = None
    branching_angle_deg: Annotated[float, Field(ge=5, le=180)] | None = None
    taper: Annotated[float, Field(ge=0.3, le=1)] | None = None
    undulation_um: Annotated[float, Field(ge=0)] | None = None
    undulation_wavelength_um: Annotated[float, Field(gt=0)] | None = None
    count: Annotated[int, Field(ge=1, le=1000)] = 1
    repeat: Annotated[int, Field(ge=0)] = 0

    @field_validator("soma_radius_um")
    @classmethod
    def _none_or_a_soma(cls, radius_um: float) -> float:
        if radius_um and not SOMA_RANGE_UM[0] <= radius_um <= SOMA_RANGE_UM[1]:
            raise ValueError(
                f"{radius_um:g} is neither 0 nor within {SOMA_RANGE_UM[0]:g} to "
                f"{SOMA_RANGE_UM[1]:g} µm. Is it in another unit? Write 5e-6 m as 5."
            )
        return radius_um

    @model_validator(mode="after")
    def _waves_fit(self) -> Self:
        amplitude, wavelength = self.undulation_um, self.undulation_wavelength_um
        if amplitude and not wavelength:
            raise ValueError("undulation_um needs undulation_wavelength_um")
        if wavelength and amplitude is None:
            raise ValueError("undulation_wavelength_um needs undulation_um")
        if amplitude and wavelength:
            if wavelength < 4 * self.radius_um:
                raise ValueError(
                    f"undulation_wavelength_um ({wavelength:g}) is below the limit of 4 × "
                    f"radius_um ({self.radius_um:g})"
                )
            if (slope := 2 * pi * amplitude / wavelength) > STEEPEST:
                raise ValueError(
                    f"undulation_um and undulation_wavelength_um give the branches a slope of "
                    f"{slope:.3g}, and the limit is {STEEPEST:g}"
                )
        return self

    @model_validator(mode="after")
    def _within_limits(self) -> Self:
        levels = self.bifurcations + 1
        tip_um = self.radius_um * (self.taper or 1) ** levels
        if tip_um < THINNEST_UM:
            raise ValueError(
                f"taper leaves the tips a radius of {tip_um:.2g} µm, and the limit is {THINNEST_UM}"
            )
        if (reach_um := levels * self.segment_length_um) > FARTHEST * tip_um:
            raise ValueError(
                f"processes of {reach_um:g} µm with tips of radius {tip_um:.2g} µm are past the "
                f"limit of {FARTHEST:,} radii; lower segment_length_um or raise radius_um"
            )
        if (length := self.length_in_radii) > (most := MAX_SPHERES // SPHERES_PER_RADIUS):
            raise ValueError(
                f"the branches of its {self.count} cells are {length:,.0f} radii long in all, and "
                f"the limit is {most:,}; lower count, processes, bifurcations or segment_length_um"
            )
        if self.points > MOST_POINTS:
            raise ValueError(
                f"its {self.count} cells have {self.points:,.0f} points in all, and the limit is "
                f"{MOST_POINTS:,}; lower count, processes or bifurcations"
            )
        return self

    @property
    def compartments(self) -> tuple[bool, ...]:
        return INSIDE

    @property
    def shape(self) -> Shape:
        return Shape(**{k: v for k, v in self.parameters(SHAPE_KEYS).items() if k != "kind"})

    def _sum_over_segments(self, power: int) -> float:
        """Σ length × radius^power over the segments of one cell without spread or undulation."""
        taper = self.taper or 1
        first = self.processes * self.segment_length_um * (self.radius_um * taper**0.5) ** power
        return first * sum((2 * taper**power) ** level for level in range(self.bifurcations + 1))

    @property
    def length_in_radii(self) -> float:
        return self.count * self._sum_over_segments(-1)

    @property
    def points(self) -> float:
        spacing_um = self.segment_length_um
        if self.undulation_um:
            spacing_um = min(self.shape.undulation_wavelength_um, 2 * spacing_um) / POINTS_PER_WAVE
        return self.count * self._sum_over_segments(0) / spacing_um

    def build(self, seed: int, folder: Path | None = None) -> list[Tracing]:
        cells = [grow(self.shape, (seed, self.repeat), k, self.count) for k in range(self.count)]
        if folder:
            save_tracings(cells, folder)
            for number, cell in enumerate(cells, 1):
                write_swc(cell, folder / f"cell-{number:0{len(str(self.count))}}.swc")
        return cells

    def load(self, folder: Path) -> list[Tracing]:
        return load_tracings(folder)

    def tracings(self, built: list[Tracing]) -> list[Tracing]:
        return built

    @property
    def cell_count(self) -> int:
        return self.count

    def typical_tracing(self, seed: int) -> Tracing:
        return grow(self.shape, (seed, self.repeat), 0, 1)

    def morphometry(self, built: list[Tracing]) -> Morphometry:
        """Of the mean cell: its soma and the cones of its segments, whose overlaps count twice."""
        volume = area = 0.0
        for cell in built:
            rows = np.flatnonzero(cell.parents > 0)
            parents = cell.parents[rows]
            lengths = np.linalg.norm(cell.points_um[rows] - cell.points_um[parents], axis=1)
            a, b, soma = cell.radii_um[rows], cell.radii_um[parents], cell.radii_um[cell.soma].sum()
            volume += 4 / 3 * pi * soma**3 + pi / 3 * float(lengths @ (a * a + a * b + b * b))
            area += 4 * pi * soma**2 + pi * float(np.hypot(lengths, a - b) @ (a + b))
        return self._described(volume / len(built), area / len(built))

    def estimated_morphometry(self) -> Morphometry:
        soma = self.soma_radius_um
        volume = 4 / 3 * pi * soma**3 + pi * self._sum_over_segments(2)
        return self._described(volume, 4 * pi * soma**2 + 2 * pi * self._sum_over_segments(1))

    def _described(self, volume_um3: float, area_um2: float) -> Morphometry:
        return {
            "volume_um3": volume_um3,
            "surface_to_volume_per_um": area_um2 / volume_um3,
            "spheres": round(SPHERES_PER_RADIUS * self.length_in_radii) + self.count,
        }

    def region(self, built: list[Tracing], inside: bool) -> Region:
        return United(sphere_chains(built), INSIDE)
