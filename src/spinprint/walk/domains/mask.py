"""A voxel mask, at about one byte a voxel."""

from functools import cache
from math import prod

import numpy as np

from spinprint.substrates import regions
from spinprint.walk.domains.base import Domain
from spinprint.walk.steps import Walls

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
    """Corner (i, j, k) has voxel (i − 1 + x, j − 1 + y, k − 1 + z) in bit x + 2y + 4z."""

    def squares(z: int) -> np.ndarray:
        plane = np.unpackbits(bits[z % len(bits)], axis=1, count=nx, bitorder="little")
        plane = np.pad(plane, 1, mode="wrap")
        pairs = plane[:, :-1] + 2 * plane[:, 1:]
        return pairs[:-1] + 4 * pairs[1:]

    corners = _table((len(bits) + 1, bits.shape[1] + 1, nx + 1))
    below = squares(-1)
    for z, plane in enumerate(corners):
        above = squares(z)
        plane[...], below = below + 16 * above, above
    return corners


def _clearances(corners: np.ndarray) -> np.ndarray:
    from scipy.ndimage import distance_transform_cdt

    shape = [-(-n // BRICK) for n in corners.shape]
    uniform = np.zeros(shape, bool)  # the border stays false: no clearance reaches round the period
    for z in range(1, shape[0] - 1):
        slab = corners[
            BRICK * z : BRICK * (z + 1), : BRICK * (shape[1] - 1), : BRICK * (shape[2] - 1)
        ]
        mixed = (slab + np.uint8(1)).max(axis=0)  # 0 and 255 become 1 and 0
        mixed = mixed.reshape(shape[1] - 1, BRICK, mixed.shape[1]).max(axis=1)
        mixed = np.maximum.reduce([mixed[:, i::BRICK] for i in range(BRICK)])
        uniform[z, 1:-1, 1:-1] = mixed[1:, 1:] <= 1
    bricks = distance_transform_cdt(uniform).clip(1, MOST_CLEARANCE // BRICK + 1)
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
