"""Oscillating trapezoids, double encodings with a direction for each block, and b-tensors."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from protocols.test_sequences import GAMMA, slab_signal
from scipy.spatial.transform import Rotation

from spinprint.inputs.errors import InputError
from spinprint.protocols import protocol_files, read_protocol
from spinprint.protocols.equivalence import Waveforms

SHELL = {"shells_s_mm2": [2000], "directions": [[0, 0, 1]]}
DODE = {"sequence": "dode", "small_delta_ms": 15, "frequency_hz": 100, "mixing_time_ms": 5}
DDE = {"sequence": "dde", "small_delta_ms": 4, "big_delta_ms": 12}
FIRST = np.array([[0, 0, 0], [0, 0, 1], [0.6, 0, 0.8], [0, 1, 0], [0, 0.6, 0.8]])
SECOND = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, -1, 0], [0.8, 0.6, 0]])
B = np.array([0, 1000, 1000, 2000, 2000])


def test_trapezoids_give_the_signal_of_their_smooth_ramps():
    keys = {"sequence": "ogse", "frequency_hz": 125, "small_delta_ms": 12, "ramp_ms": 1}
    protocol = read_protocol(SHELL | keys)
    (profile,) = protocol.profiles
    corners = [0, 1, 1.5, 3.5, 5.5, 7.5, 9.5, 11.5, 12, 13], [0, 1, 1, -1, -1, 1, 1, -1, -1, 0]

    def sampled(per_ms):
        t = np.linspace(0, 26, 26 * per_ms + 1)
        middle = (t[1:] + t[:-1]) / 2
        gradient = np.interp(middle, *corners) - np.interp(middle - 13, *corners)
        q = GAMMA * protocol.gradient_t_m[0] * np.append(0, gradient.cumsum()) / per_ms
        return slab_signal(t, q, 5)

    smooth = (4 * sampled(40) - sampled(20)) / 3
    ours = slab_signal(profile.times_ms, profile.q * protocol.q_rad_um[0, 0, 2], 5)
    assert (protocol.big_delta_ms[0], protocol.duration_ms[0]) == (13, 26)
    assert ours == pytest.approx(smooth, abs=2e-5)


@pytest.mark.parametrize(
    ("frequency_hz", "b", "gradient_t_m"),
    [(66.666667, 1000, 0.31534), (67, 4000, 0.63068), (100, 2500, 0.74823), (200, 4000, 1.8972)],
)
def test_the_gradient_of_double_oscillating_encoding(frequency_hz, b, gradient_t_m):
    """The figures are from the acquisition tables of the MEMENTO challenge."""
    keys = {"shells_s_mm2": b, "frequency_hz": frequency_hz, "ramp_ms": 0.1}
    protocol = read_protocol(SHELL | DODE | keys)
    assert protocol.gradient_t_m[0] == pytest.approx(gradient_t_m, rel=1e-4)
    assert protocol.duration_ms[0] == pytest.approx(35.2)
    np.testing.assert_allclose(protocol.b_tensor_ms_um2[0], np.diag([b, 0, b]) / 2e3, atol=1e-12)


def test_without_a_ramp_the_blocks_are_cosines():
    protocol = read_protocol(SHELL | DODE | {"angle_deg": 0})
    assert (GAMMA * protocol.gradient_t_m[0] * 10 / (2 * np.pi)) ** 2 * 15 == pytest.approx(2, 1e-5)


def fsl(folder, second=SECOND):
    files = {"bval": B[None], "bvec": FIRST.T, "bvec2": second.T}
    for name, values in files.items():
        np.savetxt(folder / name, values)
    return {name: str(folder / name) for name in files}


def table(folder, header, *columns):
    rows = np.column_stack([FIRST, SECOND, *(np.broadcast_to(c, len(B)) for c in columns)])
    np.savetxt(folder / "table.csv", rows, delimiter=",", header=header, comments="")
    return {"scheme": str(folder / "table.csv")}


@pytest.mark.parametrize("sequence", [DDE, DODE | {"ramp_ms": 0.2}])
def test_each_row_has_its_own_second_direction(sequence, tmp_path):
    protocol = read_protocol(fsl(tmp_path) | sequence)
    outer = sum(v[:, :, None] * v[:, None] for v in (FIRST, SECOND))
    np.testing.assert_allclose(protocol.b_tensor_ms_um2, B[:, None, None] * outer / 2e3, atol=1e-12)
    opposed = read_protocol(SHELL | sequence | {"angle_deg": 180}).profiles[0]
    np.testing.assert_array_equal(protocol.profiles[protocol.profile[3, 0]].q, opposed.q)
    assert tmp_path / "bvec2" in protocol_files(fsl(tmp_path) | sequence)
    for header in (
        "x,y,z,x2,y2,z2,b",
        "gx1,gy1,gz1,gx2,gy2,gz2,b",
        "G1_x,G1_y,G1_z,G2_x,G2_y,G2_z,b",
    ):
        assert read_protocol(table(tmp_path, header, B) | sequence).digest == protocol.digest


def test_a_table_may_hold_all_the_timings_and_the_gradient_for_b(tmp_path):
    expected = read_protocol(fsl(tmp_path) | DODE | {"ramp_ms": 0.2, "echo_time_ms": 50})
    header = "x,y,z,x2,y2,z2,G [mT/m],smalldel,freq,ts,ramp_ms,TE"
    columns = 1e3 * expected.gradient_t_m, 0.015, 100, 0.005, 0.2, 0.05
    protocol = read_protocol(table(tmp_path, header, *columns) | {"sequence": "dode"})
    np.testing.assert_allclose(protocol.q_rad_um, expected.q_rad_um, atol=1e-9)
    np.testing.assert_allclose(protocol.end_ms, 50)
    with pytest.raises(
        InputError, match="line 3: b is 2000 s/mm², but G and the timings give 1000"
    ):
        read_protocol(table(tmp_path, header + ",b", *columns, 2 * B) | {"sequence": "dode"})


def test_second_directions_that_do_not_fit_are_refused(tmp_path):
    scheme = table(tmp_path, "x,y,z,x2,y2,z2,b", B)
    for spec, message in [
        (scheme | {"small_delta_ms": 4, "big_delta_ms": 12}, "needs sequence: dde or dode"),
        (scheme | DDE | {"angle_deg": 90}, "angle_deg does not apply"),
        (fsl(tmp_path) | DDE | {"angle_deg": 90}, "angle_deg does not apply"),
        (fsl(tmp_path), "bvec2 needs sequence: dde or dode"),
        (SHELL | DDE | {"bvec2": "second"}, "bvec2 needs bval"),
    ]:
        with pytest.raises(InputError, match=message):
            read_protocol(spec)
    with pytest.raises(InputError, match="bvec2 has 4 directions"):
        read_protocol(fsl(tmp_path, SECOND[1:]) | DDE)
    with pytest.raises(InputError, match=r"bvec2, measurement 2: .* no direction"):
        read_protocol(fsl(tmp_path, 0 * SECOND) | DDE)
    with pytest.raises(InputError, match="does not name z2"):
        read_protocol(table(tmp_path, "x,y,z,x2,y2,other,b", B) | DDE)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (DODE | {"frequency_hz": 90}, "whole half periods, as at 100 Hz"),
        (DODE | {"ramp_ms": 2}, "at most 1.67"),
        (DODE | {"big_delta_ms": 20}, "big_delta_ms does not apply to dode"),
        (DODE | {"small_delta_ms": 0.015}, "seconds"),
        ({"sequence": "dode"}, "dode needs a frequency_hz"),
        ({"sequence": "b_tensor"}, "needs small_delta_ms"),
        ({"sequence": "b_tensor", "small_delta_ms": 50, "b_delta": -1}, "outside -0.5"),
        (DDE | {"b_delta": 0}, "needs sequence: b_tensor"),
    ],
)
def test_impossible_encodings(keys, message):
    with pytest.raises(InputError, match=message):
        read_protocol(SHELL | keys)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.floats(-0.5, 1), st.integers(0, 99))
def test_a_b_tensor_has_its_shape_and_one_waveform_at_every_turn(b_delta, seed):
    axes = Rotation.random(4, random_state=seed).apply([0, 0, 1])
    keys = {"sequence": "b_tensor", "small_delta_ms": 50, "b_delta": b_delta}
    protocol = read_protocol(keys | {"shells_s_mm2": [1000], "directions": axes.tolist()})
    expected = (1 - b_delta) / 3 * np.eye(3) + b_delta * axes[:, :, None] * axes[:, None]
    np.testing.assert_allclose(protocol.b_tensor_ms_um2, expected, atol=1e-9)
    waveforms = Waveforms(protocol)
    assert len(set(waveforms.number)) == 1
    for waveform in waveforms.multi_axis.values():
        turned = waveforms.rotation @ waveform.b_tensor @ waveforms.rotation.mT
        np.testing.assert_allclose(turned, expected, atol=1e-6)
