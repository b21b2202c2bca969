"""Bundles: the time to pack them, the densest that can be had, and checks of their signals.

Name the parts to run, among those of PARTS; all run if none is named.
"""

import resource
import sys
import time
from multiprocessing import get_context

import numpy as np

import spinprint
from spinprint.substrates.kinds import substrate_of

BUNDLE = {"kind": "bundle", "shape": 4, "mean_radius_um": 0.8, "box_um": 30}
BUNDLE |= {"diffusivity_um2_ms": 2}
TIMING = {"small_delta_ms": 10.6, "big_delta_ms": 43.1}
SHOWN = ("measured_fraction", "measured_odi", "end_to_end_odi", "tortuosity", "mean_radius_um")


def packed(fraction: float, odi: float, box_um: float) -> str:
    substrate = substrate_of(BUNDLE | {"fraction": fraction, "odi": odi, "box_um": box_um})
    substrate.check()  # imports SciPy
    start = time.perf_counter()
    try:
        found = substrate.morphometry(substrate.build(0))
        outcome = " ".join(f"{name} {found[name]:.4f}" for name in SHOWN)
        outcome += f" fibres {found['fibres']} spheres {found['spheres']}"
    except spinprint.InputError as error:
        outcome = str(error)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mb = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return f"{fraction} at {odi}, {box_um} µm: {seconds:.1f} s, {peak_mb:.0f} MB; {outcome}"


def pack_each(*cases: tuple[float, float, float]) -> None:
    for case in cases:
        with get_context("spawn").Pool(1) as pool:
            print(pool.apply(packed, case), flush=True)


def ripple() -> None:
    """Along straight chains, any slowing is the ripple's."""
    protocol = {"shells_s_mm2": [500], "directions": [[0, 0, 1]]} | TIMING
    spec = BUNDLE | {"fraction": 0.7, "odi": 0, "box_um": 12}
    result = spinprint.simulate(spec, protocol, walkers=150_000, time_steps=8000)
    # At bD = 1, a cosine's variance is (1 − e⁻²)²/2, and the signal is 1/e.
    error = np.e * (1 - np.e**-2) / np.sqrt(2 * 0.7 * 150_000)
    print(f"D along a chain over D: {-np.log(result['intra'].item()):.4f} ± {error:.4f}")


def against_gamma() -> None:
    """The signal across parallel bundles and packs: its mean and sd over repeats."""
    across = {"shells_s_mm2": [1000], "directions": [[1, 0, 0], [0, 1, 0]]} | TIMING
    for fraction in (0.4, 0.6, 0.75):
        pack = {key: BUNDLE[key] for key in ("shape", "mean_radius_um", "diffusivity_um2_ms")}
        pack |= {"kind": "gamma", "count": round(358 * fraction), "repeat": [*range(8)]}
        for spec in (pack, BUNDLE | {"odi": 0, "repeat": [0, 1]}):
            result = spinprint.simulate(spec | {"fraction": fraction}, across, standard_error=0.003)
            signals = result["signal"].values
            print(f"{spec['kind']} {fraction}: {signals.mean():.4f}, sd {signals.std(ddof=1):.4f}")


PARTS = {
    "targets": lambda: pack_each((0.7, 0.04, 30), (0.6, 0.15, 30)),
    "densest": lambda: pack_each((0.77, 0.04, 30), (0.68, 0.15, 30), (0.9, 0.04, 30)),
    "large": lambda: pack_each((0.7, 0.04, 60), (0.7, 0.04, 100)),
    "ripple": ripple,
    "gamma": against_gamma,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
