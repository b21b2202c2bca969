from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spinprint.inputs.errors import InputError
from spinprint.protocols import read_protocol

GAMMA = 0.267515319  # rad/(µm·ms) per T/m
SHELLS = {"shells_s_mm2": [0, 1000, 3000], "directions": 100}
PULSES = np.repeat([1.0, 0, -1], [10, 20, 10])
HARMONICS = np.arange(1, 4)
# q is sin(kt) along axis k, so the b-tensor is isotropic.
SPHERICAL = HARMONICS * np.cos(np.outer(np.arange(0.5, 100), HARMONICS) * np.pi / 50) / 3


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def turned(samples, name="w.txt", header="", **keys):
    if name.endswith(".npy"):
        np.save(name, samples)
    else:
        np.savetxt(name, samples, header=header, comments="", delimiter=",")
    return read_protocol({"waveform": name, "duration_ms": 40} | SHELLS | keys)


def listed(waveforms, dt_s=1e-3, form="%.6f", **keys):
    rows = [f"{len(w)} {dt_s} " + " ".join(form % x for x in np.ravel(w)) for w in waveforms]
    Path("w.scheme").write_text("\n".join(["VERSION: GRADIENT_WAVEFORM", *rows]))
    return read_protocol({"scheme": "w.scheme"} | keys)


def q_at(protocol, row, times):
    terms = zip(protocol.profile[row], protocol.q_rad_um[row], strict=True)
    profiles = protocol.profiles
    return sum(np.outer(np.interp(times, profiles[k].times_ms, profiles[k].q), v) for k, v in terms)


