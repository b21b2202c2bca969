"""A voxel mask, at one byte a voxel."""

import numpy as np

from spinprint.substrates import regions
from spinprint.walk import _core
from spinprint.walk.domains.base import Domain
from spinprint.walk.steps import Walls

INSIDE = 128
# Voxels are counted in runs of this many, to find the n-th without a list of them all.
RUN = 256


def _cropped(bits: np.ndarray) -> np.ndarray:
    planes = np.flatnonzero(bits.any(axis=(1, 2)))
    shadow = np.bitwise_or.reduce(bits, axis=0)
    rows, columns = np.flatnonzero(shadow.any(axis=1)), np.flatnonzero(shadow.any(axis=0))
    return bits[tuple(slice(used[0], used[-1] + 1) for used in (planes, rows, columns))]


class MaskDomain(Domain):
    def __init__(self, region: regions.Masked) -> None:
        voxels, bits = region.voxels, region.voxels.bits
        cells = tuple(voxels.shape)
        if not region.periodic:
            # The grid is periodic all the same: one empty layer is the wall on both sides.
            bits = _cropped(bits)
            cells = (8 * bits.shape[2] + 1, bits.shape[1] + 1, bits.shape[0] + 1)
        self.codes = _core.index_mask(np.ascontiguousarray(bits), *cells)
        self._before = np.concatenate([[0], np.cumsum(self._counts())])
        volume = voxels.volume_um3
        box = float(np.prod(cells) * np.prod(voxels.voxel_um))
        area = voxels.area_um2(region.periodic)
        # A staircase's corners make the bias fall as ℓ^(4/3), not ℓ².
        walls = Walls(2 * volume / area, volume / box, pilot_order=4 / 3) if area else Walls()
        size = tuple(voxels.voxel_um)
        super().__init__("Mask", 3, walls, {"voxels": self.codes}, size, cells, holds_inside=True)

    def _counts(self) -> np.ndarray:
        slabs = (self.codes[at : at + RUN * 2**14] for at in range(0, len(self.codes), RUN * 2**14))
        runs = (np.pad(slab >> 7, (0, -len(slab) % RUN)).reshape(-1, RUN) for slab in slabs)
        return np.concatenate([run.sum(axis=1, dtype=np.uint16) for run in runs]).astype(np.int32)

    def starts(self, rng: np.random.Generator, count: int, inside: bool) -> np.ndarray:
        total, before = len(self.codes), self._before
        if inside:
            nth = rng.integers(before[-1], size=count)
            run = np.searchsorted(before, nth, side="right") - 1
            skip = nth - before[run]
        else:
            nth = rng.integers(total - before[-1], size=count)
            run = np.zeros(count, np.int64)
            for bit in reversed(range(len(before).bit_length())):
                ahead = np.minimum(run + (1 << bit), len(before) - 2)
                run = np.where(ahead * RUN - before[ahead] <= nth, ahead, run)
            skip = nth - (run * RUN - before[run])
        codes = self.codes.take(run[:, None] * RUN + np.arange(RUN), mode="clip")
        wanted = np.cumsum((codes >= INSIDE) == inside, axis=1, dtype=np.int16)
        index = run * RUN + np.argmax(wanted > skip[:, None].astype(np.int16), axis=1)
        voxel = np.stack(np.unravel_index(index, self.cells[::-1])[::-1], axis=1)
        return (voxel + rng.uniform(1e-6, 1 - 1e-6, (count, 3))) * self.size

    def escaped(self, ends: np.ndarray, inside: bool) -> np.ndarray:
        # A walker that rests on a face belongs to the voxels on both sides of it.
        held = np.zeros(len(ends), bool)
        for nudge in np.ndindex(2, 2, 2):
            voxel = np.floor(ends / self.size + 1e-4 * (2 * np.array(nudge) - 1)).astype(np.int64)
            index = np.ravel_multi_index(tuple(voxel.T[::-1]), self.cells[::-1], mode="wrap")
            held |= (self.codes[index] >= INSIDE) == inside
            if held.all():
                break
        return ~held
