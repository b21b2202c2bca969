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

    def own(self, wanted: list[np.ndarray]) -> np.ndarray | None:
        """The distinct ones, if they are no more than nodes would be. The outermost come first."""
        given = np.concatenate(wanted)
        own = np.unique(self.folded(given[~np.isnan(given)]))
        if len(own) > self.fewest + self.stride:
            return None
        if len(own) < 2:
            return own if len(own) else np.zeros(1)
        other = abs(np.sin((self.rotations / 2 or 1) * (own - own[0]))).argmax()
        return np.array([own[0], own[other], *np.delete(own, [0, other])])

    def weights(self, nodes: np.ndarray, wanted: np.ndarray, exact: bool = False) -> np.ndarray:
        """Node × wanted. If `exact`, each that is wanted is a node. Else a pack has an odd count."""
        folded = self.folded(np.nan_to_num(wanted))
        if exact:
            return np.eye(len(nodes))[:, abs(folded[:, None] - nodes).argmin(axis=1)]
        return np.linalg.solve(self._waves(len(nodes), nodes), self._waves(len(nodes), folded))

    def _waves(self, count: int, angles: np.ndarray) -> np.ndarray:
        rank = np.arange(count)[:, None]
        if self.rotations:
            return np.cos(rank * self.rotations * angles)
        return np.cos((rank + 1) // 2 * 2 * angles - rank % 2 * pi / 2)
