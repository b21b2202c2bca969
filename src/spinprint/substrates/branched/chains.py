"""Cells as chains of overlapping spheres, which walkers can take by the hundred."""

import numpy as np

from spinprint.substrates.cells.spheres import Spheres
from spinprint.substrates.cells.swc import Tracing, to_tubes

# The chain's wall then ripples by 0.7 % of its radius either way.
SPHERES_PER_RADIUS = 3


def _chain(tracing: Tracing) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of one cell's spheres."""
    tubes = to_tubes(tracing)
    lengths, radii = tubes.lengths_um, tubes.radii_um
    counts = np.ceil(SPHERES_PER_RADIUS * lengths / radii.min(axis=1)).astype(int)
    tube = np.repeat(np.arange(len(counts)), counts)
    # A tube runs from a point to its parent, whose own tube has the sphere at that end.
    along = (np.arange(len(tube)) - (np.cumsum(counts) - counts)[tube]) / counts[tube]
    centres = tubes.ends_um[tube, 0] + along[:, None] * np.diff(tubes.ends_um, axis=1)[tube, 0]
    sizes = radii[tube, 0] + along * (radii[tube, 1] - radii[tube, 0])
    # Spheres of radius ρ, a distance s apart, have the mean cross-section π(ρ² − s²/12).
    sizes = np.sqrt(sizes**2 + (lengths[tube] / counts[tube]) ** 2 / 12)
    root, root_um = tracing.points_um[0], tracing.radii_um[0]
    seen = np.linalg.norm(centres - root, axis=1) + sizes > root_um
    return np.vstack([root, centres[seen]]), np.append(root_um, sizes[seen])


def sphere_chains(tracings: list[Tracing]) -> Spheres:
    """The cells share one place. Each keeps its own wall, so they do not meet."""
    chains = [_chain(tracing) for tracing in tracings]
    centres, radii = map(np.concatenate, zip(*chains, strict=True))
    cells = np.repeat(np.arange(len(chains), dtype=np.int32), [len(r) for _, r in chains])
    room = 2 * radii[:, None]
    low, high = (centres - room).min(axis=0), (centres + room).max(axis=0)
    return Spheres(centres - low, radii, radii, cells, high - low, "wall", boxed=False)