def assert_plays(protocol, waveforms, tolerance):
    for row, samples in enumerate(waveforms):
        expected = GAMMA * np.cumsum(samples, axis=0)
        ours = q_at(protocol, row, np.arange(1, len(samples) + 1))
        assert np.abs(ours - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize(
    ("samples", "name", "header"),
    [
        (np.outer(PULSES, [-3, 0, 4]), "w.csv", "gx,gy,gz"),
        (np.outer(PULSES, [1, 0, 0]), "w.txt", "40"),
        (np.outer([0, 1e-7, 0], PULSES), "w.txt", ""),
        (np.outer(PULSES, [1, 1, 1]).astype(int), "w.npy", ""),
        (-PULSES, "w.npy", ""),
        (PULSES, "w.txt", "40"),
    ],
)
def test_pgse_as_a_waveform_is_pgse(samples, name, header):
    ours = turned(samples, name, header)
    pgse = read_protocol(SHELLS | {"small_delta_ms": 10, "big_delta_ms": 30})
    (profile,) = ours.profiles
    assert profile.times_ms.tolist() == [0, 10, 30, 40]
    np.testing.assert_allclose(profile.q, [0, 1, 1, 0], atol=1e-14)
    np.testing.assert_allclose(ours.q_rad_um, pgse.q_rad_um, atol=1e-13)
    np.testing.assert_allclose(ours.gradient_t_m, pgse.gradient_t_m)


@pytest.mark.parametrize(("weights", "terms"), [([0, 1, 1], 2), ([2, 1, 1], 3), ([1, 1, 1], 3)])
def test_the_symmetry_axis_goes_onto_each_direction(weights, terms):
    protocol = turned(Rotation.from_rotvec([0.3, 1, -2]).apply(SPHERICAL * weights))
    assert len(protocol.profiles) == terms
    along, across, _ = np.square(weights) / np.sum(np.square(weights))
    b = np.repeat([0, 1, 3], [1, 100, 100])
    axial = np.einsum("mi,mj->mij", protocol.direction, protocol.direction)
    expected = b[:, None, None] * (along * axial + across * (np.eye(3) - axial))
    np.testing.assert_allclose(protocol.b_tensor_ms_um2, expected, atol=5e-3)
    np.testing.assert_allclose(protocol.b_ms_um2, b, rtol=1e-12)


def test_an_isotropic_waveform_along_z_is_not_turned():
    protocol = turned(SPHERICAL, duration_ms=100, shells_s_mm2=1000, directions=[[0, 0, 1]])
    scale = protocol.gradient_t_m[0] / np.linalg.norm(SPHERICAL, axis=1).max()
    assert_plays(protocol, [scale * SPHERICAL], 1e-12)


@pytest.mark.parametrize("form", ["%.6f", "%g", "%.4f"])
@pytest.mark.parametrize(
    ("shape", "terms"),
    [
        (SPHERICAL, 3),
        (SPHERICAL * [1, 1, 0], 2),
        (np.outer(PULSES, [1, 0, 0]), 1),
        (np.outer(SPHERICAL[:, 2], [0.48, 0.6, 0.64]).round(5), 1),
    ],
)
def test_rounded_turns_share_profiles(shape, terms, form):
    turns = Rotation.random(100, random_state=0)
    rows = [t.apply(shape) * g for t, g in zip(turns, [0.02, 0.04, 0.06, 0.08] * 25, strict=True)]
    protocol = listed([*rows, np.zeros((1, 3)), 0 * shape], form=form)
    assert len(protocol.profiles) == protocol.profile.shape[1] == terms
    assert_plays(protocol, rows, 1e-2 if form == "%.4f" else 1e-4)
    assert not protocol.q_rad_um[-2:].any()
    assert (protocol.duration_ms == len(shape)).all()


def test_unrelated_waveforms_stay_apart():
    random = np.random.default_rng(0)
    rows = [0.02 * random.normal(size=(n, 3)) for n in [30, 30, 30, 45] * 5]
    rows = [row - row.mean(axis=0) for row in rows]
    for length in (500, 501):
        rows.append(
            np.outer(np.repeat([1, 0, -1], [length, 1100 - 2 * length, length]), [0, 0.002, 0])
        )
    protocol = listed(rows, echo_time_ms=1200)
    assert protocol.profile.shape == (22, 3) and len(protocol.profiles) == 62
    assert protocol.q_rad_um.any(axis=2).sum(axis=1).tolist() == [3] * 20 + [1, 1]
    assert_plays(protocol, rows, 1e-4)
    assert protocol.direction[-1].tolist() == [0, 1, 0]


def test_rounding_is_corrected_and_more_is_refused():
    (profile,) = turned(np.where(PULSES < 0, -0.9999, PULSES)).profiles
    np.testing.assert_allclose(profile.q, [0, 1, 1, 0], atol=1e-14)
    with pytest.raises(InputError, match=r"w\.txt: .* does not refocus: q ends at 10 %"):
        turned(PULSES[:-1])
    with pytest.raises(InputError, match=r"line 4: .* does not refocus: q ends at 100 %"):
        listed([0.01 * SPHERICAL, 0 * SPHERICAL, 0.01 * np.abs(SPHERICAL)])


@pytest.mark.parametrize(
    ("samples", "keys", "message"),
    [
        (0 * SPHERICAL, {}, "zero throughout"),
        (SPHERICAL[:, :2], {}, "not 100 rows of 2"),
        (SPHERICAL, {"header": "101"}, "announces 101 samples, but holds 100"),
        (SPHERICAL * [1, np.nan, 1], {}, "not a finite number"),
        (1j * SPHERICAL, {"name": "w.npy"}, "real numbers"),
        (np.array([{}]), {"name": "w.npy"}, "cannot be read as a NumPy array"),
        (np.zeros((0, 3)), {"name": "w.npy"}, "w.npy"),
        (SPHERICAL, {"duration_ms": 0.076}, "seconds"),
        (SPHERICAL, {"duration_ms": None}, "needs duration_ms"),
        (SPHERICAL, {"echo_time_ms": 30}, "shorter than the 40 ms"),
        (SPHERICAL, {"small_delta_ms": 3}, "does not apply together with waveform"),
    ],
)
def test_impossible_waveforms(samples, keys, message):
    with pytest.raises(InputError, match=message):
        turned(samples, **keys)


@pytest.mark.parametrize(
    ("samples", "dt_s", "message"),
    [
        (0.05 * SPHERICAL, 0.5, "seconds, not ms"),
        (50 * SPHERICAL, 1e-3, "T/m"),
        (SPHERICAL[:, :2], 1e-3, "K is 100 and the line has 202"),
    ],
)
def test_impossible_waveform_schemes(samples, dt_s, message):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        listed([samples], dt_s)
