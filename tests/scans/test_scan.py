"""Scans in, maps out."""

import json
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from fitting.closed_form import ClosedForm, crossing

from spinprint.fitting import check_scan, fit_scan
from spinprint.inputs.errors import InputError
from spinprint.scans import images, maps

D = ClosedForm(radii=(2, 4, 6))
GRID = (4, 3, 2)
RNG = np.random.default_rng(0)
PEAKS = crossing(RNG, 24)  # in the axes of the gradient table
ENTRIES = RNG.integers(len(D.index), size=(24, 2))
WEIGHTS = RNG.dirichlet([9, 9, 2], 24)
SIGNALS = 1000 * D.mixtures(ENTRIES, WEIGHTS, PEAKS)
# 30° about z, with uneven voxels.
TURN = np.array([[0.75**0.5, -0.5, 0], [0.5, 0.75**0.5, 0], [0, 0, 1]])
RAS, LAS = (nib.affines.from_matvec(TURN * [x, 1.5, 3], [-9, 4, 7]) for x in (2, -2))


def save(path, values, affine=RAS, shape=(-1,), descrip="", dtype="f4"):
    image = nib.Nifti1Image(np.reshape(values, GRID + shape).astype("f4"), affine, dtype=dtype)
    image.header["descrip"] = descrip
    image.to_filename(path)
    return path


def load(out, name):
    return nib.load(out / f"{name}.nii.gz").get_fdata().reshape(24, -1).squeeze()


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def files(tmp_path):
    return {
        "dwi": save(tmp_path / "dwi.nii.gz", SIGNALS),
        "out": tmp_path / "maps",
        "peaks": [save(tmp_path / f"dyads{k}.nii.gz", PEAKS[:, k]) for k in (0, 1)],
        "csf": True,
    }


def test_maps_hold_the_fit_on_the_scans_grid(files, tmp_path, monkeypatch):
    monkeypatch.setattr(images, "RUN_VALUES", 5 * 64)
    inside = np.arange(24) % 2 == 0  # the upper slice is empty
    signals = SIGNALS.copy()
    signals[0] = np.nan
    save(files["dwi"], signals)
    noise = save(tmp_path / "noise.nii", np.arange(24), shape=())
    fit_scan(D, mask=save(tmp_path / "mask.nii", inside, shape=()), sigma=noise, **files)
    out, fitted = files["out"], inside & (np.arange(24) > 0)
    for k in (0, 1):
        np.testing.assert_array_equal(load(out, f"entry_{k}"), np.where(fitted, ENTRIES[:, k], -1))
        np.testing.assert_allclose(load(out, f"weight_{k}"), WEIGHTS[:, k] * fitted, atol=1e-5)
        radius = D.index.radius_um.to_numpy()[ENTRIES[:, k]] * inside
        np.testing.assert_array_equal(load(out, f"radius_um_{k}"), [np.nan, *radius[1:]])
        assert (load(out, f"radius_um_sd_{k}")[fitted] >= 0).all()
    np.testing.assert_allclose(load(out, "m0"), 1000 * fitted, rtol=1e-5)
    np.testing.assert_array_equal(load(out, "sigma")[fitted], np.arange(24)[fitted])
    record = json.loads((out / "fit.json").read_text())
    assert (record["voxels"], record["fitted"]) == (12, 11)
    assert sorted(contents(out)) == sorted([*record["maps"], "fit.html", "fit.json", "prior.json"])
    for name in record["maps"]:
        image = nib.load(out / name)
        assert image.shape[:3] == GRID and image.header.get_zooms()[:3] == (2, 1.5, 3)
        np.testing.assert_array_equal(image.affine, nib.load(files["dwi"]).affine)


@pytest.mark.parametrize("affine", [RAS, LAS])
@pytest.mark.parametrize("layout", ["fsl", "mrtrix", "mrtrix-split", "dipy", "voxel", "own"])
def test_peaks_follow_their_tools_axes(layout, affine, tmp_path):
    # FSL's first axis points to the subject's left, however the image is stored.
    scanner = (PEAKS * [-1, 1, 1]) @ TURN.T
    path, out, frame = tmp_path / "peaks.nii.gz", tmp_path / "maps", "auto"
    dwi = save(tmp_path / "dwi.nii", SIGNALS, affine)
    if layout in ("fsl", "mrtrix-split"):
        vectors, descrip = (PEAKS, "FSL5.0") if layout == "fsl" else (scanner, "MRtrix version: 3")
        peaks = [
            save(tmp_path / f"{k}.nii", vectors[:, k], affine, descrip=descrip) for k in (0, 1)
        ]
    elif layout == "mrtrix":
        third = np.where(np.arange(24)[:, None] % 2, np.nan, [0.05, 0, 0])
        peaks = save(path, np.hstack([0.6 * scanner[:, 0], third, 0.3 * scanner[:, 1]]), affine)
    elif layout == "dipy":
        peaks = save(path, PEAKS, affine, (2, 3))
    elif layout == "voxel":
        peaks, frame = save(path, PEAKS * [-1 if affine is RAS else 1, 1, 1], affine), "voxel"
    else:
        fit_scan(D, dwi, out, peaks=save(path, scanner, affine), csf=True)
        peaks = out / "fitted_peaks.nii.gz"
    fit_scan(D, dwi, out, peaks=peaks, csf=True, peaks_frame=frame)
    assert load(out, "rmse").max() < 1e-3
    written = load(out, "fitted_peaks").reshape(24, 2, 3)
    np.testing.assert_allclose(written, scanner * WEIGHTS[:, :2, None], atol=1e-5)


