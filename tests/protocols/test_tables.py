from pathlib import Path

import numpy as np
import pytest

from spinprint.inputs.errors import InputError
from spinprint.protocols import protocol_files, read_protocol
from spinprint.protocols.fsl import read_bval, read_fsl
from spinprint.protocols.waveforms import read_waveform

TIMINGS = {"small_delta_ms": 10, "big_delta_ms": 20}
AXES = np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, -0.8], [0, 1, 0]])
PULSES = np.c_[
    AXES, [0, 0.04, 0.08, 0.08], [0, 0.02, 0.02, 0.04], [0, 0.01, 0.01, 0.003], [0.06] * 4
]


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scheme(table, header="VERSION: STEJSKALTANNER", **keys):
    np.savetxt("a.scheme", table, header=header, comments="")
    return read_protocol({"scheme": "a.scheme"} | keys)


@pytest.mark.parametrize("table", [PULSES, PULSES.T])
@pytest.mark.parametrize(
    "header", ["VERSION: STEJSKALTANNER", "VERSION: 1", "Title\nversion:STEJKALTANNER", ""]
)
def test_stejskal_tanner(header, table):
    protocol = scheme(table, header)
    g, big, small = PULSES[:, 3:6].T
    b_si = (2.67515319e8 * g * small) ** 2 * (big - small / 3)
    np.testing.assert_allclose(protocol.b_ms_um2, b_si / 1e9, rtol=1e-12)
    np.testing.assert_allclose(protocol.gradient_t_m, g, rtol=1e-12)
    np.testing.assert_allclose(protocol.direction, AXES)
    assert protocol.profile.ravel().tolist() == [0, 0, 0, 1]
    assert protocol.big_delta_ms.tolist() == [20, 20, 20, 40]
    assert (protocol.echo_time_ms == 60).all()


def test_b0_keeps_its_timings_or_borrows_ones_that_fit():
    table = np.r_[
        PULSES[::-1], [[0, 0, 0, 0, 0, 0, 0.035], [0, 0, 0, 0, 0.05, 0.005, 0.07], [0] * 7]
    ]
    protocol = scheme(table)
    assert protocol.big_delta_ms[3:].tolist() == [40, 20, 50, 40]
    assert protocol.end_ms[3:].tolist() == [60, 35, 70, 60]


def test_echo_time_from_the_config():
    assert scheme(PULSES[:, :6], echo_time_ms=60).digest == scheme(PULSES).digest


@pytest.mark.parametrize("unit", [1, 1e6])
def test_bvector_in_either_unit(unit):
    table = np.c_[AXES, unit * np.array([0, 5, 1000, 3000])]
    np.testing.assert_allclose(
        scheme(table, "VERSION: BVECTOR", **TIMINGS).b_ms_um2, [0, 0.005, 1, 3]
    )
    with pytest.raises(InputError, match=r"no timings.*give small_delta_ms and big_delta_ms"):
        scheme(table, "VERSION: BVECTOR")


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (PULSES * [1, 1, 1, 1, 1e3, 1e3, 1e3], {}, "line 3: .* look like ms"),
        (PULSES * [1, 1, 1, 1e3, 1, 1, 1], {}, "line 3: .* T/m"),
        (PULSES * [1, 1, 1, -1, 1, 1, 1], {}, "line 3: G cannot be -0.04"),
        (PULSES * [1, 1, 1, 1, np.nan, 1, 1], {}, "line 3: Δ cannot be nan"),
        (PULSES * [1, 1, 1, 1, 1, 0, 1], {}, "δ is 0"),
        (PULSES * [1, 1, 1, 1, 1, 1, 0.6], {}, "line 5: the echo time"),
        (PULSES[:, [0, 1, 2, 3, 5, 4, 6]], {}, "longer than Δ"),
        (PULSES[:, :5], {}, "has 5 numbers; expected 7"),
        (PULSES, {"header": "VERSION: 9"}, "unknown scheme version"),
        (PULSES, TIMINGS, "small_delta_ms does not apply"),
        (PULSES, {"echo_time_ms": 70}, "echo_time_ms does not apply"),
    ],
)
def test_impossible_schemes(table, keys, message):
    with pytest.raises(InputError, match=message) as error:
        scheme(table, **keys)
    assert "a.scheme" in str(error.value)


