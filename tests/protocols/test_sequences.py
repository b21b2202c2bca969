import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from spinprint.inputs.errors import InputError
from spinprint.protocols import Protocol, ProtocolSpec, read_protocol
from spinprint.protocols.directions import spread

GAMMA = 0.267515319  # rad/(µm·ms) per T/m
SHELLS = {"shells_s_mm2": [0, 1000, 3000], "directions": [[0, 0, -2], [1, 2, 2]]}
PGSE = SHELLS | {"small_delta_ms": 10, "big_delta_ms": 30}
B = np.array([0, 1, 1, 3, 3])
SEQUENCES = [
    PGSE,
    PGSE | {"small_delta_ms": 0},
    PGSE | {"small_delta_ms": 30},
    PGSE | {"ramp_ms": 2},
    PGSE | {"sequence": "ogse", "frequency_hz": 130},
    SHELLS | {"sequence": "OGSE", "frequency_hz": 50},
    PGSE | {"sequence": "double encoding", "angle_deg": 180, "small_delta_ms": 0},
    PGSE | {"sequence": "dde", "angle_deg": 0, "mixing_time_ms": 5, "ramp_ms": 1},
    SHELLS | {"sequence": "pgste", "small_delta_ms": 4, "mixing_time_ms": 100},
]


@pytest.mark.parametrize("spec", SEQUENCES)
def test_single_axis_sequences(spec):
    protocol = read_protocol(spec)
    (profile,) = protocol.profiles
    assert protocol.profile.shape == (5, 1)
    assert (np.abs(profile.q).max(), profile.q[0], profile.q[-1]) == (1, 0, 0)
    assert profile.times_ms[0] == 0 and (np.diff(profile.times_ms) >= 0).all()
    axes = np.array([[0, 0, 0], *[[0, 0, -1], [1 / 3, 2 / 3, 2 / 3]] * 2])
    expected = B[:, None, None] * axes[:, :, None] * axes[:, None, :]
    np.testing.assert_allclose(protocol.b_tensor_ms_um2, expected, atol=1e-12)
    np.testing.assert_allclose(protocol.direction, axes, atol=1e-15)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(1, 40), st.floats(0, 1), st.floats(0, 50))
def test_gradient_of_ramped_pulses(delta, share, gap):
    ramp = share * delta
    big = delta + ramp + gap
    protocol = read_protocol(PGSE | {"small_delta_ms": delta, "big_delta_ms": big, "ramp_ms": ramp})
    time = delta**2 * (big - delta / 3) + ramp**3 / 30 - delta * ramp**2 / 6
    np.testing.assert_allclose((GAMMA * protocol.gradient_t_m) ** 2 * time, B, rtol=1e-5)
    np.testing.assert_allclose(protocol.duration_ms, big + delta + ramp)


def test_gradient_of_cosines():
    protocol = read_protocol(SHELLS | {"sequence": "ogse", "frequency_hz": 100, "big_delta_ms": 35})
    assert protocol.small_delta_ms[0] == 30
    omega = 2 * np.pi / 10
    np.testing.assert_allclose((GAMMA * protocol.gradient_t_m / omega) ** 2 * 30, B, rtol=1e-5)


def slab_signal(times, q, width_um, modes=10):
    """Bloch–Torrey between two walls at D = 3, in a cosine basis."""
    x = (np.arange(modes) + 0.5) / modes
    basis = np.cos(np.pi * np.outer(x, np.arange(modes)))
    basis /= np.linalg.norm(basis, axis=0)
    decay = np.diag(3 * (np.pi * np.arange(modes) / width_um) ** 2)
    position = width_um * basis.T @ (x[:, None] * basis)
    state = np.eye(modes)[0]
    for dt, dq in zip(np.diff(times), np.diff(q), strict=True):
        state = expm(1j * dq * position - dt * decay) @ state
    return abs(state[0])


def cosine_lobe(frequency_hz):
    return lambda t: np.sin(2e-3 * np.pi * frequency_hz * np.clip(t, 0, 10))


def ramped_lobe(t):
    corners = [(0, 1), (4, -1), (10, -1), (14, 1)]
    return sum(sign * np.maximum(t - corner, 0) ** 2 for corner, sign in corners)


@pytest.mark.parametrize("width_um", [2, 5])
@pytest.mark.parametrize(
    ("keys", "lobe"),
    [
        ({"sequence": "ogse", "frequency_hz": 100}, cosine_lobe(100)),
        ({"sequence": "ogse", "frequency_hz": 130}, cosine_lobe(130)),
        ({"ramp_ms": 4}, ramped_lobe),
    ],
)
def test_staircases_give_the_smooth_signal(keys, lobe, width_um):
    protocol = read_protocol(PGSE | {"big_delta_ms": 15} | keys)
    (profile,) = protocol.profiles

    def sampled(per_ms):
        t = np.linspace(0, profile.duration_ms, round(per_ms * profile.duration_ms) + 1)
        q = lobe(t) - lobe(t - 15)
        q *= np.sqrt(3 / (np.diff(t) @ (q[:-1] ** 2 + q[:-1] * q[1:] + q[1:] ** 2) / 3))
        return slab_signal(t, q, width_um)

    # Plain sampling has an error of second order, which Richardson's step removes.
    smooth = (4 * sampled(40) - sampled(20)) / 3
    ours = slab_signal(profile.times_ms, profile.q * protocol.q_rad_um[3, 0, 2], width_um)
    assert ours == pytest.approx(smooth, abs=1e-5)
    assert len(profile.q) < 120