def test_scaled_integers_with_estimated_directions(tmp_path):
    dwi = save(tmp_path / "dwi.nii.gz", SIGNALS, dtype="i2")
    assert fit_scan(D, dwi, tmp_path / "maps", csf=True)["explained"] > 0.999
    np.testing.assert_allclose(load(tmp_path / "maps", "m0"), 1000, rtol=0.01)


def test_wrong_axes_are_noticed(files, caplog):
    fit_scan(D, **files | {"dwi": save(files["dwi"], SIGNALS[:, ::-1])})
    assert "check the order of the volumes" in caplog.text


def test_a_new_fit_replaces_the_old_and_nothing_else(files):
    fit_scan(D, **files)
    out = files["out"]
    (out / "smoothed.nii.gz").write_bytes((out / "m0.nii.gz").read_bytes())
    (out / "fit.json").unlink()
    record = fit_scan(D, **files | {"peaks": files["peaks"][:1]})
    assert "weight_1.nii.gz" not in contents(out)
    assert set(contents(out)) == {
        *record["maps"],
        "fit.html",
        "fit.json",
        "prior.json",
        "smoothed.nii.gz",
    }


def test_an_input_is_never_overwritten(files, tmp_path):
    noise = save(tmp_path / "sigma.nii.gz", np.ones(24), shape=())
    before = contents(tmp_path)
    with pytest.raises(InputError, match="would overwrite"):
        fit_scan(D, **files | {"out": tmp_path, "sigma": noise})
    assert contents(tmp_path) == before
    fit_scan(D, sigma="2.5", **files)
    assert (load(files["out"], "sigma") == 2.5).all()


def test_an_interrupted_fit_leaves_the_old_one(files, monkeypatch):
    fit_scan(D, **files)
    before, compress = contents(files["out"]), maps.Maps._compress

    def interrupt(self, name):
        if name == "m0":
            raise KeyboardInterrupt
        compress(self, name)

    monkeypatch.setattr(maps.Maps, "_compress", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit_scan(D, **files | {"csf": False})
    assert contents(files["out"]) == before


def test_memory_does_not_grow_with_the_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(images, "RUN_VALUES", 64 * 1000)
    d = ClosedForm(symmetry="isotropic")

    def peak_bytes(slices):
        values = np.tile(SIGNALS[0].astype("f4"), (25, 40, slices, 1))
        nib.Nifti1Image(values, RAS).to_filename(tmp_path / "dwi.nii.gz")
        tracemalloc.start()
        fit_scan(d, tmp_path / "dwi.nii.gz", tmp_path / "maps", threads=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    # The lesser of two runs: now and then the interpreter regrows a table of its own.
    small, large = (min(peak_bytes(slices), peak_bytes(slices)) for slices in (3, 18))
    assert large < 1.1 * small


@pytest.mark.parametrize(
    ("key", "shape", "affine", "message"),
    [
        ("dwi", (*GRID, 63), RAS, "63 measurements, but the protocol has 64"),
        ("dwi", GRID, RAS, "expected a 4-D scan"),
        ("mask", (4, 3, 3), RAS, "has shape 4 × 3 × 3, but"),
        ("mask", GRID, LAS, "another affine"),
        ("mask", (*GRID, 2), RAS, "one volume"),
        ("peaks", (*GRID, 4), RAS, "three volumes"),
        ("peaks", (3, 4, 2, 3), RAS, "has shape 3 × 4 × 2, but"),
        ("sigma", (1, 1, 1), RAS, "has shape"),
    ],
)
def test_headers_are_enough_to_refuse(files, tmp_path, key, shape, affine, message):
    nib.Nifti1Image(np.ones(shape), affine).to_filename(tmp_path / "bad.nii")
    arguments = {"dwi": files["dwi"], key: tmp_path / "bad.nii"}
    with pytest.raises(InputError, match=message):
        check_scan(D.b, **arguments)
    with pytest.raises(InputError, match=message):
        fit_scan(D, out=files["out"], **arguments)
    assert not files["out"].exists()


def test_uncovered_b_is_refused_before_a_dictionary_exists(files):
    check_scan([0, 4400], files["dwi"], bval=D.b, bvec=D.direction)
    with pytest.raises(InputError, match="does not cover b = 5000 s/mm²; it ends at 3450"):
        check_scan([0, 3000], files["dwi"], bval=D.b, bvec=D.direction)


@pytest.mark.parametrize("name", ["cut.nii", "cut.nii.gz"])
@pytest.mark.parametrize("kept", [0, 100, -500])
def test_damaged_scans_are_refused(files, tmp_path, name, kept):
    path = save(tmp_path / name, SIGNALS)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=name):
        fit_scan(D, **files | {"dwi": path})
    assert not files["out"].exists()


def test_an_empty_mask_and_a_file_for_a_folder_are_refused(files, tmp_path):
    with pytest.raises(InputError, match="no voxel above zero"):
        fit_scan(D, mask=save(tmp_path / "mask.nii", np.zeros(24), shape=()), **files)
    with pytest.raises(InputError, match="cannot be written"):
        fit_scan(D, **files | {"out": files["dwi"]})
