"""Fitting on one core: spinprint beside microstructure_fingerprinting, on the same voxels.

SPINPRINT_MF_PYTHON names the Python of an environment that holds the peer. Without it,
spinprint runs alone. An argument names a dictionary to use in place of the one built here.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import spinprint
from spinprint.dictionary.export import export
from spinprint.dictionary.legendre import even_legendre, legendre_series
from spinprint.fitting import fit
from spinprint.protocols.directions import spread

# 782 entries and 149 measurements, with the timings of the peer's own dictionary.
CONFIG = {
    "protocols": {"scan": {"small_delta_ms": 12.9, "big_delta_ms": 21.8, "echo_time_ms": 57}},
    "substrates": {
        "axons": {
            "kind": "hexagonal",
            "radius_um": {"from": 0.4, "to": 7, "step": 0.2},
            "fraction": {"from": 0.21, "to": 0.87, "step": 0.03},
            "diffusivity_um2_ms": 2,
        }
    },
    "simulation": {"standard_error": 0.003},
}
SHELLS = {0: 12, 700: 6, 1000: 21, 2000: 40, 3000: 70}
CASES = {"one fascicle": (1, False), "two fascicles": (2, False), "two with CSF": (2, True)}
SNR = 30
VOXELS = 4000
PEER_VOXELS = {1: 1000, 2: 16}
PEER_LIMIT_S = 45
# The peer interpolates between measured directions, which moves its residual by about 1 %.
AGREEMENT = 0.02

# The first call compiles. A call on one voxel then gives the set-up, which is taken out.
PEER = """
import sys, time
import numpy as np
from microstructure_fingerprinting.mf import MFModel

model, case = MFModel(sys.argv[1]), dict(np.load(sys.argv[2]))
signals, peaks = case["signals"], case["peaks"]
seconds = []
for count in (1, 1, len(signals)):
    start = time.process_time()
    result = model.fit(
        signals[:count], np.ones(count), peaks.shape[1], peaks=peaks[:count].reshape(count, -1),
        pgse_scheme=model.dic["sch_mat"], csf_mask=int(case["csf"]), verbose=0,
    )
    seconds.append(time.process_time() - start)
np.savez(sys.argv[2], rmse=np.sqrt(result.MSE), seconds=(seconds[2] - seconds[1]) / (count - 1))
"""


def build(folder):
    np.savetxt(folder / "bval", np.repeat(list(SHELLS), list(SHELLS.values()))[None])
    np.savetxt(folder / "bvec", np.vstack([spread(n) * (b > 0) for b, n in SHELLS.items()]).T)
    CONFIG["protocols"]["scan"] |= {"bval": "bval", "bvec": "bvec"}
    (folder / "config.yaml").write_text(json.dumps(CONFIG | {"output": "dictionary"}))
    command = [sys.executable, "-m", "spinprint", "build", "config.yaml", "--cores", "all"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return folder / "dictionary"


def mixtures(d, fascicles, csf, rng):
    """Noisy voxels of random entries at random directions."""
    stored = d[d.protocols[0]]
    b, gradient = stored["b_s_mm2"].values, stored["direction"].values
    peaks = rng.normal(size=(VOXELS, fascicles, 3))
    peaks /= np.linalg.norm(peaks, axis=2, keepdims=True)
    weights = rng.dirichlet([5] * fascicles + [1 if csf else 1e-9], VOXELS)
    signals = weights[:, -1:] * np.exp(-3e-3 * b) + rng.normal(0, 1 / SNR, (VOXELS, len(b)))
    entries = rng.integers(len(d.index), size=(VOXELS, fascicles))
    series = legendre_series(d, d.protocols[0], np.arange(len(d.index)))
    for voxel, k in np.ndindex(entries.shape):
        coefficients = series.coefficients[entries[voxel, k], series.shell]
        legendre = even_legendre(gradient @ peaks[voxel, k], coefficients.shape[1])
        signals[voxel] += weights[voxel, k] * np.sum(coefficients * legendre, axis=1)
    return signals, peaks


def ours(d, signals, peaks, csf):
    """The result, and seconds for set-up and for a voxel."""
    seconds = []
    for count in (1, 1, len(signals)):
        start = time.process_time()
        given = None if peaks is None else peaks[:count]
        result = fit(d, signals[:count], peaks=given, csf=csf, threads=1)
        seconds.append(time.process_time() - start)
    return result, seconds[1], (seconds[2] - seconds[1]) / (len(signals) - 1)


def peer(python, folder, signals, peaks, csf, rmse):
    """The peer's seconds for a voxel and the gap between both residuals, or why there are none."""
    count, case = PEER_VOXELS[peaks.shape[1]], folder / "case.npz"
    np.savez(case, signals=signals[:count], peaks=peaks[:count], csf=csf)
    threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
    command = [python, "-c", PEER, folder / "dictionary.mat", case]
    try:
        subprocess.run(
            command, env=os.environ | threads, capture_output=True, check=True, timeout=PEER_LIMIT_S
        )
    except subprocess.TimeoutExpired:
        return f"the peer was stopped after {PEER_LIMIT_S} s"
    except subprocess.CalledProcessError as error:
        sys.exit(f"the peer failed:\n{error.stderr.decode()}")
    with np.load(case) as result:
        gap = np.abs(result["rmse"] / rmse[:count] - 1).mean()
        if not gap < AGREEMENT:
            sys.exit(f"the residuals differ by {gap:.1%} on average, so times are not compared")
        return float(result["seconds"]), gap


def main(folder):
    python = os.environ.get("SPINPRINT_MF_PYTHON")
    d = spinprint.open_dictionary(sys.argv[1] if len(sys.argv) > 1 else build(folder))
    export(d, folder / "dictionary.mat")
    threadpool_limits(1)
    rng = np.random.default_rng(0)
    print(
        f"{len(d.index)} entries, {d[d.protocols[0]].sizes['measurement']} measurements, SNR {SNR}"
    )
    print(f"{'':26}{'set-up s':>9}{'ms/voxel':>10}{'peer':>9}{'ratio':>8}{'rmse gap':>10}")
    for name, (fascicles, csf) in CASES.items():
        signals, peaks = mixtures(d, fascicles, csf, rng)
        result, setup_s, voxel_s = ours(d, signals, peaks, csf)
        other = "no peer: set SPINPRINT_MF_PYTHON"
        if python:
            other = peer(python, folder, signals, peaks, csf, result["rmse"].values)
        beside = f"  {other}"
        if not isinstance(other, str):
            beside = f"{other[0] * 1e3:9.1f}{other[0] / voxel_s:7.0f}×{other[1]:10.2%}"
        print(f"{name:26}{setup_s:9.2f}{voxel_s * 1e3:10.3f}{beside}", flush=True)
    wall_s = []
    for threads in (1, 2):
        start = time.perf_counter()
        fit(d, signals, peaks=peaks, csf=csf, threads=threads)
        wall_s.append(time.perf_counter() - start - setup_s)
    _, setup_s, voxel_s = ours(d, signals[:1000], None, csf)
    print(f"{'the same, peaks estimated':26}{setup_s:9.2f}{voxel_s * 1e3:10.3f}")
    print(f"two threads are {wall_s[0] / wall_s[1]:.2f} times as fast as one (given peaks)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
