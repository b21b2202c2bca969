"""Sphere chains, labels, sections and axons: steps a second, size, and leaks over 1e9 steps.

`tissue.py rates FILE SIDE` also times a sphere list of your own, in a box of that side. So does
`tissue.py peer FILE SIDE`, for CATERPillar's axons, beside the Permeable_MCDS (branch master)
that SPINPRINT_PERMEABLE_MCDS names.
"""

import os
import resource
import subprocess
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter

import numpy as np
from PIL import Image
from timing import ONE, WATER, timed

import spinprint
from spinprint.protocols import read_protocol
from spinprint.solvers.walk.cpu import Cpu
from spinprint.solvers.walk.domains import domain_of
from spinprint.substrates.cells.sphere_files import read_sphere_list
from spinprint.substrates.kinds import substrate_of

# 0.2 µm a step, over the protocol's 34.7 ms.
STEPS = 10_000
HEADER = "cell_type cell_id component component_id X Y Z inner_radius outer_radius"


def write(path, rows, side, boundary="mirror"):
    form = "axon %d axon 0 %.6g %.6g %.6g %.6g %.6g"
    np.savetxt(path, np.array(rows)[:, [4, 0, 1, 2, 3, 3]], form, header=HEADER, comments="")
    return {"kind": "sphere_list", "file": str(path), "box_um": side, "boundary": boundary} | WATER


def chains(path, count):
    """Wavy, beaded axons in a cube, with spheres a quarter of a radius apart as in CATERPillar."""
    rng, pitch, spacing = np.random.default_rng(0), 2.0, 0.15
    across = round((count * spacing / pitch) ** (1 / 3))
    x, y = pitch * (np.indices((across, across)).reshape(2, -1, 1) + 0.5)
    z = np.arange(0, across * pitch, spacing)
    a, b, c = np.sin(z / rng.uniform(1, 3, (3, len(x), 1)) + rng.uniform(0, 7, (3, len(x), 1)))
    columns = x + 0.2 * a, y + 0.2 * b, z, 0.62 + 0.12 * c, np.arange(len(x))[:, None]
    return write(path, np.stack(np.broadcast_arrays(*columns), -1).reshape(-1, 5), across * pitch)


def both_sides(name, spec):
    built = substrate_of(spec).build(0)
    runs = [
        timed(spec | {"compartment": side}, ONE, STEPS, 2048, built=built, repeats=2)
        for side in ("inside", "outside")
    ]
    assert not any(run.lost for run in runs)
    print(f"{name:34}" + "".join(f"{run.rate:10.2g}" for run in runs), flush=True)


