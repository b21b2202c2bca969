"""Packs of cylinders or spheres, behind a grid: a step costs the same however many they are."""

import numpy as np

from spinprint.solvers.walk import _core
from spinprint.solvers.walk.domains.base import Domain
from spinprint.solvers.walk.steps import Throats, Walls
from spinprint.substrates import regions
from spinprint.substrates.packing import Pack, neighbours

# By dimension: a cell's side in mean radii where memory allows, and the most cells.
CELL_RADII = {2: 0.25, 3: 0.35}
MOST_CELLS = {2: 10e6, 3: 4e6}
# Throats of a pack this large stand for those of a larger one.
MOST_THROATS = 50_000


def _throats(pack: Pack) -> Throats:
    """The narrowest two gaps a cylinder: as many as a square lattice has."""
    count, within = len(pack.radii_um), 0.1 * float(np.median(pack.radii_um))
    while len((pairs := neighbours(pack, within))[2]) < 2 * count:
        within *= 2
    i, j, gap = pairs
    keep = np.argsort(gap, kind="stable")[: 2 * count : 2 * count // MOST_THROATS + 1]
    a, b = pack.radii_um[i[keep]], pack.radii_um[j[keep]]
    return Throats(2 * a * b / (a + b), gap[keep].clip(0))


def packed(region: regions.Packed, cell_radii: float | None = None) -> Domain:
    pack = region.pack
    count, dim = pack.centres_um.shape
    radius, spacing = float(pack.radii_um.mean()), pack.box_um / count ** (1 / dim)
    side = (cell_radii or CELL_RADII[dim]) * max(radius, 0.3 * spacing)
    cells = pack.box_um / side
    if cell_radii is None:
        cells = min(cells, MOST_CELLS[dim] ** (1 / dim))
    cells = 4 * max(2, round(cells / 4))
    side = pack.box_um / cells
    sight = min(0.6 * spacing, 0.4 * pack.box_um)
    margin = min(0.3 * radius, 0.1 * pack.box_um)
    records = _core.index_pack(pack.centres_um, pack.radii_um, pack.box_um, cells, sight, margin)
    # Three times volume over area for spheres, twice for cylinders: their radius, were all equal.
    sauter = float(np.sum(pack.radii_um**dim) / np.sum(pack.radii_um ** (dim - 1)))
    return Domain(
        {2: "Discs", 3: "Balls"}[dim],
        dim,
        Walls(sauter, pack.fraction, throats=_throats(pack) if dim == 2 else None),
        {"records": records},
        size=(side,) * 3,
        cells=(cells,) * 3,
        slack=1e-3 * max(radius, side),
    )
