import re
import shutil
import tracemalloc

import numpy as np
import pytest
import trimesh
import zarr
from report.stored import SECONDS, SHELLS, TIMING, Page, store

from spinprint.report import page as layout
from spinprint.report import render, survey
from spinprint.report.families import families_of
from spinprint.report.shells import Shells

WATER = {"diffusivity_um2_ms": 2}
FREE = {"kind": "free", "diffusivity_um2_ms": {"from": 0.5, "to": 3, "step": 0.01}}
FEW = {"walkers": 64, "time_steps": 50}


def page_of(dictionary):
    html = render(dictionary, SECONDS)
    drawn = re.sub(r"base64,[^\"]*", "", html)
    assert not re.search(r"\b(nan|inf)\b", drawn)
    return Page(html)


def test_every_family_has_a_picture_and_may_lose_its_geometry(tmp_path):
    trimesh.creation.icosphere(1, 3).export(tmp_path / "ball.ply")
    np.save(tmp_path / "mask.npy", np.tri(9, 5, dtype=bool)[..., None].repeat(3, axis=2))
    cylinders = {"radius_um": 2, "fraction": 0.5}
    pack = {"shape": 8, "scale_um": 0.3, "fraction": 0.4}
    kinds = {
        "free": {},
        "cylinder": {"radius_um": 2, "length_um": [None, 9]},
        "sphere": {"radius_um": [2, 3]},
        "box": {"size_um": [[2, 3, 4], [2, 3, 5]]},
        "hexagonal": cylinders,
        "crossing": cylinders | {"angle_deg": 40},
        "gamma": pack | {"count": 1000, "repeat": [0, 1]},
        "spheres": pack | {"count": 20},
        "mesh": {"file": str(tmp_path / "ball.ply")},
        "mask": {
            "file": str(tmp_path / "mask.npy"),
            "voxel_um": 1,
            "compartment": ["inside", "both"],
        },
    }
    substrates = {kind: {"kind": kind} | keys | WATER for kind, keys in kinds.items()}
    dictionary = store(tmp_path / "d", substrates, {"p": SHELLS}, **FEW)
    page = page_of(dictionary)
    assert len(page.having("class", "picture")) == len(kinds)
    assert page.row("length_um") == ["9, none"]
    assert page.row("p", "walkers given")

    next((tmp_path / "d").rglob("mesh.npz")).write_bytes(b"PK\x03\x04 cut short")
    assert page_of(dictionary).text.count("No picture") == 1
    shutil.rmtree(tmp_path / "d" / "substrates")
    assert page_of(dictionary).text.count("No picture") == 4


@pytest.mark.parametrize("diffusivity", [2, [1, 2]])
def test_any_protocol_is_drawn(tmp_path, diffusivity):
    many = np.linspace(100, 5000, 150).tolist()
    protocols = {
        "b0": {"shells_s_mm2": 0} | TIMING,
        "one": {"shells_s_mm2": 1000, "directions": 1} | TIMING,
        "flat": SHELLS | {"directions": [[1, 0, 0], [1, 1, 0]]},
        "timings": SHELLS | {"shells_s_mm2": many, "big_delta_ms": [20 + b / 20 for b in many]},
        "ogse": SHELLS | {"sequence": "ogse", "frequency_hz": 100},
    }
    substrates = {"water": FREE | {"diffusivity_um2_ms": diffusivity}}
    page = page_of(store(tmp_path, substrates, protocols))
    assert len(page.having("aria-label", "mean signal against b (s/mm²)")) == 5
    assert len(page.having("aria-label", "signal against angle to z (°)")) == 2
    assert len(page.having("aria-label", "signal against angle to x (°)")) == 1
    assert "timings pooled" in page.text


def test_a_dense_sweep_is_binned_but_keeps_its_b0(tmp_path):
    sweep = SHELLS | {"shells_s_mm2": list(range(0, 20_000, 100)), "directions": 1}
    shells = Shells.of(store(tmp_path, {"water": FREE | WATER}, {"p": sweep})["p"])
    assert 20 < len(shells.b_s_mm2) <= 40
    assert shells.b_s_mm2[:2] == pytest.approx([0, 100])


def test_a_curve_is_drawn_where_its_signal_is(tmp_path):
    page = page_of(store(tmp_path, {"water": FREE | {"diffusivity_um2_ms": 1}}, {"p": SHELLS}))
    points = np.array(re.findall(r"[\d.]+", page.having("class", "line")[0]["d"]), float)
    x, y = points.reshape(-1, 2).T
    assert (x - x[0]) / np.ptp(x) == pytest.approx([0, 1 / 3, 1], abs=1e-3)
    assert (y - y[0]) / np.ptp(y) == pytest.approx(
        (1 - np.exp([0, -1, -3])) / (1 - np.exp(-3)), abs=1e-3
    )


