"""A scan's regions, prior, gradient nonlinearity and averaged shells, from files to files."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from fitting.closed_form import ClosedForm, random_axes, table
from scans.phantoms import rician, save

from spinprint.fitting import fit_scan
from spinprint.inputs.errors import InputError
from spinprint.scans import images

D = ClosedForm(radii=(2, 4, 6))
GRID = (5, 4, 3)
RNG = np.random.default_rng(0)
AXES, ENTRIES = random_axes(RNG, 60, 1), RNG.integers(4, 8, size=(60, 1))
WATER = RNG.uniform(0, 0.6, 60)
WEIGHTS = np.column_stack([1 - WATER, WATER])
SIGNALS = rician(1000 * D.mixtures(ENTRIES, WEIGHTS, AXES).reshape(*GRID, -1), 10, RNG)


def load(out, name):
    return nib.load(out / f"{name}.nii.gz").get_fdata()


@pytest.fixture
def files(tmp_path):
    return {"dwi": save(tmp_path / "dwi.nii", SIGNALS), "out": tmp_path / "maps", "csf": True}


def test_a_regions_parameters_count_by_the_tissue_in_each_voxel(files, tmp_path, monkeypatch):
    monkeypatch.setattr(images, "RUN_VALUES", 25 * 64)
    labels = RNG.choice([0, 2, 1001], GRID)
    labels[0], mask = 77, np.indices(GRID)[0] > 0
    files |= {"mask": save(tmp_path / "mask.nii", mask), "model": "dispersed"}
    fit_scan(D, regions=save(tmp_path / "labels.nii", labels), **files)
    out = files["out"]
    means = pd.read_csv(out / "regions.csv", index_col="region")
    assert means["voxels"].to_dict() == {k: np.sum(mask & (labels == k)) for k in (2, 77, 1001)}
    assert means.loc[77].drop("voxels").isna().all()
    assert all((out / f"{name}.nii.gz").exists() for name in means.columns[1:])
    inside, water = mask & (labels == 2), load(out, "csf_weight")
    fraction = np.average(load(out, "voxel_fraction")[inside], weights=1 - water[inside])
    assert means.loc[2, "voxel_fraction"] == pytest.approx(fraction, rel=1e-5)
    assert means.loc[2, "csf_weight"] == pytest.approx(water[inside].mean(), rel=1e-5)
    assert nib.load(out / "fascicles.nii.gz").get_data_dtype().kind == "i"
    assert not load(out, "fascicles")[0].any() and load(out, "fan_0").shape == (*GRID, 3)
    fit_scan(D, **files)
    assert not (out / "regions.csv").exists()


@pytest.mark.parametrize(("value", "message"), [(1.5, "nearest-neighbour"), (0, "no label")])
def test_an_image_that_holds_no_labels_is_refused(value, message, files, tmp_path):
    with pytest.raises(InputError, match=message):
        fit_scan(D, regions=save(tmp_path / "labels.nii", np.full(GRID, value)), **files)


def test_a_learned_prior_can_be_read_again(files):
    out = files["out"]
    fit_scan(D, model="dispersed", **files)
    flat, flat_sd = json.loads((out / "prior.json").read_text()), load(out, "voxel_radius_um_sd")
    fit_scan(D, model="dispersed", prior="learned", threads=2, **files)
    learned = load(out, "voxel_radius_um")
    assert (flat["voxels"], json.loads((out / "prior.json").read_text())["voxels"]) == (0, 60)
    assert np.median(load(out, "voxel_radius_um_sd")) < np.median(flat_sd)
    fit_scan(D, model="dispersed", prior=out / "prior.json", threads=1, **files)
    np.testing.assert_array_equal(load(out, "voxel_radius_um"), learned)


def deviated(deviation):
    """Each voxel's signal under its own gradients, and the nine volumes as the HCP orders them."""
    signals = []
    for k, matrix in enumerate(np.eye(3) + deviation):
        vectors = D.direction @ matrix.T
        length = np.linalg.norm(vectors, axis=1)
        own = D.b * length**2, vectors / np.maximum(length, 1e-9)[:, None]
        signals.append(D.mixtures(ENTRIES[[k]], WEIGHTS[[k]], AXES[[k]], own)[0])
    volumes = [deviation[:, row, column] for column in range(3) for row in range(3)]
    return 1000 * np.reshape(signals, (*GRID, -1)), np.transpose(volumes).reshape(*GRID, 9)


