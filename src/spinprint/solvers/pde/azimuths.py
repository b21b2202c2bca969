"""Directions across the axis at which a cell is solved, and the interpolation between them."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

GOLDEN = (sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Azimuths:
    """Any number of the first nodes are spread evenly, so none is wasted when more are needed."""

    rotations: int  # as in `Cell`

    @property
    def fewest(self) -> int:
        """From which others are predicted."""
        return 2 if self.rotations else 3

    @property
    def stride(self) -> int:
        """Nodes that one more harmonic takes."""
        return 1 if self.rotations else 2

    def nodes(self, count: int) -> np.ndarray:
        if not self.rotations:
            return np.arange(count) * GOLDEN % 1 * pi
        # Leja points in the cosine of rotations × azimuth.
        turns = [0.0, 1.0, 0.5]
        while len(turns) < count:
            half = turns[(len(turns) + 1) // 2] / 2
            turns += [half, 1 - half]
        return np.array(turns[:count]) * pi / self.rotations

    def folded(self, azimuths: np.ndarray) -> np.ndarray:
        """The least azimuths with the same signals."""
        if not self.rotations:
            return ((azimuths + 1e-10) % pi).round(9)
        period = 2 * pi / self.rotations
        return abs((azimuths + period / 2) % period - period / 2).round(9)

    def weights(self, nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Node × wanted. A pack needs an odd number of nodes."""
        return np.linalg.solve(self._waves(len(nodes), nodes), self._waves(len(nodes), wanted))

    def _waves(self, count: int, angles: np.ndarray) -> np.ndarray:
        rank = np.arange(count)[:, None]
        if self.rotations:
            return np.cos(rank * self.rotations * angles)
        return np.cos((rank + 1) // 2 * 2 * angles - rank % 2 * pi / 2)
