"""Scans of two voxels, and configs that fit them."""

import nibabel
import numpy as np
from workflow.building import PGSE, config

import spinprint

PROTOCOL = PGSE | {"shells_s_mm2": [0, 1000, 3000], "directions": 12}
AXONS = {"kind": "cylinder", "radius_um": [3, 5, 7], "diffusivity_um2_ms": 2}


def image(name, voxels):
    nibabel.save(nibabel.Nifti1Image(np.float32(voxels)[:, None, None], np.eye(4)), name)
    return name


def subject(name, entries):
    signals = 100 * spinprint.simulate(AXONS, PROTOCOL).signal.values[entries]
    return {"dwi": image(name, signals), "peaks": image("peaks.nii", [[0, 0, 1]] * 2)}


def with_fit(**subjects):
    return config(protocols={"p": PROTOCOL}, axons=AXONS) | {"fit": {"subjects": subjects}}


def radii(name):
    return nibabel.load(f"out/fits/{name}/radius_um_0.nii.gz").get_fdata().ravel().tolist()
