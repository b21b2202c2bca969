"""A config's fit section: one job a subject."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from workflow.building import PGSE, SPINPRINT, build, command, config, job_table, plan, saved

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


def test_the_workflow_fits_every_subject():
    settings = with_fit(one=subject("1 {a}.nii", [0, 2]), two=subject("2.nii.gz", [1, 0]))
    said = command(*SPINPRINT, "build", saved(settings), "--omit-from", "report")
    assert job_table(said)["fit_subject"] == 2
    assert (radii("one"), radii("two")) == ([3, 7], [5, 3])


def test_only_a_changed_subject_is_fitted_again():
    one, two = subject("1.nii", [0, 2]), subject("2.nii", [1, 0])
    build(with_fit(one=one))
    assert build(with_fit(one=one, two=two)) == {"fit": 1}
    assert build(with_fit(one=subject("1.nii", [2, 1]), two=two)) == {"fit": 1}
    assert radii("one") == [7, 5]
    assert build(with_fit(one=subject("1.nii", [0, 2]), two=two)) == {"fit": 1}
    assert radii("one") == [3, 7]
    Path("out/fits/two/m0.nii.gz").unlink()
    assert build(with_fit(one=one, two=two)) == {"fit": 1}
    assert build(with_fit(one=one, two=two) | {"seed": 1})["fit"] == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s["fit"].update(protocol="q"), "fit.protocol: there is no 'q'"),
        (lambda s: s["fit"].update(substrate="axon"), "did you mean 'axons'"),
        (lambda s: s["protocols"].update(q=PGSE), "fit.protocol is missing"),
        (lambda s: s["protocols"].update(p=PGSE), "25"),
        (lambda s: s["fit"]["subjects"]["one"].update(mask="gone.nii"), "gone.nii"),
        (
            lambda s: s["substrates"].update(
                axons=AXONS | {"t2_intra_ms": {"from": 1, "to": 40_000, "step": 1}}
            ),
            "past a fit's limit",
        ),
    ],
)
def test_a_fit_that_cannot_work_is_refused_before_any_job(change, message):
    settings = with_fit(one=subject("1.nii", [0, 2]))
    change(settings)
    with pytest.raises(spinprint.InputError, match=message):
        plan(settings)
