"""One use of a cell: its scale, and the water in it."""

from itertools import groupby
from math import floor, inf, log
from typing import NamedTuple

import numpy as np

# Waters share a mesh and a basis if their scales, and their walls' rates, are within these factors.
SCALES, WALLS = 32, 8


class Water(NamedTuple):
    """The last three matter only where walls are permeable. Elsewhere the inside is not
    solved, and T2 is a plain factor."""

    scale_um: float  # the cell's unit of length
    diffusivity_um2_ms: float
    relaxivity_um_ms: float = 0.0
    permeability_um_ms: float = 0.0
    inner_ratio: float = 1.0  # D inside / D outside
    extra_rate_ms: float = 0.0  # 1/T2
    intra_rate_ms: float = 0.0

    @property
    def pace(self) -> float:
        """The cell's time per ms."""
        return self.diffusivity_um2_ms / self.scale_um**2

    @property
    def walls(self) -> tuple[float, float]:
        """Relaxivity and permeability, in the cell's units."""
        speed = self.diffusivity_um2_ms / self.scale_um
        return self.relaxivity_um_ms / speed, self.permeability_um_ms / speed

    @property
    def losses(self) -> np.ndarray:
        """Outside and inside, in the cell's units: the factors of kx² + ky², of kz², and of 1 while
        the magnetisation is transverse. What both sides share of the last two is left out."""
        ratio, gap = self.inner_ratio, (self.intra_rate_ms - self.extra_rate_ms) / self.pace
        return np.array([[1, 1 - ratio, -gap], [ratio, ratio - 1, gap]]).clip(min=0)

    @property
    def fastest_um2_ms(self) -> float:
        return self.diffusivity_um2_ms * max(self.inner_ratio, 1)

    @property
    def slowest_um2_ms(self) -> float:
        return self.diffusivity_um2_ms * min(self.inner_ratio, 1)

    @property
    def rate_gap_ms(self) -> float:
        return abs(self.intra_rate_ms - self.extra_rate_ms)

    @property
    def lossy(self) -> bool:
        """Whether the signal depends on more than the gradient's own times."""
        return self.relaxivity_um_ms > 0 or self.rate_gap_ms > 0


def bands(waters: list[Water]) -> list[list[Water]]:
    """Waters that are solved together, from the smallest scale."""

    def kind(water: Water) -> tuple[float, ...]:
        return water.inner_ratio, *(floor(log(r, WALLS)) if r else -inf for r in water.walls)

    found: list[list[Water]] = []
    for _, alike in groupby(sorted(waters, key=lambda w: (kind(w), w.scale_um, -w.pace, w)), kind):
        limit = 0.0
        for water in alike:
            if water.scale_um > limit:
                found.append([])
                limit = SCALES * water.scale_um
            found[-1].append(water)
    return found


def spread(waters: list[Water], count: int) -> list[Water]:
    """At most `count` of them, in their order, evenly in the logarithm of their pace."""
    if len(waters) <= count:
        return waters
    paces = np.log([water.pace for water in waters])
    wanted = np.linspace(paces.min(), paces.max(), count)[:, None]
    return [waters[at] for at in sorted({*abs(paces - wanted).argmin(axis=1), len(waters) - 1})]