def test_double_encoding():
    protocol = read_protocol(
        PGSE | {"sequence": "dde", "mixing_time_ms": 7, "angle_deg": [0, 90, 60]}
    )
    first, second = protocol.q_rad_um[1:].transpose(1, 0, 2)
    q2 = B[1:] / 2 / (30 - 10 / 3)
    np.testing.assert_allclose(first, np.sqrt(q2)[:, None] * protocol.direction[1:], atol=1e-15)
    np.testing.assert_allclose(np.sum(first * second, axis=1) / q2, [0, 0, 0.5, 0.5], atol=1e-12)
    assert protocol.profiles[protocol.profile[1, 1]].times_ms.tolist() == [0, 47, 57, 77, 87]
    assert (protocol.duration_ms == 87).all()


def test_stimulated_echo_does_not_relax_while_stored():
    protocol = read_protocol(PGSE | {"sequence": "ste", "mixing_time_ms": 16, "echo_time_ms": 26})
    assert protocol.storage_ms[0].tolist() == [12, 28]
    assert (protocol.transverse_ms[0], protocol.end_ms[0]) == (26, 42)


def test_timings_by_shell_or_measurement():
    by_shell = read_protocol(PGSE | {"small_delta_ms": [0, 10, 5], "big_delta_ms": [0, 30, 40]})
    noisy = [30, 30, 30 + 1e-6, 40, 40]
    by_row = read_protocol(PGSE | {"small_delta_ms": [10, 10, 10, 5, 5], "big_delta_ms": noisy})
    assert by_shell.profile.ravel().tolist() == [0, 0, 0, 1, 1]
    assert by_shell.digest == by_row.digest


def test_echo_time_may_be_rounded():
    assert read_protocol(PGSE | {"big_delta_ms": 30.04, "echo_time_ms": 40}).end_ms[0] == 40.04


@pytest.mark.parametrize(("count", "degrees"), [(3, 89.9), (6, 63.4), (60, 17), (5000, 1)])
def test_directions_are_even(count, degrees):
    points = spread(count)
    cosines = np.abs(np.tril(points[:1000] @ points[:1000].T, -1))
    assert np.degrees(np.arccos(cosines.max())) > degrees
    np.testing.assert_allclose(points.T @ points / count, np.eye(3) / 3, atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"small_delta_ms": 31}, "31 ms is longer than Δ"),
        ({"small_delta_ms": [1, 1, 31]}, "measurement 4: δ"),
        ({"small_delta_ms": -1}, "small_delta_ms: cannot be negative"),
        ({"small_delta_ms": [1, True]}, "expected a number"),
        ({"small_delta_ms": [1, 2]}, r"one a shell \(3\) or one a measurement \(5\)"),
        ({"big_delta_ms": None}, "give big_delta_ms"),
        ({"small_delta_ms": 0.01, "big_delta_ms": 0.03}, "seconds"),
        ({"small_delta_ms": 0.01, "big_delta_ms": 0.3}, "seconds"),
        ({"shells_s_mm2": [0, 1e9]}, "SI units"),
        ({"shells_s_mm2": []}, "empty"),
        ({"shells_s_mm2": None}, "give scheme"),
        ({"echo_time_ms": 39}, "shorter than the 40 ms"),
        ({"big_delta": 3}, "did you mean 'big_delta_ms'"),
        ({"directions": 50_000}, "100,001 measurements are past the limit"),
        ({"directions": 10**30}, "past the limit"),
        ({"directions": 2.5}, "whole number"),
        ({"directions": [1, 0, 0]}, "vectors, as in"),
        ({"directions": [[0, 0, 0]]}, "is zero"),
        ({"directions": None}, "needs directions"),
        ({"frequency_hz": 50}, "needs sequence: ogse"),
        ({"duration_ms": 50}, "duration_ms does not apply"),
        ({"scheme": "a"}, "does not apply together with scheme"),
        ({"sequence": "ogsee"}, "did you mean 'ogse'"),
        ({"sequence": "ogse"}, "needs a frequency_hz"),
        ({"sequence": "ogse", "frequency_hz": 0.05}, "periods"),
        ({"sequence": "ogse", "frequency_hz": 1e9}, "periods"),
        ({"ramp_ms": 11}, "ramp_ms of 11 is longer"),
        ({"ramp_ms": 5, "big_delta_ms": 12}, "overlap"),
        ({"sequence": "ste", "mixing_time_ms": 21}, "does not fit in the 20 ms"),
    ],
)
def test_impossible_input(keys, message):
    with pytest.raises(InputError, match=rf"^protocols\.mine.*{message}"):
        read_protocol(PGSE | keys, "protocols.mine")


def test_save_and_load(tmp_path):
    protocol = read_protocol(PGSE | {"sequence": "dde"})
    protocol.save(tmp_path / "p")
    assert Protocol.load(tmp_path / "p").digest == protocol.digest != read_protocol(PGSE).digest


def test_schema_describes_every_key():
    schema = ProtocolSpec.model_json_schema()
    assert not schema["additionalProperties"]
    assert all(key["description"] for key in schema["properties"].values())


def test_the_protocol_type_imports_lightly():
    code = "import sys; from spinprint.protocols import Protocol; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "pydantic"} & set(loaded)
