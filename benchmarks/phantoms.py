"""Training data, a whole-brain phantom and designs: their time, their memory and their errors.

python benchmarks/phantoms.py [FOLDER] [speed|errors]. Dictionaries in FOLDER are used again.
"""

import logging
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import spinprint
from spinprint.experiments import comparison
from spinprint.experiments.assessment import recover
from spinprint.experiments.designing import Limits, find_design
from spinprint.experiments.smoothing import smoothed

HCP = {"shells_s_mm2": [0] * 18 + [1000, 2000, 3000], "directions": 90}
HCP |= {"small_delta_ms": 10.6, "big_delta_ms": 43.1}
TIMINGS = [(5, 15), (10, 20), (10, 40), (20, 60)]
B_VALUES = [0, 250, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000]
AXONS = {"kind": "hexagonal", "radius_um": [1, 2, 3, 4], "fraction": [0.3, 0.45, 0.6, 0.75]}
AXONS |= {"diffusivity_um2_ms": [1.4, 2, 2.6]}
PACKS = {"kind": "spheres", "shape": 25, "mean_radius_um": {"from": 4, "to": 10, "step": 1}}
PACKS |= {"fraction": [0.3, 0.4, 0.5], "count": 200, "diffusivity_um2_ms": [1.5, 2, 2.5]}
SPHERES = {"kind": "sphere", "radius_um": {"from": 2, "to": 12, "step": 1}, "diffusivity_um2_ms": 2}


def candidates(b_values):
    small, big = ([timing[k] for timing in TIMINGS for _ in b_values] for k in range(2))
    shells = {"shells_s_mm2": list(b_values) * len(TIMINGS), "directions": 1}
    return shells | {"small_delta_ms": small, "big_delta_ms": big}


def built(name, protocol, substrate, seed=0, **simulation):
    if Path(name, "signals.zarr").exists():
        return spinprint.open_dictionary(name)
    config = {"output": name, "seed": seed, "simulation": simulation}
    return spinprint.build(config | {"protocols": {"p": protocol}, "substrates": {"s": substrate}})


def command(line):
    start = perf_counter()
    words = [sys.executable, "-m", "spinprint", *line.split()]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        said = process.stdout.read().decode().splitlines()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, line
    print(f"{perf_counter() - start:5.1f} s {usage.ru_maxrss / 1024:4.0f} MB  {line}\n  {said[0]}")


def speed():
    d = built("axons", HCP, AXONS, method="auto", standard_error=0.002)
    built("hundred", candidates(range(0, 6001, 250)), AXONS, method="auto", standard_error=0.002)
    command("sample axons --csf --snr 30 --count 500000 --threads 1 --out train.zarr")
    command("phantom axons --model dispersed --csf --snr 30 --shape 78 78 58 --out brain")
    command("assess axons --csf")
    command("design hundred --model odf --csf --target fraction --t2-ms 70 --out designed")
    # This comes last, since a command's peak memory starts from that of this process.
    m, start = spinprint.VoxelModel(d, csf=True), perf_counter()
    m.sample(200_000, snr=30, threads=1)
    print(f"sample: {200_000 / (perf_counter() - start):,.0f} voxels a second on one core")


def errors():
    limits = Limits(measurements=60)

    def fitted(rival, name):
        return recover(rival.equation, 30, 4000, 0)[name].statistics()[0]

    m = spinprint.VoxelModel(built("spheres", candidates(B_VALUES), SPHERES), csf=True)
    found = find_design(m._equation, 30, "radius_um", limits)
    for rival in (comparison.designed, comparison.even_spread):
        print(f"spheres, {rival.__name__}: {fitted(rival(found, 30, limits), 'radius_um'):.3f} µm")

    packs = {
        f"seed {seed} at {error}": spinprint.VoxelModel(
            built(f"pack{seed}", candidates(B_VALUES), PACKS, seed, standard_error=error)
        )._equation
        for seed, error in enumerate([0.004, 0.004, 0.0015])
    }
    finest, name = smoothed([*packs.values()][-1]), "mean_radius_um"
    for label, equation in packs.items():
        found = find_design(equation, 30, name, limits)
        own, true = (
            fitted(comparison.designed(each, 30, limits), name)
            for each in (found, replace(found, equation=finest))
        )
        bound = found.expected_error[name]
        print(f"packs, {label}: bound {bound:.3f}, promised {own:.3f}, true {true:.3f} µm")


if __name__ == "__main__":
    logging.getLogger("spinprint").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(sys.argv[1] if sys.argv[1:] else folder)
        for part in sys.argv[2:] or ["speed", "errors"]:
            {"speed": speed, "errors": errors}[part]()