def rates(folder):
    print(f"{'steps/s, one core, 0.2 µm steps':34}{'inside':>10}{'outside':>10}")
    if len(sys.argv) == 4:
        own = {"kind": "sphere_list", "file": sys.argv[2], "box_um": float(sys.argv[3])}
        both_sides(Path(sys.argv[2]).name, own | {"boundary": "mirror"} | WATER)
    x = np.sin(np.arange(200) / 5)
    blobs = (x[:, None, None] + x[:, None] + x > 0.3) * (1 + np.arange(200) // 25).astype(np.uint8)
    np.save(folder / "labels.npy", blobs)
    Image.fromarray(np.tile(blobs[0], (5, 5))).save(folder / "section.png")
    mask = {"kind": "mask", "voxel_um": 0.1, "labels": "separate", "boundary": "mirror"} | WATER
    for name in ("labels.npy", "section.png"):
        both_sides(f"{Path(name).stem}, 0.1 µm voxels", mask | {"file": str(folder / name)})
    axon = {"kind": "axon", "radius_um": 1, "beading": 0.3, "beading_wavelength_um": 8} | WATER
    axon |= {"undulation_um": 2, "undulation_wavelength_um": 30}
    print(f"{'axon of radius 1 µm':34}{timed(axon, ONE, STEPS, 2048).rate:10.2g}")


def peer(folder):
    if len(sys.argv) < 4 or "SPINPRINT_PERMEABLE_MCDS" not in os.environ:
        return
    listed, side = read_sphere_list(sys.argv[2]), float(sys.argv[3])
    rows = np.column_stack([listed.cells, range(len(listed.cells)), listed.centres_um])
    header = "id_ax id_sph Type X Y Z R P"
    rows, form = np.column_stack([rows, listed.outer_um]), "%d %d axon %g %g %g %g -1"
    np.savetxt(folder / "axons.swc", rows, form, header=header, comments="")
    row = f"1 0 0 {read_protocol(ONE).gradient_t_m[0]:.9f} 0.0218 0.0129 0.0347"
    (folder / "s.scheme").write_text(f"VERSION: STEJSKALTANNER\n{row}\n")

    def seconds(start, walkers):
        lines = [f"N {walkers}", f"T {STEPS}", "duration 0.0347001", "diffusivity_intra 2e-9"]
        lines += ["diffusivity_extra 2e-9", "exp_prefix out", "scheme_file s.scheme"]
        lines += ["scale_from_stu 1", "write_txt 1", "write_bin 0", "write_traj_file 0"]
        lines += ["<obstacle>", "<axons_list>", "axons.swc", "permeability global 0"]
        lines += ["</axons_list>", "</obstacle>", "<voxels>", "0 0 0", f"{side / 1000} " * 3]
        lines += ["</voxels>", f"ini_walkers_pos {start}", "num_process 1", "<END>"]
        (folder / "run.conf").write_text("\n".join(lines) + "\n")
        before = os.times().children_user
        program = Path(os.environ["SPINPRINT_PERMEABLE_MCDS"]).resolve()
        subprocess.run([program, "run.conf"], cwd=folder, check=True, capture_output=True)
        return os.times().children_user - before

    rates = [40 * STEPS / (seconds(at, 50) - seconds(at, 10)) for at in ("intra", "extra")]
    print(f"{'Permeable_MCDS':34}" + "".join(f"{rate:10.2g}" for rate in rates))
    own = {"kind": "sphere_list", "file": sys.argv[2], "box_um": side, "boundary": "mirror"}
    both_sides("spinprint", own | WATER)


def lattice(folder):
    """A square lattice whose gaps are 1.7 % of its period, against tests/data/lattices.csv."""
    radius, fraction, exact = 1.9, 0.759, 0.81771
    period, azimuth = radius * np.sqrt(np.pi / fraction), np.radians(15)
    b = 1000 * (0.267515319 * 0.0422 * 12.9) ** 2 * (21.8 - 12.9 / 3)
    protocol = ONE | {"shells_s_mm2": [b], "directions": [[np.cos(azimuth), np.sin(azimuth), 0]]}
    path = folder / "lattice.png"
    for pixels in (50, 100, 200, 400):
        centres = ((np.arange(pixels) + 0.5) / pixels - 0.5) * period
        Image.fromarray(np.hypot(centres, centres[:, None]) < radius).save(path)
        spec = {"kind": "mask", "file": str(path), "voxel_um": period / pixels} | WATER
        spec |= {"compartment": "outside", "boundary": "periodic"}
        result = spinprint.simulate(spec, protocol, standard_error=0.005)
        print(
            f"{pixels} pixels a period: off by {result['signal'].item() - exact:+.3f} ± "
            f"{result['standard_error'].item():.3f}, in {result['time_steps'].item():,} steps",
            flush=True,
        )


def read_and_index(spec):
    start, entry = perf_counter(), substrate_of(spec | {"compartment": "both"})
    built = entry.build(0)
    entry.morphometry(built)
    for inside in entry.compartments:
        domain_of(entry.region(built, inside))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak /= 1e9 if sys.platform == "darwin" else 1e6
    seconds = perf_counter() - start
    return f"{len(built.cells):,} spheres read and indexed in {seconds:.1f} s and {peak:.2f} GB"


def size(folder):
    with get_context("spawn").Pool(1) as pool:
        for count in (10**4, 10**5, 10**6):
            spec = chains(folder / "chains.csv", count)
            both_sides(f"about {count:,} spheres", spec)
        print(pool.apply(read_and_index, [spec]))


def leaks(folder):
    rng = np.random.default_rng(0)
    grid = 2 * np.indices((4, 4, 4)).reshape(3, -1).T + 1
    radii = np.exp(rng.uniform(np.log(0.005), np.log(0.8), 1500))
    cases = {
        "overlapping": np.column_stack(
            [8 * rng.random((150, 3)), rng.uniform(0.5, 1, 150), [0] * 150]
        ),
        "touching": np.column_stack([grid, [1] * 64, np.arange(64) // 2]),
        "tiny": np.column_stack([8 * rng.random((1500, 3)), radii, rng.integers(3, size=1500)]),
    }
    for name, rows in cases.items():
        spec = write(folder / "leaks.csv", rows, 8, "periodic")
        lost = [
            timed(spec | {"compartment": side}, ONE, STEPS, 50_000, Cpu(), repeats=1).lost
            for side in ("inside", "outside")
        ]
        print(
            f"{name}: {lost[0]} walkers lost inside and {lost[1]} outside, in 1e9 steps", flush=True
        )


if __name__ == "__main__":
    for part in (rates, peer, lattice, size, leaks):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))