def test_lookalikes_span_the_cramer_rao_bound_in_any_blocks(tmp_path, monkeypatch):
    dictionary = store(tmp_path, {"first": FREE | WATER, "water": FREE}, {"p": SHELLS})
    family, signals = families_of(dictionary.index)[1], dictionary["p"]
    monkeypatch.setattr(survey, "BLOCK_VALUES", 5000)
    found = survey.Survey.of(family, signals, Shells.of(signals)).lookalikes
    values, b = family.varied[0].values, signals.b_s_mm2.values / 1000
    level = survey.SNRS.index(50)
    spans = (values[found.high[level, 0]] - values[found.low[level, 0]]) / 2
    inner = [(d, span) for d, span in zip(values[found.own[0]], spans, strict=True) if 0.7 < d < 2]
    assert len(inner) > 30
    for diffusivity, span in inner:
        jacobian = 50 * np.exp(-b * diffusivity) * np.array([-b, np.ones_like(b)])
        bound = np.sqrt(np.linalg.inv(jacobian @ jacobian.T)[0, 0])
        assert span == pytest.approx(survey.APART * bound, abs=0.011)


def test_t2_needs_two_echo_times(tmp_path):
    twice = {"shells_s_mm2": [0, 0, 1000], "echo_time_ms": [40, 120, 40]}
    protocols = {"one": SHELLS | {"echo_time_ms": 40}, "two": SHELLS | twice}
    water = FREE | {"diffusivity_um2_ms": [1, 2], "t2_extra_ms": [40, 80, 160]}
    page = page_of(store(tmp_path, {"water": water}, protocols))
    assert page.row("t2_extra_ms", "one")[-1] == "not at all 0%"
    assert page.row("t2_extra_ms", "two")[-1] == "told apart 100%"
    assert page.row("diffusivity_um2_ms", "one")[-1] == "told apart 100%"


def test_monte_carlo_noise_is_not_taken_for_information(tmp_path):
    water = FREE | {"diffusivity_um2_ms": [1, 1.0001, 1.0002]}
    dictionary = store(tmp_path, {"water": water}, {"p": SHELLS | {"directions": 200}})
    group = zarr.open_group(tmp_path / "signals.zarr")["p"]
    group["signal"][...] += np.random.default_rng(0).normal(0, 0.002, group["signal"].shape)
    assert page_of(dictionary).row("diffusivity_um2_ms", "p")[-1] == "told apart 100%"
    group["standard_error"][...] = 0.002
    page = page_of(dictionary)
    assert page.row("diffusivity_um2_ms", "p")[-1] == "not at all 0%"
    assert page.row("p", "0.001")[:2] == ["0.002", "3"]  # and all three miss the error asked


def test_times_and_provenance_are_shown(tmp_path):
    page = page_of(store(tmp_path, {"water": FREE | WATER}, {"p": SHELLS}, {"a.scheme": "f00d"}))
    assert (page.row("mcf")[0], page.row("walk")[0]) == ("1.5 s", "7 min")
    assert (page.row("a.scheme"), page.row("build")) == (["f00d"], ["0123abcd"])
    assert '"shells_s_mm2"' in page.text


def test_what_is_left_out_is_said(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "MOST_FAMILIES", 2)
    page = page_of(store(tmp_path, dict.fromkeys("abc", FREE | WATER), {"p": SHELLS}))
    assert len(page.having("class", "picture")) == 2
    assert "The first 2 of 3 substrates are shown" in page.text
    assert page.row("c")[:2] == ["free", "2"]


def test_a_large_family_is_read_in_blocks_into_a_small_page(tmp_path, monkeypatch):
    water = FREE | {"t2_extra_ms": {"from": 21, "to": 100, "step": 1}}
    dictionary = store(tmp_path, {"water": water}, {"p": SHELLS | {"directions": 100}})
    monkeypatch.setattr(survey, "BLOCK_VALUES", 2**16)
    monkeypatch.setattr("spinprint.dictionary.summary.BLOCK_VALUES", 2**16)
    signals = dictionary["p"].signal
    tracemalloc.start()
    html = render(dictionary, SECONDS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < signals.nbytes
    assert len(html) < 60_000
