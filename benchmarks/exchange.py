"""Exchange in real tissue: a fixed rat brain, and packed leukaemia cells with a known answer.

    python benchmarks/exchange.py FOLDER [cortex] [cells] [variants]

FOLDER holds cortex_*.csv and mel_*.csv; docs/exchange.md says where they come from. Dictionaries
are built in results/, and kept.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import spinprint
from spinprint.substrates.kinds import substrate_of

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
# Simulated cells with a residence time of 160 ms, each unlike the dictionary in one way.
KNOWN = {"fraction": 0.55, "mean_radius_um": 5.5, "repeat": 1}
KNOWN |= {"intra_diffusivity_um2_ms": 1.15, "diffusivity_um2_ms": 1.25}
VARIANTS = {
    "as in the dictionary": {},
    "a fraction of 0.63, radii vary by 25 %": {
        "fraction": 0.63,
        "shape": 16,
        "mean_radius_um": 4.7,
    },
    "radii vary by 25 %": {"shape": 16, "mean_radius_um": 4.7},
    "radii vary by 40 %": {"shape": 6.25, "mean_radius_um": 3.7},
    "T2 of 60 ms inside, 200 outside": {"t2_intra_ms": 60, "t2_extra_ms": 200},
    "T2 of 200 ms inside, 60 outside": {"t2_intra_ms": 200, "t2_extra_ms": 60},
}
SHOWN = ["residence_time_ms", "residence_time_ms_sd", "exchange_time_ms", "mean_radius_um"]
SHOWN += ["fraction", "fraction_at_edge", "intra_diffusivity_um2_ms", "diffusivity_um2_ms", "rmse"]


def cortex(folder):
    signals = pd.read_csv(folder / "cortex_signals.csv").filter(regex=r"^m\d").to_numpy()
    fitted = spinprint.fit(spinprint.build(EXAMPLES / "grey-matter.yaml"), signals / signals[:, :1])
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


def cell_model(folder):
    protocols, columns = cell_protocols(pd.read_csv(folder / "mel_protocol.csv"))
    config = {"output": "results/cells", "protocols": protocols, "substrates": {"cells": CELLS}}
    d = spinprint.build(config | {"simulation": {"standard_error": 0.004}})
    return spinprint.VoxelModel(d, list(protocols), model="powder"), protocols, columns


def table_of(fitted):
    return pd.DataFrame({name: fitted[name].values.ravel() for name in SHOWN})


def held_at(model, signal, residence_ms):
    """The fraction and the rmse of the best fit that has this residence time."""
    names = ["fraction", "mean_radius_um", "intra_diffusivity_um2_ms", "diffusivity_um2_ms"]
    low, high = model.parameters.loc[names].to_numpy().T

    def residual(x):
        # V/S is ⟨r³⟩/3⟨r²⟩, and for gamma-distributed radii ⟨r³⟩/⟨r²⟩ = (1 + 2/shape)⟨r⟩.
        speed = x[1] * (1 + 2 / CELLS["shape"]) / 3 / residence_ms
        tissue = dict(zip([*names, "m0"], x, strict=True)) | {"permeability_um_ms": speed}
        return np.ravel(model.signal(tissue)) - signal

    bounds = [*low, 0.9], [*high, 1.1]
    found = least_squares(residual, [0.5, 5.5, 1.1, 1.3, 1], bounds=bounds, diff_step=1e-3)
    return found.x[0], np.sqrt(np.mean(found.fun**2))


def cells(folder):
    model, _, columns = cell_model(folder)
    samples = pd.read_csv(folder / "mel_signals.csv")
    table = table_of(model.fit(samples[columns].to_numpy())).groupby(samples.group).mean()
    table["reference_ms"] = pd.read_csv(folder / "mel_truth.csv", index_col="group").lifetime_ms
    means = samples.groupby("group")[columns].mean().to_numpy()
    held = [held_at(model, *case) for case in zip(means, table.reference_ms, strict=True)]
    table[["fraction at the reference", "rmse at the reference"]] = held
    print(table.T.round(4).to_string(), flush=True)


def variants(folder):
    model, protocols, _ = cell_model(folder)
    signals = []
    for changes in VARIANTS.values():
        tissue = CELLS | KNOWN | changes
        pack = substrate_of(tissue | {"permeability_um_ms": 0})
        ratio = pack.morphometry(pack.build(0))["surface_to_volume_per_um"]
        tissue["permeability_um_ms"] = 1 / (160 * ratio)
        walked = [spinprint.simulate(tissue, p, standard_error=0.001) for p in protocols.values()]
        signals.append(np.concatenate([s.powder.values[0] / s.powder.values[0, 0] for s in walked]))
    print(table_of(model.fit(signals)).set_axis(list(VARIANTS)).round(4).to_string())


if __name__ == "__main__":
    for part in (cortex, cells, variants):
        if part.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            part(Path(sys.argv[1]))
