"""The frame of a peak image whose header does not name one."""

import nibabel as nib
import numpy as np
import pytest
from fitting.closed_form import ClosedForm, crossing

from spinprint.fitting import fit_scan

D = ClosedForm(radii=(2, 4), fractions=(0.45, 0.6))
RNG = np.random.default_rng(0)
PEAKS = crossing(RNG, 60)
CLEAN = D.mixtures(RNG.integers(4, size=(60, 2)), RNG.dirichlet([9, 5, 2], 60), PEAKS)
NOISY = np.hypot(CLEAN + RNG.normal(0, 0.07, CLEAN.shape), RNG.normal(0, 0.07, CLEAN.shape))
TILT = np.array([[1, 0, 0], [0, 0.96, -0.28], [0, 0.28, 0.96]])
AFFINE = nib.affines.from_matvec(2 * TILT)
VECTORS = {"fsl": PEAKS, "voxel": PEAKS * [-1, 1, 1], "scanner": PEAKS * [-1, 1, 1] @ TILT.T}


def frames(folder, signals, vectors, shape=(-1,), descrip="", **keys):
    for name, values, rest in (("dwi", signals, (-1,)), ("peaks", vectors, shape)):
        image = nib.Nifti1Image(values.reshape(5, 4, 3, *rest).astype("f4"), AFFINE)
        image.header["descrip"] = descrip
        image.to_filename(folder / f"{name}.nii.gz")
    dwi, peaks = folder / "dwi.nii.gz", folder / "peaks.nii.gz"
    return fit_scan(D, dwi, folder / "maps", peaks=peaks, csf=True, **keys)["peaks_frames"]


@pytest.mark.parametrize("frame", VECTORS)
@pytest.mark.parametrize(("peaks", "shape"), [(2, (-1,)), (2, (2, 3)), (1, (-1,))])
def test_the_signal_tells_the_frame_in_any_layout(frame, peaks, shape, tmp_path, caplog):
    assert frames(tmp_path, NOISY, VECTORS[frame][:, :peaks], shape) == [frame]
    assert "peaks_frame" not in caplog.text


def test_a_named_frame_is_kept(tmp_path):
    assert frames(tmp_path, NOISY, PEAKS, descrip="spinprint fit: fitted_peaks") == ["scanner"]
    assert frames(tmp_path, NOISY, PEAKS, peaks_frame="voxel") == ["voxel"]


def test_a_signal_without_direction_leaves_the_layout_and_a_notice(tmp_path, caplog):
    isotropic = np.exp(-1e-3 * D.b) + np.random.default_rng(1).normal(0, 0.02, CLEAN.shape)
    assert frames(tmp_path, isotropic, PEAKS) == ["scanner"]
    assert "name one with peaks_frame" in caplog.text


def test_mrconverts_stamp_does_not_overrule_the_signal(tmp_path):
    assert frames(tmp_path, NOISY, PEAKS, descrip="MRtrix version: 3") == ["fsl"]
