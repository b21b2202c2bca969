"""The three kinds of computation, as plain descriptions that any process can carry out."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from spinprint.hybrid import Need, Simulation, stream_of
from spinprint.protocols import Protocol
from spinprint.solvers.walk.accuracy import Target, Walk, result_type
from spinprint.solvers.walk.domains import domain_of
from spinprint.solvers.walk.launch import Device
from spinprint.solvers.walk.progress import Progress
from spinprint.solvers.walk.readout import Readout, Scaling
from spinprint.substrates.base import Morphometry, Parameters, Substrate
from spinprint.substrates.kinds import substrate_of


def describe(parameters: Parameters) -> str:
    """A shape in a few words, for progress and errors."""
    shown = {k: f"{v:g}" if isinstance(v, float) else v for k, v in parameters.items()}
    return " ".join([shown.pop("kind"), *(f"{k}={v}" for k, v in shown.items() if k != "periodic")])


@dataclass(frozen=True, eq=False)
class Exact:
    """A batch of pores to solve by MCF. If they have a stored geometry, it is the same one."""

    pores: list[Parameters]
    protocol: Protocol

    @cached_property
    def substrate(self) -> Substrate:
        return substrate_of(self.pores[0])

    def run(self, built: Any) -> np.ndarray:
        results = np.zeros(len(self.pores), result_type(len(self.protocol)))
        for row, pore in enumerate(self.pores):
            results["signal"][row] = substrate_of(pore).exact(built, self.protocol)
        return results


@dataclass(frozen=True, eq=False)
class Walked:
    """One compartment of one shape, read at several scales and diffusivities."""

    substrate: Substrate  # any entry of that shape
    need: Need
    scalings: list[Scaling]
    protocol: Protocol
    measured: int  # the protocol's own rows; any further ones are for turning
    settings: Simulation
    seed: int

    @property
    def label(self) -> str:
        side = "inside" if self.need.medium.inside else "outside"
        return f"{describe(self.substrate.unit_geometry())}, {side}"

    def target(self, morphometry: Morphometry) -> Target:
        return self.need.target(self.settings, self.substrate.inner_fraction(morphometry))

    def groups(self) -> list[list[Scaling]]:
        """One walk serves all readings, unless each must have exactly `time_steps`."""
        if not self.settings.time_steps:
            return [self.scalings]
        return [list(g) for _, g in groupby(self.scalings, lambda r: (r.pace, r.lossy))]

    def walks(self, built: Any, morphometry: Morphometry, device: Device) -> list[Walk]:
        medium = self.need.medium
        domain = domain_of(self.substrate.region(built, medium.inside))
        stream = stream_of(self.seed, self.substrate.unit_geometry(), medium.inside)
        target = self.target(morphometry)
        repeated = device.prefers_long_paths and target.repeats(len(domain.images))
        readouts = (Readout(domain, medium, g, self.protocol, repeated) for g in self.groups())
        shared = (self.measured, target, stream, device, Progress(self.label))
        return [Walk(readout, *shared) for readout in readouts]

    def run(self, built: Any, morphometry: Morphometry, device: Device) -> np.ndarray:
        walks = self.walks(built, morphometry, device)
        return np.concatenate([walks.pop(0).run() for _ in range(len(walks))])