def written(text, **keys):
    Path("a.scheme").write_text(text, encoding="utf-8")
    return read_protocol({"scheme": "a.scheme"} | keys)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("#gx,gy,gz,Delta,delta,TE,b\n0 0 0 .02 .01 .06 0\n0 .6 -.8 .02 .01 .06 1e9", {}),
        ("b (s/mm²);δ (ms);Δ (ms);z;y;x\n0;10;20;0;0;0\n1000;10;20;-0,8;0,6;0", {}),
        ("G_mT/m DELTA delta x y z\n0 .02 .01 0 0 0\n91.5646 .02 .01 0 .6 -.8", {}),
        ("b,x,y,z,delta\n0,0,0,0,.01\n1000,0,.6,-.8,.01", {"big_delta_ms": 20}),
        ("name,b_ms/um2,gx,gy,gz,TE\nfirst,0,0,0,0,.06\nnext,1,0,.6,-.8,.06", TIMINGS),
        ("VERSION: 2\n0 0 0 0\n0 .6 -.8 1e9", TIMINGS),
        ("0 0 0 0\n1000 0 .6 -.8", TIMINGS),
        ("0 1000\n0 0\n0 .6\n0 -.8", TIMINGS),
    ],
)
def test_other_tools_tables(text, keys):
    protocol = written(text, **keys)
    np.testing.assert_allclose(protocol.b_ms_um2, [0, 1], rtol=1e-4)
    np.testing.assert_allclose(protocol.direction, AXES[[0, 2]])
    assert (protocol.small_delta_ms[1], protocol.big_delta_ms[1]) == (10, 20)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("VERSION: BVECTOR\n0 0 0 0\n1000 1 0 0", "b is in the first column"),
        ("0 0 0 0\n1000 1 1 0", "no unit directions"),
        ("p,q,r,s\n1,0,0,1000", "not understood"),
        ("x y z G Delta\n1 0 0 .1 .02", "does not name delta"),
        ("x y z G Delta delta b\n1 0 0 .2 .02 .01 1e9", "but G, Δ and δ give"),
        ("x y z Delta delta b\n1 0 0 20 10 1000", "as in Delta_ms"),
        ("VERSION: 1\n1 0 0 200 .0005 .0001 .01", "200 T/m; check the units"),
        ("VERSION: WAVEFORM\n.05\n3\n1\n1 0 0\n-1 0 0", "3 samples, but holds 2"),
    ],
)
def test_tables_that_cannot_be_told(text, message):
    with pytest.raises(InputError, match=message):
        written(text)


def test_mcdc_waveforms_have_a_sample_at_each_end():
    pulses = np.repeat([0.05, 0, -0.05, 0], [10, 10, 10, 21])
    rows = np.r_[np.outer(0 * pulses, AXES[1]), np.outer(pulses, AXES[2])]
    protocol = scheme(rows, "VERSION: WAVEFORM\n0.05\n51\n2", echo_time_ms=50)
    b_si = (2.67515319e8 * 0.05 * 0.01) ** 2 * (0.02 - 0.01 / 3)
    np.testing.assert_allclose(protocol.b_ms_um2, [0, b_si / 1e9])
    np.testing.assert_allclose(protocol.direction[1], AXES[2])


def test_fsl_and_waveform_files_with_headers():
    Path("table").write_text("z,name,b (ms/µm²),y,x\n0,a,0,0,0\n0,b,1,0,1\n-0.8,c,2,0.6,0")
    b, directions = read_fsl("table", "table")
    assert (b.tolist(), directions.tolist()) == ([0, 1000, 2000], AXES[:3].tolist())
    Path("table").write_text("t_ms,gy\n0,1\n1,0\n2,-1")
    assert read_waveform(Path("table")).tolist() == [[0, 1, 0], [0, 0, 0], [0, -1, 0]]
    Path("table").write_text("t_ms,gy\n0,1\n1,0\n5,-1")
    with pytest.raises(InputError, match="not evenly spaced"):
        read_waveform(Path("table"))


def test_a_time_just_past_the_limit_is_told_from_it():
    with pytest.raises(InputError, match="1,000,001 is past the limit of 1,000,000 ms"):
        read_protocol({"shells_s_mm2": 0, "small_delta_ms": 1, "big_delta_ms": 1000001})


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("transposed", [False, True])
def test_fsl_layouts(count, transposed):
    b, vectors = np.array([[0, 5, 1000, 2000]])[:, :count], AXES[:count].T.copy()
    vectors[:, 0] = np.nan
    np.savetxt("bval", b.T if transposed else b)
    np.savetxt("bvec", vectors.T if transposed else vectors)
    spec = {"bval": Path("bval"), "bvec": "bvec"} | TIMINGS
    protocol = read_protocol(spec)
    np.testing.assert_allclose(protocol.b_ms_um2, b[0] / 1e3)
    np.testing.assert_allclose(protocol.direction, AXES[:count])
    assert protocol_files(spec) == [Path("bval"), Path("bvec")]


def test_fsl_says_what_it_changes(caplog):
    Path("bval").write_text("5 1000")
    Path("bvec").write_text("0 0\n0 3\n0 4")
    b, directions = read_fsl("bval", "bvec")
    assert (b.tolist(), directions.tolist()) == ([0, 1000], [[0, 0, 0], [0, 0.6, 0.8]])
    assert "read as 0" in caplog.text and "length 5" in caplog.text


def test_a_column_of_b_with_decimal_commas():
    Path("bval").write_text("0\n992,5\n1001,25\n")
    assert read_bval("bval").tolist() == [0, 992.5, 1001.25]


@pytest.mark.parametrize(
    ("bval", "message"),
    [
        ("0 1000 1000 0", "has 2 directions, but bval has 4"),
        ("1000 1000", "measurement 1: b is 1000 s/mm² but has no direction.*unweighted.*trace"),
        ("0 1e9", "SI units"),
        ("0 -5", "cannot be -5"),
        ("0 1\n0 0\n0 0", "one row or one column"),
        pytest.param("0 " * 100_001, "past the limit", id="too many"),
    ],
)
def test_impossible_fsl(bval, message):
    Path("bval").write_text(bval)
    Path("bvec").write_text("0 1\n0 0\n0 0")
    with pytest.raises(InputError, match=message):
        read_fsl("bval", "bvec")
