"""Simulated scans, against other programs' tensor fits and against their own truth."""

import json
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from scipy.spatial.transform import Rotation

PHANTOM = "phantom --protocol scan --substrate axons"
SMALL = f"{PHANTOM} --shape 20 20 2"
GRID = (20, 20, 4)


def load(name):
    return nibabel.load(f"{name}.nii.gz").get_fdata()


def reference(handedness):
    """An oblique grid whose voxels are no cubes."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, -0.2, 0.4]).as_matrix() * [2 * handedness, 2.5, 3]
    affine[:3, 3] = [5, -20, 8]
    nibabel.save(nibabel.Nifti1Image(np.ones(GRID, "f4"), affine), "reference.nii")
    return affine


def save_streamlines(name, lines, affine):
    tractogram = nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4))
    header = {"voxel_to_rasmm": affine, "dimensions": GRID, "voxel_sizes": (2, 2.5, 3)}
    header["voxel_order"] = "".join(nibabel.aff2axcodes(affine))
    nibabel.streamlines.save(tractogram, name, header=header if name.endswith("trk") else None)


def straight(affine, step):
    """Parallel streamlines through the grid's middle, and their direction in the scanner."""
    starts = np.random.default_rng(0).uniform([8, 8, 0], [11, 11, 3], (400, 1, 3))
    lines = nibabel.affines.apply_affine(affine, starts + np.outer([-6, 0, 6], step))
    return list(lines), (along := affine[:3, :3] @ step) / np.linalg.norm(along)


def angles_deg(a, b):
    cosine = np.sum(a * b, -1) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)
    return np.degrees(np.arccos(np.minimum(abs(cosine), 1)))


def dipy_axes(folder, voxels):
    """In the scanner's frame. FSL's bvec has x reversed if the determinant is positive."""
    image = nibabel.load(f"{folder}/dwi.nii.gz")
    b, bvec = np.loadtxt(f"{folder}/dwi.bval"), np.loadtxt(f"{folder}/dwi.bvec").T
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    table = gradient_table(b, bvecs=bvec * [-np.sign(np.linalg.det(axes)), 1, 1] @ axes.T)
    return TensorModel(table).fit(image.get_fdata()[voxels]).evecs[..., 0]


def mrtrix_axes(folder, voxels):
    if not shutil.which("dwi2tensor"):
        pytest.skip("MRtrix is not installed")
    for line in (
        "dwi2tensor -quiet dwi.nii.gz -fslgrad dwi.bvec dwi.bval -mask mask.nii.gz dt.nii",
        "tensor2metric -quiet dt.nii -vector vector.nii.gz",
    ):
        subprocess.run(line.split(), cwd=folder, check=True)
    return load(f"{folder}/vector")[voxels]


@pytest.mark.parametrize("axes_by", [dipy_axes, mrtrix_axes])
@pytest.mark.parametrize("handedness", [1, -1])
def test_tensors_point_along_the_layouts_fibres(run, handedness, axes_by):
    affine = reference(handedness)
    run(f"{PHANTOM} --model dispersed --reference reference.nii --out p")
    single = (load("p/truth/fascicles") == 1) & (load("p/truth/voxel_odi") < 0.2)
    assert set(load("p/regions")[single]) >= {1, 2, 3, 4, 5}
    peaks = load("p/truth/fitted_peaks")[..., :3]
    assert angles_deg(axes_by("p", single), peaks[single]).max() < 2
    # The curved bundle's fibres follow its ring in space.
    index = np.argwhere(single & (load("p/regions") == 3)) - [9.5, 11.5, 0]
    tangent = np.cross(index, [0, 0, 1]) @ affine[:3, :3].T
    assert angles_deg(tangent, peaks[single & (load("p/regions") == 3)]).max() < 0.1


@pytest.mark.parametrize("handedness", [1, -1])
def test_bundles_follow_their_streamlines(run, handedness):
    affine = reference(handedness)
    (a, along_a), (b, along_b) = straight(affine, [1, 0.6, 0.1]), straight(affine, [-0.7, 1, 0])
    save_streamlines("a.tck", a, affine), save_streamlines("b.trk", b, affine)
    Path("tissue.yaml").write_text("a: {radius_um: 1.5, odi: 0.05}\nb.trk: {radius_um: 3}\n")
    given = f"{PHANTOM} --model dispersed --reference reference.nii --out p --tractogram"
    run(f"{given} a.tck b.trk --tissue tissue.yaml")
    for radius, along in ((1.5, along_a), (3, along_b)):
        own = (load("p/truth/fascicles") == 1) & (load("p/truth/radius_um_0") == radius)
        assert own.sum() > 50
        assert angles_deg(dipy_axes("p", own), along).max() < 2
    assert load("p/truth/fascicles")[9, 9, 1] == 2
    assert load("p/truth/voxel_radius_um")[9, 9, 1] == pytest.approx(2.25, abs=0.3)

    save_streamlines("both.tck", a + b, affine)
    run(f"{given} both.tck --mask reference.nii")
    peaks = load("p/truth/fitted_peaks")[9, 9, 1, :6].reshape(2, 1, 3)
    assert angles_deg(peaks, np.array([along_a, along_b])).min(axis=0).max() < 0.1
    assert load("p/truth/voxel_odi")[0, 19, 0] == pytest.approx(0.7, abs=0.01)