def test_each_voxel_is_fitted_with_its_own_gradients(files, tmp_path):
    deviation = RNG.uniform(-0.04, 0.04, (60, 3, 3)) - 0.06 * np.eye(3)
    deviation[:, 0, 1] += 0.1  # a transposed matrix would turn the fibres the other way
    signals, volumes = deviated(deviation)
    save(files["dwi"], signals)
    files["peaks"] = save(tmp_path / "peaks.nii", AXES.reshape(*GRID, 3))
    fit_scan(D, **files)
    assert np.median(load(files["out"], "rmse")) > 5
    fit_scan(D, grad_dev=save(tmp_path / "grad_dev.nii.gz", volumes), **files)
    assert load(files["out"], "rmse").max() < 0.1
    np.testing.assert_array_equal(load(files["out"], "entry_0").ravel(), ENTRIES[:, 0])


@pytest.mark.parametrize("model", ["dispersed", "odf", "powder"])
def test_every_model_takes_the_bias_of_nonlinear_gradients_out(model, files, tmp_path):
    d = ClosedForm(radii=(4,), gradients=table((1000, 2000), 30))
    weaker = d.b * 0.88**2, d.direction
    signals = 1000 * d.mixtures(np.full((60, 1), 1), np.tile([1.0, 0], (60, 1)), AXES, weaker)
    save(files["dwi"], rician(signals.reshape(*GRID, -1), 5, np.random.default_rng(0)))
    grad_dev = save(tmp_path / "grad_dev.nii", np.tile(-0.12 * np.eye(3).ravel(), (*GRID, 1)))
    means = []
    for image in (None, grad_dev):
        fit_scan(d, model=model, grad_dev=image, **files | {"csf": False})
        means.append(load(files["out"], "voxel_fraction").mean())
    assert means[0] > 0.5 and means[1] == pytest.approx(0.45, abs=0.01)


@pytest.mark.parametrize(
    ("volumes", "message"),
    [
        (0.12 * np.eye(3), "raises b to 6272 s/mm², .* end at 5750; build it for a b of 6300"),
        (np.eye(3), r"not I \+ L"),
        (np.zeros(6), "expected the nine volumes"),
    ],
)
def test_a_grad_dev_that_cannot_be_used_is_refused(volumes, message, files, tmp_path):
    image = save(tmp_path / "grad_dev.nii", np.tile(volumes.ravel(), (*GRID, 1)))
    with pytest.raises(InputError, match=message):
        fit_scan(D, grad_dev=image, **files)
    assert not files["out"].exists()


def test_trace_weighted_shells_are_fitted_under_powder(files, caplog):
    d, (b, direction) = ClosedForm(radii=(2,)), table(count=300, b0=1)
    shells = np.unique(b)
    dense = d.turned(np.array([0, 0, 1.0]), (b, direction))[2]
    means = [1000 * dense[b == shell].mean() for shell in shells]
    own = {"bval": shells, "bvec": np.zeros((4, 3)), "sigma": 2, "csf": False}
    save(files["dwi"], np.tile(means, (*GRID, 1)))
    fit_scan(d, model="powder", **files | own)
    np.testing.assert_allclose(load(files["out"], "voxel_fraction"), 0.6, atol=0.005)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    with pytest.raises(InputError, match="no direction"):
        fit_scan(d, model="dispersed", **files | own)


def test_a_grids_edge_is_counted_over_slices_with_their_own_measurements(files, caplog):
    entries = np.full((60, 1), 7)
    signals = rician(1000 * D.mixtures(entries, WEIGHTS, AXES).reshape(*GRID, -1), 10, RNG)
    signals[:, :, 1, 1] *= 0.2
    save(files["dwi"], signals)
    record = fit_scan(D, model="dispersed", repair=True, **files)
    assert [finding["kind"] for finding in record["findings"]] == ["dropped_slices"]
    (edge,) = [edge for edge in record["edges"] if edge["parameter"] == "fraction"]
    flags = load(files["out"], "fraction_at_edge_0")
    assert (edge["end"], edge["share"]) == ("high", pytest.approx(flags.mean()))
    assert caplog.text.count("fraction is at the high end") == 1
