"""One astrocyte-like cell, as a mesh of any face count and as a mask of any voxel size."""

from collections.abc import Sequence

import numpy as np

from spinprint.substrates.cells import MAX_FACES, Surface, Voxels
from spinprint.substrates.cells.tubes import Tubes, distance_blocks, tube_surface

SOMA_UM = 4.0
BRANCH_RADII_UM = (1.2, 0.85, 0.6, 0.4)  # from the soma to the tips
PROCESSES = 9


def branched_tubes() -> Tubes:
    rng = np.random.default_rng(0)
    ends, radii = [np.zeros((2, 3))], [(SOMA_UM, SOMA_UM)]

    def grow(point: np.ndarray, heading: np.ndarray, level: int) -> None:
        taper = np.linspace(*BRANCH_RADII_UM[level : level + 2], 5)
        for step in range(4):
            heading = heading / np.linalg.norm(heading)
            ends.append(np.array([point, point + 2.3 * heading]))
            radii.append(tuple(taper[step : step + 2]))
            point, heading = ends[-1][1], heading + 0.2 * rng.normal(size=3)
        if level + 2 < len(BRANCH_RADII_UM):
            sideways = np.cross(heading, rng.normal(size=3))
            for sign in (1, -1):
                grow(point, heading + sign * 0.6 * sideways / np.linalg.norm(sideways), level + 1)

    for n in range(PROCESSES):  # spread over the soma by the golden angle
        z, azimuth = 1 - (2 * n + 1) / PROCESSES, 2.4 * n
        across = np.sqrt(1 - z**2)
        heading = np.array([across * np.cos(azimuth), across * np.sin(azimuth), z])
        grow(2 * heading, heading, 0)
    return Tubes(np.array(ends), np.array(radii))


def branched_cell(faces: int) -> Surface:
    """The cell with about this many faces."""
    tubes, trial_um = branched_tubes(), 0.3
    found = len(tube_surface(tubes, trial_um).faces)
    return tube_surface(tubes, trial_um * np.sqrt(found / min(faces, 0.99 * MAX_FACES)))


def branched_mask(voxel_um: float | Sequence[float]) -> Voxels:
    """The cell in cubic voxels, with an empty border."""
    (side_um,) = set(np.ravel(voxel_um).tolist())
    tubes = branched_tubes()
    ends = (tubes.ends_um - tubes.ends_um.min(axis=(0, 1)) + 1) / side_um + 1
    inside = np.zeros((ends.max(axis=(0, 1)) + 1 / side_um + 2).astype(int)[::-1], bool).T
    for corner, distance, _ in distance_blocks(ends, tubes.radii_um / side_um):
        inside[tuple((np.argwhere(distance < 0) + corner).T)] = True
    return Voxels.from_array(inside, [side_um] * 3)


if __name__ == "__main__":
    print("form                    volume µm³  area µm²")
    for count in (50_000, 500_000):
        mesh = branched_cell(count)
        print(f"{f'{len(mesh.faces):,} faces':23} {mesh.volume_um3:10.1f} {mesh.area_um2:9.1f}")
    mask = branched_mask(0.15)
    name = "{} × {} × {} voxels".format(*mask.shape)
    print(f"{name:23} {mask.volume_um3:10.1f} {mask.area_um2():9.1f}")
