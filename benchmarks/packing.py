"""Time and peak memory of random packs, each in a process of its own."""

import resource
import sys
import time
from multiprocessing import get_context

import numpy as np

from spinprint.substrates.packing import neighbours, random_pack

SHAPE, SCALE_UM = 16.275, 0.0286  # Rensonnet et al.
CASES = [
    (2, 0.65, 100_000),
    (2, 0.65, 300_000),
    (2, 0.65, 1_000_000),
    (2, 0.80, 100_000),
    (2, 0.80, 1_000_000),
    (3, 0.60, 100_000),
]


def measure(dim: int, fraction: float, count: int) -> str:
    start = time.perf_counter()
    pack = random_pack(SHAPE, SCALE_UM, fraction, count, dim, np.random.default_rng(0))
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mb = peak / (1e6 if sys.platform == "darwin" else 1e3)
    gap_um = neighbours(pack, 0.1)[2].min()
    return (
        f"{'cylinders' if dim == 2 else 'spheres':9} {count:9,} {pack.fraction:8.2f} "
        f"{seconds:7.1f} {1e6 * seconds / count:7.1f} {peak_mb:7.0f} {gap_um:12.4f}"
    )


if __name__ == "__main__":
    print("bodies        count fraction seconds µs each peak MB least gap µm")
    for case in CASES:
        with get_context("spawn").Pool(1) as pool:
            print(pool.apply(measure, case), flush=True)
