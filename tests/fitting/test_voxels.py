"""What `fit` makes of its arguments."""

import subprocess
import sys

import numpy as np
import pytest
from fitting.closed_form import ClosedForm, Z, crossing, random_axes, table, water

from spinprint.fitting import FitSpec, fit
from spinprint.inputs.errors import InputError

D = ClosedForm()
SIGNALS = D.turned(Z)[:2]
ALONG_Z = np.tile(Z, (2, 1, 1))


def test_zero_one_or_two_fascicles():
    peaks = crossing(np.random.default_rng(0), 4)
    weights = np.array([[0, 0, 1], [0.8, 0, 0.2], [0, 0.9, 0.1], [0.5, 0.3, 0.2]])
    signals = D.mixtures(np.tile([20, 13], (4, 1)), weights, peaks)
    peaks[0], peaks[1, 1], peaks[2, 0] = 0, np.nan, 0
    result = fit(D, signals, peaks=peaks, csf=True)
    np.testing.assert_array_equal(result.entry, [[-1, -1], [20, -1], [-1, 13], [20, 13]])
    np.testing.assert_allclose(result.weight, weights[:, :2], atol=1e-6)
    np.testing.assert_allclose(result.csf_weight, weights[:, 2], atol=1e-6)
    for name in ("radius_um", "radius_um_sd", "fraction_mean"):
        np.testing.assert_array_equal(result[name].isnull(), result.entry < 0)
    nothing = fit(D, signals[0], peaks=peaks[0])
    assert nothing.m0.item() == 0
    assert nothing.rmse.item() == pytest.approx(np.sqrt(np.mean(signals[0] ** 2)))


@pytest.mark.parametrize("peaks", [None, np.tile(Z, (8, 1, 1))])
def test_bad_voxels_do_not_stop_a_run(peaks):
    signals = np.tile(D.turned(Z)[20], (8, 1))
    signals[0], signals[1], signals[2], signals[3, 7], signals[4, 7] = np.nan, 0, -1, np.nan, np.inf
    signals[5, 7], signals[6] = -0.01, 1
    result = fit(D, signals, peaks=peaks, csf=True)
    assert (result.entry[:5] == -1).all() and (result.m0[:5] == 0).all()
    assert result.rmse[:5].isnull().all() and result.rmse[5:].notnull().all()
    assert result.entry[7, 0] == 20
    assert fit(D, signals[:0], peaks=None if peaks is None else peaks[:0]).sizes["voxel"] == 0


def test_a_subject_has_its_own_table(tmp_path):
    rng = np.random.default_rng(1)
    b = np.append([5, 0, 10], rng.choice([700, 2000, 5600], 90) + rng.normal(0, 10, 90))
    own = b, random_axes(rng, 93)
    peaks, entries = crossing(rng, 10), rng.integers(len(D.index), size=(10, 2))
    signals = D.mixtures(entries, rng.dirichlet([5, 5, 1], 10), peaks, own)
    np.savetxt(tmp_path / "bval", b[None])
    np.savetxt(tmp_path / "bvec", own[1].T)
    for bval, bvec in (own, (b, own[1].T), (tmp_path / "bval", str(tmp_path / "bvec"))):
        result = fit(D, signals, peaks=peaks, csf=True, bval=bval, bvec=bvec)
        np.testing.assert_array_equal(result.entry, entries)
        assert result.rmse.max() < 2e-7


def test_several_timings_and_echoes_keep_their_rows():
    rng = np.random.default_rng(2)
    d = ClosedForm(
        big_delta_ms=np.tile([20, 50], 32), echo_time_ms=np.repeat([70, 110], 32), t2_ms=90
    )
    own = d.b * rng.uniform(0.99, 1.01, 64) + 5, random_axes(rng, 64)
    axis = random_axes(rng)
    signal = 0.7 * d.turned(axis, own)[21] + 0.3 * water(own[0]) * np.exp(-d.echo_time_ms / 2000)
    result = fit(d, signal, peaks=axis, csf=True, bval=own[0], bvec=own[1])
    assert result.entry.item() == 21
    assert result.csf_weight.item() == pytest.approx(0.3, abs=1e-6)
    for rows in (slice(None, None, -1), slice(1, None)):
        with pytest.raises(InputError, match="several timings"):
            fit(d, signal[rows], peaks=axis, bval=own[0][rows], bvec=own[1][rows])


