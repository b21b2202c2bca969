"""Directions across the axis at which a cell is solved, and the interpolation between them."""

from dataclasses import dataclass
from math import pi

import numpy as np


@dataclass(frozen=True)
class Azimuths:
    """A pack's signal is a Fourier series in twice the azimuth. A lattice's is a polynomial in the
    cosine of rotations × azimuth."""

    rotations: int  # as in `Cell`

    @property
    def fewest(self) -> int:
        """From which others are predicted."""
        return 2 if self.rotations else 3

    @property
    def stride(self) -> int:
        """Nodes that one more harmonic takes."""
        return 1 if self.rotations else 2

    def nodes(self, wanted: np.ndarray, most: int) -> np.ndarray:
        """The distinct ones in Leja's order: each is where those before it interpolate worst."""
        left = np.unique(self._folded(wanted[~np.isnan(wanted)]))
        nodes: list[float] = []
        distance = np.zeros(len(left))
        while len(left) and len(nodes) < most:
            nodes.append(left[distance.argmax()])
            apart = abs(self._apart(left, nodes[-1]))
            kept = apart > 1e-8
            left, distance = left[kept], distance[kept] + np.log(apart[kept])
        return np.array(nodes or [0.0])

    def weights(self, nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Lagrange's: node × wanted. A pack's nodes are odd in number, or all that are wanted."""
        wanted = self._folded(np.nan_to_num(wanted, nan=nodes[0]))
        weights = np.ones((len(nodes), len(wanted)))
        for at, node in enumerate(nodes):
            others = np.arange(len(nodes)) != at
            weights[others] *= self._apart(wanted, node) / self._apart(nodes[others, None], node)
        return weights

    def _apart(self, azimuths: np.ndarray, node: float) -> np.ndarray:
        if not self.rotations:
            return np.sin(azimuths - node)
        return np.cos(self.rotations * azimuths) - np.cos(self.rotations * node)

    def _folded(self, azimuths: np.ndarray) -> np.ndarray:
        """The least azimuths with the same signals."""
        if not self.rotations:
            return ((azimuths + 1e-7) % pi - 1e-7).round(9)
        period = 2 * pi / self.rotations
        return abs((azimuths + period / 2) % period - period / 2).round(9)
