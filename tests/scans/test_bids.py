"""The scans of a BIDS folder, and the files that apply to each."""

from pathlib import Path

import pytest

from spinprint.inputs.errors import InputError
from spinprint.scans.bids import find_subjects


def found(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return {
        subject: {key: Path(path).relative_to(folder).as_posix() for key, path in keys.items()}
        for subject, keys in find_subjects(str(folder)).items()
    }


def test_raw_data_inherit_the_nearest_table(tmp_path, caplog):
    first, second = "sub-01/ses-a/dwi/sub-01_ses-a_", "sub-02/dwi/sub-02_acq-fast_"
    subjects = found(
        tmp_path,
        *("dwi.bval", "dwi.bvec", "acq-fast_dwi.bval", "sub-01/sub-01_dwi.bvec"),
        *(f"{first}run-1_dwi.nii.gz", f"{first}run-2_dwi.nii", f"{first}run-2_dwi.bvec"),
        *(f"{second}part-mag_dwi.nii.gz", f"{second}part-phase_dwi.nii.gz", f"{second}sbref.nii"),
        *("sub-02/dwi/._sub-02_dwi.nii.gz", "derivatives/qsiprep/sub-03/dwi/sub-03_dwi.nii"),
    )
    assert {name: (keys["bval"], keys["bvec"]) for name, keys in subjects.items()} == {
        "sub-01_ses-a_run-1": ("dwi.bval", "sub-01/sub-01_dwi.bvec"),
        "sub-01_ses-a_run-2": ("dwi.bval", f"{first}run-2_dwi.bvec"),
        "sub-02_acq-fast": ("acq-fast_dwi.bval", "dwi.bvec"),
    }
    assert "3 of 3 scans have no mask" in caplog.text


STEM = "sub-01/dwi/sub-01_space-ACPC_desc-"
QSIPREP = [f"{STEM}preproc_dwi.{ending}" for ending in ("nii.gz", "bval", "bvec", "b", "json")]


def test_qsipreps_scan_takes_the_mask_on_its_own_grid(tmp_path):
    masks = [f"{STEM}brain_mask.nii.gz", f"{STEM}lesion_mask.nii.gz"]
    masks += ["sub-01/anat/sub-01_space-ACPC_desc-brain_mask.nii.gz"]
    masks += ["sub-01/dwi/sub-01_space-MNI_desc-brain_mask.nii.gz"]
    keys = dict(zip(("dwi", "bval", "bvec"), QSIPREP, strict=False)) | {"mask": masks[0]}
    assert found(tmp_path, *QSIPREP, *masks) == {"sub-01": keys}


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([*QSIPREP, "sub-01/dwi/sub-01_space-T1w_dwi.nii"], "ACPC.* and .*T1w.* are both the scan"),
        ([*QSIPREP, f"{STEM}brain_mask.nii", f"{STEM}brain_mask.nii.gz"], "could each be its mask"),
        (
            ["sub-1/dwi/sub-1_acq-a_run-1_dwi.nii", "acq-a_dwi.bval", "run-1_dwi.bval"],
            "acq-a_dwi.bval and .*run-1_dwi.bval could each be its bval",
        ),
        (QSIPREP[:2], "no .bvec file"),
        ([f"derivatives/qsiprep/{QSIPREP[0]}"], "did you mean .*derivatives/qsiprep"),
    ],
)
def test_what_is_ambiguous_or_missing_is_refused_by_name(names, message, tmp_path):
    with pytest.raises(InputError, match=message):
        found(tmp_path, *names)