def test_bad_tractograms_are_refused(run):
    affine = reference(1)
    lines = straight(affine, [1, 0, 0])[0]
    save_streamlines("a.tck", lines, affine), save_streamlines("whole.trk", lines, affine)
    save_streamlines("far.tck", [line + 500 for line in lines], affine)
    Path("cut.trk").write_bytes(Path("whole.trk").read_bytes()[: 1000 + 40 * 100])
    Path("cut.tck").write_bytes(Path("a.tck").read_bytes()[:-500])
    Path("big.yaml").write_text("a: {radius_um: 9}")
    Path("other.yaml").write_text("cst: {radius_um: 2}")
    for words, cause in {
        "far.tck": "far.tck: 100% of its streamlines' length lies outside",
        "cut.trk": "cut.trk: cannot be read",
        "cut.tck": "cut.tck: cannot be read",
        "big.yaml": "big.yaml: cannot be read",
        "a.tck --tissue big.yaml": "a.radius_um: 9 is outside the grid",
        "a.tck --tissue other.yaml": "no tractogram is named 'cst'",
    }.items():
        assert cause in run(f"{PHANTOM} --reference reference.nii --out p --tractogram {words}", 2)
    assert not Path("p").exists()


@pytest.mark.parametrize("model", ["parallel", "dispersed", "odf", "powder"])
def test_a_fit_finds_the_truth_and_its_twin_is_the_scan(run, model):
    reference(1)
    options = f"--protocol scan --substrate axons --csf --model {model}"
    run(f"phantom {options} --reference reference.nii --snr 100 --out p")
    mask = nibabel.load("p/mask.nii.gz")
    some = (mask.get_fdata() > 0) & (np.indices(GRID).sum(axis=0) % 9 == 0)
    nibabel.save(nibabel.Nifti1Image(some.astype("u1"), mask.affine), "some.nii")
    run(f"fit p/dwi.nii.gz {options} --noise rician --sigma 10 --mask some.nii --out maps")
    # In grey matter, the fit's prior takes a little free water for a higher diffusivity.
    name, bundles = "voxel_diffusivity_um2_ms", some & (load("p/regions") <= 5)
    error = abs(load(f"maps/{name}") - load(f"p/truth/{name}"))[bundles]
    assert np.mean(error < 2 * load(f"maps/{name}_sd")[bundles]) > 0.85
    run("phantom --maps maps --out twin")
    residual = np.sqrt(np.mean((load("twin/dwi") - load("p/dwi"))[some] ** 2, axis=1))
    expected = 10 if model == "powder" else load("maps/rmse")[some]  # powder's is of averages
    assert np.median(residual / expected) == pytest.approx(1, abs=0.05)
    np.testing.assert_array_equal(load("twin/mask"), some)
    if model in ("dispersed", "odf"):
        difference = load("twin/truth/voxel_odi") - load("p/truth/voxel_odi")
        assert np.nanmedian(abs(difference[some])) < 0.02
    if model == "odf":
        assert np.median(abs(load("maps/odf")[some, :6] - load("p/truth/odf")[some, :6])) < 0.01


def test_a_twin_under_another_protocol(run):
    options = "--substrate axons --pools cells --csf --model dispersed --shape 20 20 2"
    run(f"phantom {options} --protocol scan --out p")
    run(f"phantom {options} --protocol long planar --out other")
    run("phantom --maps p/truth --protocol long planar --out twin")
    np.testing.assert_allclose(load("twin/dwi"), load("other/dwi"), atol=0.01)
    assert "other pools" in run("phantom --maps p/truth --no-pools --out twin", 2)


def test_a_given_table_and_the_scanners_faults(run):
    b = np.repeat([0, 800], [3, 9])
    np.savetxt("own.bval", b[None]), np.savetxt("own.bvec", np.tile(np.eye(3), 4))
    given = f"{SMALL} --csf --bval own.bval --bvec own.bvec"
    run(f"{given} --out clean")
    clean = load("clean/dwi")
    water = load("clean/truth/csf_weight") == 1
    np.testing.assert_allclose(clean[water] / np.exp(-3e-3 * b), 1000, rtol=1e-5)

    run(f"{given} --drift 0.1 --dropped-slices 3 --out p")
    expected = clean * np.linspace(1, 0.9, 12)
    dropped = json.loads(Path("p/phantom.json").read_text())["dropped"]
    assert [each["volume"] >= 3 for each in dropped] == [True] * 3
    for each in dropped:
        expected[:, :, each["slice"], each["volume"]] *= each["kept"]
    np.testing.assert_allclose(load("p/dwi"), expected, rtol=1e-5)

    run(f"{given} --snr 20 --coils 4 --out p")
    air = load("p/dwi")[load("p/mask") == 0]
    assert np.mean(air**2) == pytest.approx(8 * 50**2, rel=4 * 0.5 / np.sqrt(air.size))
    run(f"{given} --snr 20 --coils 4 --out again")
    assert Path("again/dwi.nii.gz").read_bytes() == Path("p/dwi.nii.gz").read_bytes()


def test_a_users_files_are_spared(run):
    Path("dwi.bval").write_text("mine")
    assert "would be overwritten" in run(f"{SMALL} --out .", 2)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
