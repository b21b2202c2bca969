"""A bundle's fibres, which are unions of spheres with smoother walls than most."""

from spinprint.solvers.walk.domains.spheres import SphereDomain
from spinprint.substrates import regions

# An edge with water over an angle α about it leaves a bias in ℓ^(2π/α), and a smooth wall one in
# ℓ². Spheres half a radius apart meet at 209° on the inside, and at 151° on the outside.
INSIDE_ORDER, OUTSIDE_ORDER = 1.7, 2.0
# Walkers between dense fibres are always near a wall, so finer cells save many tests of spheres.
CELLS_A_SPHERE, CELLS_THAT_PAY = 24, 2e6


def bundled(region: regions.Bundled) -> SphereDomain:
    order = INSIDE_ORDER if True in region.sides else OUTSIDE_ORDER
    cells = min(CELLS_A_SPHERE * len(region.spheres.cells), CELLS_THAT_PAY)
    return SphereDomain(region, order, cells)
