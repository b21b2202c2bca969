"""Exchange in real tissue: a fixed rat brain, and packed leukaemia cells with a known answer.

    python benchmarks/exchange.py FOLDER [cortex] [cells] [variants]

FOLDER holds cortex_*.csv and mel_*.csv; docs/exchange.md says where they come from. Dictionaries
are built in results/, and kept.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import spinprint

CORES = int(os.environ.get("CORES", 0)) or None
EXAMPLES = Path(__file__).parents[1] / "config" / "examples"
CELLS = {
    "kind": "spheres",
    "shape": 100,  # radii vary by 10 %
    "count": 200,
    "fraction": [0.35, 0.49, 0.62],
    "mean_radius_um": [3.5, 5, 6.5, 8],
    "permeability_um_ms": [0.004, 0.014, 0.03, 0.06],
    "intra_diffusivity_um2_ms": [0.6, 1, 1.6],
    "diffusivity_um2_ms": [1, 1.8, 2.8],
}
VARIANTS = {
    "radii vary by 25 %": {"shape": 16},
    "T2 of 60 ms inside, 200 outside": {"t2_intra_ms": 60, "t2_extra_ms": 200},
    "T2 of 200 ms inside, 60 outside": {"t2_intra_ms": 200, "t2_extra_ms": 60},
}


def cortex(folder):
    signals = pd.read_csv(folder / "cortex_signals.csv").filter(regex=r"^m\d").to_numpy()
    fitted = spinprint.fit(
        spinprint.build(EXAMPLES / "grey-matter.yaml", CORES), signals / signals[:, :1]
    )
    for name in ("rmse", "exchange_time_ms", "exchange_time_ms_sd", "fraction", "somas_weight"):
        print(name, np.nanquantile(fitted[name], [0.25, 0.5, 0.75]).round(4))


def cell_protocols(table):
    """The authors leave out Δ = 35 ms."""
    pulsed, cosine = table.query("big_delta_ms == 52"), table.query("shape == 'cos'")
    keys = ["small_delta_ms", "big_delta_ms", "echo_time_ms"]

    def shells(rows, keys):
        timings = {key: rows[key].tolist() for key in keys}
        return {"shells_s_mm2": rows.b_s_mm2.tolist(), "directions": 1} | timings

    protocols = {
        "pulsed": shells(pulsed, keys),
        "cosine": shells(cosine, [*keys, "frequency_hz"]) | {"sequence": "ogse"},
    }
    return protocols, [f"m{row}" for row in (*pulsed.measurement, *cosine.measurement)]


def cells(folder, name="equal T2s", changes=None):
    protocols, columns = cell_protocols(pd.read_csv(folder / "mel_protocol.csv"))
    samples = pd.read_csv(folder / "mel_signals.csv")
    config = {
        "output": "results/cells-" + "".join(filter(str.isalnum, name)),
        "protocols": protocols,
        "substrates": {"cells": CELLS | (changes or {})},
        "simulation": {"standard_error": 0.004},
    }
    d = spinprint.build(config, CORES)
    fitted = spinprint.fit(d, samples[columns].to_numpy(), list(protocols), model="powder")
    names = ["residence_time_ms", "residence_time_ms_sd", "exchange_time_ms", "mean_radius_um"]
    names += ["fraction", "fraction_at_edge", "intra_diffusivity_um2_ms", "diffusivity_um2_ms"]
    table = pd.DataFrame({key: fitted[key].values.ravel() for key in [*names, "rmse"]})
    table = table.groupby(samples.group).mean()
    table["reference_ms"] = pd.read_csv(folder / "mel_truth.csv", index_col="group").lifetime_ms
    print(name, table.T.round(4).to_string(), sep="\n", flush=True)


def variants(folder):
    for name, changes in VARIANTS.items():
        cells(folder, name, changes)


if __name__ == "__main__":
    for part in (cortex, cells, variants):
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part(Path(sys.argv[1]))
