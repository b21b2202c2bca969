"""A bundle's fibres, which are unions of spheres with smoother walls than most."""

import numpy as np

from spinprint.solvers.walk import _core
from spinprint.solvers.walk.domains.spheres import SphereDomain
from spinprint.substrates import regions

# An edge with water over an angle α about it leaves a bias in ℓ^(2π/α), and a smooth wall one in
# ℓ². Spheres half a radius apart meet at 209° on the inside, and at 151° on the outside.
INSIDE_ORDER, OUTSIDE_ORDER = 1.7, 2.0
# Walkers between dense fibres are always near a wall, so finer cells save many tests of spheres.
CELLS_A_SPHERE, CELLS_THAT_PAY = 64, 8e6


class BundleDomain(SphereDomain):
    kernel_name = "Fibres"
    half_width = 0.75

    def __init__(self, region: regions.Bundled) -> None:
        order = INSIDE_ORDER if True in region.sides else OUTSIDE_ORDER
        cells = min(CELLS_A_SPHERE * len(region.spheres.cells), CELLS_THAT_PAY)
        super().__init__(region, order, cells)

    def _outside(self, size: list[float], cells: list[int]) -> dict[str, np.ndarray]:
        centres, radii = self._centres, self._spheres.outer_um[self._which]
        return {
            "bricks": _core.index_fibres(centres, radii, size, cells, self.half_width),
            "words": np.column_stack([centres, radii**2]).astype(np.float32),
        }
