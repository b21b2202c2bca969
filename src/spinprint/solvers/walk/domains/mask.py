"""A voxel mask, at about one byte a voxel."""

from functools import cache
from math import prod

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.solvers.walk.domains.base import Domain
from spinprint.solvers.walk.steps import Walls
from spinprint.substrates import regions

BRICK = 4
MOST_CLEARANCE = 60
# Voxels are counted in runs of this many bytes, to find the n-th without a list of them all.
RUN = 32


def _cropped(bits: np.ndarray) -> np.ndarray:
    """With one empty layer, which the periodic grid makes the wall on both sides."""
    planes = np.flatnonzero(bits.any(axis=(1, 2)))
    shadow = np.bitwise_or.reduce(bits, axis=0)
    rows, columns = np.flatnonzero(shadow.any(axis=1)), np.flatnonzero(shadow.any(axis=0))
    window = tuple(slice(used[0], used[-1] + 1) for used in (planes, rows, columns))
    return np.pad(bits[window], (0, 1))


def _table(shape: tuple[int, ...]) -> np.ndarray:
    """Bytes with three to spare, since the CPU reads each as the start of a word."""
    return np.zeros(prod(shape) + 3, np.uint8)[:-3].reshape(shape)


def _corners(bits: np.ndarray, nx: int) -> np.ndarray:
    """Corner (i, j, k) has voxel (i − 1 + x, j − 1 + y, k − 1 + z) in bit x + 2y + 4z.

    They come brick by brick: z, y and x of the brick, then of the corner in it.
    """
    nz, ny = bits.shape[:2]
    bz, by, bx = (n // BRICK + 1 for n in (nz, ny, nx))
    if bz * by * bx * BRICK**3 >= 2**32:
        raise InputError(f"a mask of {nx} × {ny} × {nz} voxels is too large for one so thin")

    def squares(z: int) -> np.ndarray:
        plane = np.unpackbits(bits[z % nz], axis=1, count=nx, bitorder="little")
        plane = np.pad(plane, [(1, BRICK * by - ny), (1, BRICK * bx - nx)], mode="wrap")
        pairs = plane[:, :-1] + 2 * plane[:, 1:]
        return pairs[:-1] + 4 * pairs[1:]

    corners = _table((bz, by, bx, BRICK, BRICK, BRICK))
    rows, below = corners.view(np.uint32)[..., 0], squares(-1)  # a brick's row moves as one word
    for z in range(BRICK * bz):
        above = squares(z)
        plane = (below + 16 * above).view(np.uint32).reshape(by, BRICK, bx)
        rows[z // BRICK, :, :, z % BRICK], below = plane.swapaxes(1, 2), above
    return corners


def _clearances(corners: np.ndarray) -> np.ndarray:
    from scipy.ndimage import distance_transform_cdt

    words = corners.reshape(*corners.shape[:3], -1).view(np.uint64)
    uniform = np.array([~layer.any(axis=2) | ~(~layer).any(axis=2) for layer in words])
    for axis in range(3):  # so that no clearance reaches round the period
        uniform.swapaxes(0, axis)[[0, -1]] = False
    bricks = distance_transform_cdt(uniform)
    bricks.clip(1, MOST_CLEARANCE // BRICK + 1, out=bricks)
    return np.multiply(BRICK, bricks - 1, out=_table(bricks.shape), casting="unsafe")


class MaskDomain(Domain):
    def __init__(self, region: regions.Masked) -> None:
        voxels = region.voxels
        self._bits = voxels.bits if region.periodic else _cropped(voxels.bits)
        nx = voxels.shape[0] if region.periodic else 8 * self._bits.shape[2] - 7
        cells, size = (nx, *self._bits.shape[1::-1]), tuple(voxels.voxel_um)
        volume, area = voxels.volume_um3, voxels.area_um2(region.periodic)
        fraction = volume / float(np.prod(cells) * np.prod(size))
        # A staircase's corners make the bias fall as ℓ^(4/3), not ℓ².
        walls = Walls(2 * volume / area, fraction, pilot_order=4 / 3)
        corners = _corners(self._bits, nx)
        arrays = {"voxels": corners, "clearances": _clearances(corners)}
        shape = (0.998 * min(size), 0, 0, 0)
        super().__init__("Mask", 3, walls, arrays, size, cells, shape, holds_inside=True)
        self._runs = cache(self._count_runs)

    def _count_runs(self, inside: bool) -> tuple[np.ndarray, np.ndarray]:
        """One side's bits, and how many are set before each run."""
        row = np.packbits(np.arange(8 * self._bits.shape[2]) < self.cells[0], bitorder="little")
        bits = (self._bits if inside else self._bits ^ row).reshape(-1)
        slabs = np.split(bits, range(RUN * 2**16, len(bits), RUN * 2**16))
        counts = [
            np.add.reduceat(np.bitwise_count(s), np.arange(0, len(s), RUN), dtype=np.int32)
            for s in slabs
        ]
        return bits, np.cumsum(np.concatenate([[0], *counts]))

    def starts(self, rng: np.random.Generator, count: int, inside: bool) -> np.ndarray:
        bits, before = self._runs(inside)
        nth = np.sort(rng.integers(before[-1], size=count))  # neighbours then share lanes
        run = np.searchsorted(before, nth, side="right") - 1
        runs = bits.take(run[:, None] * RUN + np.arange(RUN), mode="clip")
        seen = np.cumsum(np.unpackbits(runs, axis=1, bitorder="little"), axis=1, dtype=np.int16)
        bit = 8 * RUN * run + np.argmax(
            seen > (nth - before[run]).astype(np.int16)[:, None], axis=1
        )
        z, y, x = np.unravel_index(bit, (*self._bits.shape[:2], 8 * self._bits.shape[2]))
        return (np.stack([x, y, z], axis=1) + rng.uniform(1e-5, 1 - 1e-5, (count, 3))) * self.size

    def escaped(self, ends: np.ndarray, inside: bool) -> np.ndarray:
        x, y, z = (np.floor(ends / self.size).astype(np.int64) % self.cells).T
        return (self._bits[z, y, x // 8] >> (x % 8) & 1) != inside
