"""Two bundles of equal cylinders that cross in alternate layers."""

from dataclasses import replace
from math import cos, radians, sin
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from spinprint.protocols import Protocol
from spinprint.solvers import mcf
from spinprint.substrates.base import Parameters
from spinprint.substrates.lattices import EqualCylinders
from spinprint.substrates.regions import Layers, Region


class Crossing(EqualCylinders):
    """The second bundle runs along (sin θ, 0, cos θ)."""

    kind = "crossing"
    geometry_keys = ("fraction", "angle_deg")

    angle_deg: Annotated[float, Field(ge=-360, le=360)]

    def region(self, built: Any, inside: bool) -> Region:
        return Layers(self.spacing, radians(self.angle_deg))

    def pore(self) -> Parameters:
        # The inside is the same at every fraction.
        return self.parameters(("radius_um", "angle_deg")) | {"fraction": 0.5} | self._inner_water()

    def exact(self, built: Any, protocol: Protocol) -> np.ndarray:
        c, s = cos(radians(self.angle_deg)), sin(radians(self.angle_deg))
        turn = np.array([[c, 0, s], [0, 1, 0], [-s, 0, c]])
        seen = (protocol, replace(protocol, q_rad_um=protocol.q_rad_um @ turn))
        return np.mean([mcf.cylinder(self.radius_um, None, *self._water(p)) for p in seen], axis=0)
