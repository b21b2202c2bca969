"""Compartments into one signal: which method serves each, to what accuracy, and their sum."""

import json
from dataclasses import dataclass
from hashlib import sha256
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from spinprint.inputs.models import Strict
from spinprint.protocols import Protocol
from spinprint.solvers.walk.accuracy import MOST_STEPS, MOST_WALKERS, Target
from spinprint.solvers.walk.readout import Medium, Scaling
from spinprint.substrates.base import BOTH, Morphometry, Parameters, Substrate, share

# Walks outside sheathed axons are made precise enough for any g-ratio from this up, so that a grid
# over g-ratios can grow without a new walk.
THICKEST_SHEATH = 0.6


class Simulation(Strict):
    """How signals are computed."""

    method: Literal["hybrid", "monte_carlo"] = "hybrid"
    backend: Literal["auto", "cpu", "gpu"] = "auto"
    standard_error: Annotated[float, Field(ge=2e-5, le=0.5)] = 0.001
    walkers: Annotated[int, Field(ge=4, le=MOST_WALKERS)] | None = None
    time_steps: Annotated[int, Field(ge=1, le=MOST_STEPS)] | None = None


class Seeded(Simulation):
    """The keyword arguments of `simulate`."""

    seed: Annotated[int, Field(ge=0)] = 0
    threads: Annotated[int, Field(ge=1, le=4096)] | None = None


def walked_sides(substrate: Substrate, method: str) -> tuple[bool, ...]:
    """The compartments that need walkers. Walls that leak leave none to be solved on its own."""
    if method == "monte_carlo" or substrate.permeable or substrate.pore() is None:
        return substrate.compartments
    return substrate.compartments[1:]


def method_of(substrate: Substrate, method: str) -> str:
    return "monte_carlo" if walked_sides(substrate, method) == substrate.compartments else "hybrid"


@dataclass(frozen=True)
class Need:
    """What entries must have in common, besides their outline, to share a walk."""

    medium: Medium
    alone: bool  # the entry's only walk
    sheath: float  # the g-ratio at which this compartment's share is the largest

    def target(self, settings: Simulation, fraction: float) -> Target:
        """Walkers go to two compartments in proportion to their shares; biases just add."""
        weight = share(fraction, self.sheath, self.medium.inside)
        error, walkers = settings.standard_error, settings.walkers
        if self.alone:
            return Target(error / weight, error / 2 / weight, walkers, settings.time_steps)
        if walkers:
            inside = min(max(round(fraction * walkers), 2), walkers - 2)
            walkers = inside if self.medium.inside else walkers - inside
        return Target(error / weight**0.5, error / 2, walkers, settings.time_steps)


def walk_of(substrate: Substrate, inside: bool, alone: bool) -> tuple[Need, Scaling]:
    scale, relaxivity = substrate.length_unit(inside), substrate.relaxivity_um_ms or 0.0
    sheath = 1.0 if inside or substrate.g_ratio is None else min(substrate.g_ratio, THICKEST_SHEATH)
    if not substrate.permeability_um_ms:
        scaling = Scaling(scale, substrate.diffusivity(inside), relaxivity)
        return Need(Medium(inside), alone, sheath), scaling
    outer = substrate.diffusivity(False)
    speed = (substrate.diffusivity(True) / outer) ** 0.5
    medium = Medium(inside, substrate.permeability_um_ms * scale / outer, speed)
    rates = map(substrate.relaxation_rate, BOTH)
    return Need(medium, alone, sheath), Scaling(scale, outer, relaxivity, *rates)


def stream_of(seed: int, outline: Parameters, inside: bool) -> tuple[int, int]:
    """The random stream of a shape. A file's name or bytes do not enter: a copy of it that was
    saved another way gives the same walk."""
    shape = {key: value for key, value in outline.items() if key != "file"}
    digest = sha256(json.dumps([seed, shape, inside], sort_keys=True).encode()).digest()
    return int.from_bytes(digest[:4]), int.from_bytes(digest[4:8])


def intra_fraction(substrate: Substrate, morphometry: Morphometry) -> float:
    return share(substrate.inner_fraction(morphometry), substrate.sheath, True)


@dataclass(frozen=True)
class Signals:
    """Entries' signals. The first three are entry × compartment (intra, extra) × measurement."""

    shares: np.ndarray
    own: np.ndarray  # NaN where there is no such compartment
    errors: np.ndarray
    walkers: np.ndarray
    paths: np.ndarray
    time_steps: np.ndarray
    lost: np.ndarray

    @property
    def signal(self) -> np.ndarray:
        return (self.shares * np.nan_to_num(self.own)).sum(axis=1)

    @property
    def standard_error(self) -> np.ndarray:
        return np.linalg.norm(self.shares * self.errors, axis=1)


def combine(
    substrates: list[Substrate], fractions: np.ndarray, parts: np.ndarray, protocol: Protocol
) -> Signals:
    """`parts` is entry × compartment, of `result_type`, with NaN signals where there is none."""
    # Walkers that change sides have met both T2s on their way.
    rates = [[0.0 if s.permeable else s.relaxation_rate(side) for side in BOTH] for s in substrates]
    decay = np.exp(-np.multiply.outer(np.array(rates), protocol.transverse_ms))
    return Signals(
        np.stack([fractions, 1 - fractions], axis=1)[..., None],
        parts["signal"] * decay,
        parts["error"] * decay,
        parts["walkers"].sum(axis=1),
        parts["paths"].sum(axis=1),
        parts["time_steps"].max(axis=1),
        parts["lost"].sum(axis=1),
    )
