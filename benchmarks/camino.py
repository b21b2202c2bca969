"""Rebuild the Camino dictionary of Rensonnet et al. (782 entries × 552 measurements) by Snakemake:
at 0.0001 under `auto`, and at 0.001 by the first release, unless --alone is given.

SPINPRINT_DATA names a folder with MC_dictionary_hcp.mat somewhere in it; the file comes with
microstructure_fingerprinting. Without it, a protocol of the same size and timings is timed.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from solver import beside_release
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
        share = beside_release(config, folder, standard_error=1e-4)
        ours = spinprint.open_dictionary(folder / "out")["hcp"].load()
    print(f"largest standard error: {ours['standard_error'].max().item():.1e}")
    if not published:
        return share > 1 / 8
    apart = ours["signal"].values - (published["dic_fascicle_refdir"] / published["S0_fascicle"]).T
    rms, largest = np.sqrt(np.mean(apart**2)), np.abs(apart).max()
    print(f"against the published signals: {rms:.5f} RMS, {largest:.4f} at most")
    return share > 1 / 8 or rms > 0.0015 or largest > 0.01


if __name__ == "__main__":
    sys.exit(int(main()))
