"""Rebuild the Camino dictionary of Rensonnet et al. (782 entries × 552 measurements) by Snakemake.

SPINPRINT_DATA names a folder with MC_dictionary_hcp.mat somewhere in it; the file comes with
microstructure_fingerprinting. Without it, a protocol of the same size and timings is timed.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

import numpy as np
from default import build_seconds
from scipy.io import loadmat
from timing import MANY, WATER

import spinprint

AXONS = {
    "kind": "hexagonal",
    "radius_um": {"from": 0.4, "to": 7, "step": 0.2},
    "fraction": {"from": 0.21, "to": 0.87, "step": 0.03},
} | WATER


def main():
    data = os.environ.get("SPINPRINT_DATA")
    path = data and next(Path(data).rglob("MC_dictionary_hcp.mat"), None)
    published = loadmat(path, squeeze_me=True) if path else None
    with tempfile.TemporaryDirectory() as name:
        folder, protocol = Path(name), MANY
        if published:
            protocol = {"scheme": "hcp.scheme"}
            np.savetxt(
                folder / "hcp.scheme", published["sch_mat_b0"], header="VERSION: 1", comments=""
            )
        config = {"output": "out", "protocols": {"hcp": protocol}, "substrates": {"axons": AXONS}}
        seconds = build_seconds(config | {"simulation": {"standard_error": 0.001}}, folder)
        print(f"built in {seconds:.0f} s on two cores")
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        print(
            f"{usage.ru_utime + usage.ru_stime:.0f} s of CPU; the largest job took {peak_mb:.0f} MB"
        )
        ours = spinprint.open_dictionary(folder / "out")["hcp"].load()
    print(f"largest standard error: {ours['standard_error'].max().item():.5f}")
    if not published:
        return False
    apart = ours["signal"].values - (published["dic_fascicle_refdir"] / published["S0_fascicle"]).T
    rms, largest = np.sqrt(np.mean(apart**2)), np.abs(apart).max()
    print(f"against the published signals: {rms:.5f} RMS, {largest:.4f} at most")
    return rms > 0.0015 or largest > 0.01


if __name__ == "__main__":
    sys.exit(int(main()))