@pytest.mark.parametrize(("snr", "median_deg"), [(np.inf, 0.05), (30, 3)])
@pytest.mark.parametrize("shells", [(1000, 3000, 5000), (3000,)])
def test_directions_are_estimated(shells, snr, median_deg):
    rng = np.random.default_rng(3)
    d = ClosedForm(fractions=(0.5, 0.6, 0.75), gradients=table(shells, 90 // len(shells)))
    peaks = crossing(rng, 60, 50)
    weights = np.repeat([[0.35, 0.55, 0.1], [0.9, 0, 0.1], [0, 0, 1]], 20, axis=0)
    signals = d.mixtures(rng.integers(18, size=(60, 2)), weights, peaks)
    result = fit(d, signals + rng.normal(size=signals.shape) / snr, csf=True)
    counts = (result.entry.values >= 0).sum(axis=1)
    assert np.mean(counts == np.repeat([2, 1, 0], 20)) >= 0.95
    assert (result.weight[:, 0] >= result.weight[:, 1]).all()
    cosine = np.abs(peaks @ result.direction.values.transpose(0, 2, 1)).max(axis=2)
    error_deg = np.degrees(np.arccos(np.minimum(cosine[weights[:, :2] > 0], 1)))
    assert np.median(error_deg) < median_deg


@pytest.mark.parametrize("symmetry", ["none", "isotropic"])
def test_entries_without_an_axis_are_matched_as_they_stand(symmetry):
    d = ClosedForm(symmetry=symmetry)
    result = fit(d, 0.8 * d.turned(Z) + 0.2 * water(d.b), csf=True, bval=d.b, bvec=-d.direction)
    np.testing.assert_array_equal(result.entry, np.arange(32)[:, None])
    np.testing.assert_allclose(result.csf_weight, 0.2, atol=1e-5)


def test_substrates_are_chosen_by_name():
    d = ClosedForm(symmetry=["none"] * 8 + ["axial"] * 24, substrate=["cells"] * 8 + ["axons"] * 24)
    with pytest.raises(InputError, match=r"'cells' has no axis.*`substrate`"):
        fit(d, SIGNALS)
    with pytest.raises(InputError, match=r"'cells' has no axis.*onto peaks"):
        fit(d, SIGNALS, peaks=ALONG_Z, substrate="cells")
    with pytest.raises(InputError, match="° from the protocol's"):
        fit(d, SIGNALS, substrate="cells", bval=d.b, bvec=d.direction[:, ::-1])
    result = fit(d, d.turned(Z)[[19, 1]], peaks=ALONG_Z, substrate=["axons"])
    assert result.entry[0, 0] == 19 and result.entry[1, 0] >= 8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signals": SIGNALS[:, 1:]}, "63 measurements, but the protocol has 64"),
        ({"signals": SIGNALS[None]}, "voxel × measurement"),
        ({"signals": SIGNALS * 1j}, "real numbers"),
        ({"peaks": np.ones((2, 3, 3))}, "at most two"),
        ({"peaks": np.ones((3, 1, 3))}, "for 2 voxels"),
        ({"protocol": "scna"}, "did you mean 'scan'"),
        ({"substrate": "axon"}, "did you mean 'axons'"),
        ({"sigma": 0}, "above 0"),
        ({"sigma": [1, 1, 1]}, "one a voxel"),
        ({"threads": 0}, "threads"),
        ({"bval": D.b}, "go together"),
        ({"bval": D.b[1:], "bvec": D.direction[1:]}, "bval has 63 b-values"),
        ({"bval": D.b * 1.2, "bvec": D.direction}, "does not cover b = 6000"),
        ({"bval": D.b / 1000, "bvec": D.direction}, "give b in s/mm²"),
        ({"bval": D.b, "bvec": 0 * D.direction}, "has no direction"),
        ({"bval": D.b, "bvec": D.direction * [1, 1, 0]}, "in one plane"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(D, **{"signals": SIGNALS} | arguments)


def test_spec_lists_files_and_arguments():
    subjects = {"s-1": {"dwi": "d.nii", "peaks": "p.nii", "sigma": "n.nii"}, "s2": {"dwi": "e.nii"}}
    spec = FitSpec.parse({"csf": True, "sigma": 4, "substrate": "a", "subjects": subjects}, "fit")
    assert spec.files("s-1") == ["d.nii", "p.nii", "n.nii"]
    assert spec.arguments("s-1")["sigma"] == "n.nii"
    assert spec.arguments("s2").items() >= {"sigma": 4, "csf": True, "substrate": ["a"]}.items()


@pytest.mark.parametrize(
    ("subjects", "message"),
    [
        ({}, "at least 1"),
        ({"../up": {"dwi": "d"}}, "cannot name a folder"),
        ({8: {"dwi": "d"}}, "in quotes"),
        ({"s": {"dwi": "d", "bval": "b"}}, "go together"),
        ({"s": {"dwi": "d", "sigma": -1}}, "above 0"),
        ({"s": {"dwi": "d", "maks": "m"}}, "did you mean 'mask'"),
    ],
)
def test_spec_refusals(subjects, message):
    with pytest.raises(InputError, match=message):
        FitSpec.parse({"subjects": subjects}, "fit")


def test_import_is_light():
    heavy = "{'scipy', 'xarray', 'nibabel', 'dipy', 'pandas'}"
    code = f"import sys, spinprint.fitting; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
