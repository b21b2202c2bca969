"""What a bundle should be."""

from dataclasses import dataclass
from math import cos, pi, radians, sin

import numpy as np

from spinprint.substrates.packing.gamma import skin_at

# The distance between a chain's spheres, in their radii. The ripple of its wall slows diffusion
# along it by about the cube of this.
SPACING = 0.5
THINNEST = 0.1  # radius, in mean radii. A chain's spheres grow in number as 1/radius.


@dataclass(frozen=True)
class Request:
    """Lengths are in mean radii, but for the beads' wavelength, which is in each fibre's own."""

    shape: float
    fraction: float
    odi: float
    box: float
    beading: float = 0.0
    wavelength: float = 8.0
    crossing_deg: float = 0.0

    @property
    def axes(self) -> list[np.ndarray]:
        """Of the populations."""
        angles = [0, radians(self.crossing_deg)] if self.crossing_deg else [0]
        return [np.array([sin(angle), 0, cos(angle)]) for angle in angles]

    @property
    def length(self) -> float:
        """Of all fibres together."""
        area = pi * (1 + 1 / self.shape) * (1 + self.beading**2 / 2)
        return self.fraction * self.box**3 / area

    @property
    def passes(self) -> float:
        """How many fibres of one population a section of the box would cut, were they parallel."""
        return self.length / len(self.axes) / self.box

    @property
    def skin(self) -> float:
        """The share of its radius that a sphere keeps clear among parallel fibres. The gaps are
        then those of `gamma`, whose cylinders are as thick as a chain is on average."""
        return (1 + skin_at(self.fraction, 2)) * (1 - SPACING**2 / 24) - 1

    @property
    def spheres(self) -> int:
        """Roughly."""
        # The mean of 1/radius is shape/(shape − 1), until the thinnest radius bounds it.
        inverse = 1 + 1 / max(self.shape - 0.6, 0.3)
        return round(self.length * inverse / SPACING / (1 - self.beading**2) ** 0.5)
