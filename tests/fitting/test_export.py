"""The .mat for microstructure_fingerprinting."""

import numpy as np
import pytest
from fitting.closed_form import ClosedForm, Z, random_axes, table
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

from spinprint.dictionary.export import export
from spinprint.inputs.errors import InputError
from spinprint.protocols.protocol import GAMMA_RAD_S_T


def exported(d, tmp_path):
    export(d, tmp_path / "d.mat")
    assert matfile_version(tmp_path / "d.mat") == (1, 0)  # version 5
    return loadmat(tmp_path / "d.mat", squeeze_me=True)


def b_s_mm2(scheme):
    strength, big, small = scheme[:, 3:6].T
    return (GAMMA_RAD_S_T * strength * small) ** 2 * (big - small / 3) * 1e-6


def test_fields_are_in_si_units(tmp_path):
    d = ClosedForm(t2_ms=70)
    file = exported(d, tmp_path)
    np.testing.assert_array_equal(file["dictionary"], d["scan"].signal.T)
    np.testing.assert_allclose(file["sch_mat"][:, :3], d.direction)
    np.testing.assert_allclose(file["sch_mat"][:, 4:], np.tile([0.0218, 0.0129, 0.08], (64, 1)))
    np.testing.assert_allclose(b_s_mm2(file["sch_mat"]), d.b)
    np.testing.assert_array_equal(file["orientation"], Z)
    assert (file["num_atom"], file["num_ear"]) == (32, 0) and isinstance(file["num_atom"], int)
    assert list(file["fasc_propnames"]) == ["radius_m", "fraction", "intra_fraction", "entry"]
    np.testing.assert_allclose(file["radius_m"], d.index.radius_um * 1e-6)
    assert (file["T2_csf"], file["DIFF_csf"]) == pytest.approx((2, 3e-9), rel=1e-12)


def test_jitter_is_moved_onto_shells_with_its_signal(tmp_path, caplog):
    rng = np.random.default_rng(0)
    b = table()[0] * rng.uniform(0.99, 1.01, 64) + rng.choice([5, 10], 64)
    d = ClosedForm(gradients=(b, random_axes(rng, 64)))
    file = exported(d, tmp_path)
    scheme = file["sch_mat"]
    assert len(np.unique(scheme[:, 3])) == 4 and not scheme[:4, :4].any()
    expected = d.turned(Z, (b_s_mm2(scheme), scheme[:, :3]))
    np.testing.assert_allclose(file["dictionary"], expected.T, atol=3e-7)
    assert "with 0 in place of every b up to 10" in caplog.text


def test_entries_without_an_axis_are_left_out(tmp_path, caplog):
    d = ClosedForm(symmetry=["none"] * 8 + ["axial"] * 24, substrate=["cells"] * 8 + ["axons"] * 24)
    np.testing.assert_array_equal(exported(d, tmp_path)["entry"], np.arange(8, 32))
    assert "'cells' has no axis" in caplog.text


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"symmetry": "none"}, "no axis of symmetry"),
        ({"big_delta_ms": np.tile([20, 50], 32)}, "Δ from 20 to 50 ms"),
        ({"echo_time_ms": np.tile([60, 90], 32)}, "echo times from 60 to 90 ms"),
        ({"big_delta_ms": 200}, "spin echo"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        export(ClosedForm(**keys), tmp_path / "d.mat")
    assert not any(tmp_path.iterdir())
