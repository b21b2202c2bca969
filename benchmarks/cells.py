"""Walker-steps a second in a branched cell, leaks over 1e9 steps, and a large mask's memory."""

import resource
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np
import trimesh
from branched_cell import branched_cell, branched_mask
from timing import timed

import spinprint
from spinprint.solvers.walk.cpu import Cpu
from spinprint.substrates.cells import Surface, Voxels

# Nguyen et al.: D = 0.5 µm²/ms, narrow pulses 50 ms apart, and 0.001 to 0.01 ms a step.
CELL = {"file": "given", "diffusivity_um2_ms": 0.5}
NARROW = {
    "shells_s_mm2": [1000],
    "directions": [[1, 0, 0]],
    "small_delta_ms": 0,
    "big_delta_ms": 50,
}
STEPS = (50_000, 5000)


def rates():
    print(f"{'steps/s, one core':28}{'0.055 µm steps':>16}{'0.17 µm steps':>16}{'index, s':>10}")
    cells = {"mask, 0.1 µm voxels": branched_mask(0.1)}
    cells |= {f"mesh, {n:,} faces": branched_cell(n) for n in (50_000, 500_000)}
    for name, cell in cells.items():
        spec = CELL | {"kind": name[:4]}
        runs = [timed(spec, NARROW, steps, 2048, built=cell, repeats=2) for steps in STEPS]
        assert not any(run.lost for run in runs)
        print(
            f"{name:28}" + "".join(f"{run.rate:16.2g}" for run in runs) + f"{runs[0].setup_s:10.1f}"
        )


def leaks():
    """Flat faces on grid planes, slivers and a branched cell, all 10 mm from the origin."""
    branched = branched_cell(50_000)
    meshes = {
        "cube": trimesh.creation.box([4, 4, 4]).subdivide(),
        "slivers": trimesh.creation.cylinder(1, 12, sections=200),
        "branched": trimesh.Trimesh(branched.vertices_um, branched.faces, process=False),
    }
    cells = {k: Surface(m.vertices + 1e4, np.array(m.faces, np.int32)) for k, m in meshes.items()}
    noise = np.random.default_rng(0).random((30, 30, 30)) < 0.5
    for name, cell in (cells | {"voxel noise": Voxels.from_array(noise, (0.3, 0.4, 0.5))}).items():
        spec = CELL | {"kind": "mask" if isinstance(cell, Voxels) else "mesh"}
        run = timed(spec, NARROW, 5000, 200_000, Cpu(), cell, repeats=1)
        print(f"{name}: {run.lost} of 200,000 walkers lost in 1e9 steps", flush=True)


def rejection():
    """The paper's rejection walk in its box, with ten times our steps: more than equal cost."""
    size, steps, walkers = np.array([4.02, 9.02, 14.02]), 200, 200_000
    protocol = NARROW | {"shells_s_mm2": [3000], "directions": [[0, 0, 1]]}
    box = {"kind": "box", "size_um": size, "diffusivity_um2_ms": 0.5}
    exact = spinprint.simulate(box, protocol)["signal"].item()
    cell = Voxels.from_array(np.ones((8, 18, 28), bool), size / (8, 18, 28))
    ours = timed(CELL | {"kind": "mask"}, protocol, steps, 5 * walkers, built=cell, repeats=1)
    rng = np.random.default_rng(0)
    start = at = (rng.random((walkers, 3)) * size).astype(np.float32)
    for _ in range(10 * steps):
        step = rng.standard_normal((walkers, 3), np.float32)
        step *= (6 * 0.5 * 50 / (10 * steps)) ** 0.5 / np.linalg.norm(step, axis=1, keepdims=True)
        at = at + step * ((at + step > 0) & (at + step < size)).all(axis=1, keepdims=True)
    signals = np.cos(np.sqrt(3 / 50) * (at - start)[:, 2])
    print(
        f"error in the box: reflection, {steps} steps, {ours.signal[0] - exact:+.4f} ± "
        f"{ours.error[0]:.4f}; rejection, {10 * steps} steps, {signals.mean() - exact:+.4f} ± "
        f"{signals.std() / walkers**0.5:.4f}"
    )


def large_mask(path):
    start = perf_counter()
    spec = CELL | {"kind": "mask", "file": path, "voxel_um": [0.074, 0.074, 0.3]}
    spinprint.simulate(spec, NARROW, walkers=10_000, time_steps=1000, threads=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    return f"2048 × 2048 × 256 voxels: {perf_counter() - start:.0f} s, {peak:.2f} GB at most"


def memory():
    import tifffile

    x = np.sin(np.arange(2048, dtype=np.float32) / 40)
    planes = (
        (x[:, None] * x + np.float32(np.sin(z / 10)) > 0.2).astype(np.uint8) for z in range(256)
    )
    with tempfile.TemporaryDirectory() as folder, get_context("spawn").Pool(1) as pool:
        path = Path(folder, "large.tif")
        tifffile.imwrite(path, planes, shape=(256, 2048, 2048), dtype=np.uint8)
        print(pool.apply(large_mask, [path]))


if __name__ == "__main__":
    for part in (memory, rates, rejection, leaks):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
