"""A bundle as it is stored and walked: closed chains of overlapping spheres."""

from dataclasses import dataclass
from functools import cached_property
from math import pi

import numpy as np

from spinprint.substrates.bundles.fibres import Loops, lengths_of, nearest_image


@dataclass(frozen=True, eq=False)
class Chains:
    """Each sphere is linked to the next of its fibre, and the last to the first."""

    centres: np.ndarray
    radii: np.ndarray
    loops: Loops
    axes: np.ndarray  # by fibre: its population's
    box: float

    @cached_property
    def links(self) -> np.ndarray:
        return nearest_image(self.centres[self.loops.next] - self.centres, self.box)

    @cached_property
    def lengths(self) -> np.ndarray:
        return lengths_of(self.links)

    @cached_property
    def _slices(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Along a link, each of its two spheres forms the wall up to the plane in which they meet.
        These are each one's radius, and that plane's distance from its centre."""
        first, second = self.radii, self.radii[self.loops.next]
        height = (self.lengths + (first**2 - second**2) / self.lengths) / 2
        return [(first, height), (second, self.lengths - height)]

    @cached_property
    def volumes(self) -> np.ndarray:
        first, second = (pi * h * (r * r - h * h / 3) for r, h in self._slices)
        return first + second

    @property
    def area(self) -> float:
        return float(sum(2 * pi * np.sum(r * h) for r, h in self._slices))

    @property
    def fraction(self) -> float:
        return float(self.volumes.sum()) / self.box**3

    def cos2(self, axes: np.ndarray) -> float:
        """⟨cos²⟩, by volume, of the angle between each link and its fibre's row of `axes`."""
        cosines = np.einsum("sk,sk->s", self.links, axes[self.loops.owner]) / self.lengths
        return float(np.average(cosines**2, weights=self.volumes))

    @cached_property
    def spans(self) -> np.ndarray:
        """From a point of each fibre to that point's image, once along it."""
        return self.loops.sums(self.links)

    @property
    def tortuosity(self) -> float:
        """A fibre's length over its span, averaged by volume."""
        ratios = self.loops.sums(self.lengths) / lengths_of(self.spans)
        return float(np.average(ratios, weights=self.loops.sums(self.volumes)))

    @property
    def sharpest_bend(self) -> float:
        """The largest curvature, times the radius there."""
        units, after = self.links / self.lengths[:, None], self.loops.next
        curvature = 2 * lengths_of(units[after] - units) / (self.lengths + self.lengths[after])
        return float(np.max(curvature * self.radii[after]))
