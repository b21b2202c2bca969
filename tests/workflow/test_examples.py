"""The `fit:` that a shipped config shows in comments works once they are taken away."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from workflow.building import ROOT, build

import spinprint
from spinprint.inputs.yaml import read_yaml


@pytest.mark.parametrize("name", ["living-brain", "fixed-tissue"])
def test_the_fit_in_an_example(name):
    text = (ROOT / "config" / "examples" / f"{name}.yaml").read_text("utf-8")
    Path("config.yaml").write_text(re.sub(r"^# (?=fit:|  )", "", text, flags=re.M), "utf-8")
    settings = read_yaml("config.yaml")
    settings["simulation"]["standard_error"] = 0.01
    axons = settings["substrates"]["axons"]
    axons |= {"mean_radius_um": 2, "fraction": [0.4, 0.55, 0.7], "count": 40}

    tissue = axons | {"fraction": 0.6, "diffusivity_um2_ms": axons["diffusivity_um2_ms"][1]}
    if "intra_diffusivity_um2_ms" in axons:
        tissue["intra_diffusivity_um2_ms"] = 2.2
    truth = spinprint.simulate(tissue, settings["protocols"]["scanner"], standard_error=0.005)
    for file, values in {
        "dwi": truth.signal.values[None, None],
        "mask": np.ones((1, 1, 1)),
    }.items():
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), f"{file}.nii.gz")
    np.savetxt("dwi.bval", truth.b_s_mm2.values[None])
    np.savetxt("dwi.bvec", truth.direction.values.T)

    assert build(settings)["fit"] == 1
    (fraction,) = Path(settings["output"]).glob("fits/*/fraction_0.nii.gz")
    assert nibabel.load(fraction).get_fdata().item() == pytest.approx(0.6, abs=0.1)
