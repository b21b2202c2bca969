"""Generated cells: their shape, their smoothness along a grid, and what a build stores."""

from pathlib import Path

import numpy as np
import pytest
from workflow.building import build

import spinprint
from spinprint.report import render
from spinprint.substrates.cells import read_swc
from spinprint.substrates.kinds import substrate_of

CELL = {"kind": "branched", "soma_radius_um": 5, "processes": 4, "radius_um": 0.5}
CELL |= {"bifurcations": 2, "segment_length_um": 20, "diffusivity_um2_ms": 0.5}
PGSE = {"shells_s_mm2": [0, 4000], "directions": 3, "small_delta_ms": 4, "big_delta_ms": 100}


def grown(seed=0, **changes):
    return substrate_of(CELL | changes).build(seed)


def segments(cell):
    rows = np.flatnonzero(cell.parents > 0)
    return rows, cell.points_um[rows] - cell.points_um[cell.parents[rows]]


def test_a_cell_has_the_shape_asked_for():
    (cell,) = grown(branching_angle_deg=50, taper=0.8)
    rows, steps = segments(cell)
    tips = np.setdiff1d(rows, cell.parents)
    assert (len(rows), len(tips), cell.soma.sum()) == (4 * 7, 4 * 4, 1)
    np.testing.assert_allclose(np.linalg.norm(steps, axis=1), 20)
    np.testing.assert_allclose(np.linalg.norm(cell.points_um[cell.parents == 0], axis=1), 5)
    np.testing.assert_allclose(cell.radii_um[tips], 0.5 * 0.8**3)
    sisters = steps[4:].reshape(-1, 2, 3) / 20
    np.testing.assert_allclose(np.sum(sisters[:, 0] * sisters[:, 1], 1), np.cos(np.radians(50)))
    assert not grown(soma_radius_um=0)[0].soma.any()


def test_spreads_keep_the_means_and_directions_are_even():
    cells = grown(count=150, soma_spread=0.2, length_spread=0.4, radius_spread=0.3)
    steps = np.concatenate([segments(cell)[1] for cell in cells])
    lengths = np.linalg.norm(steps, axis=1)
    for values, mean, spread in (
        (np.array([cell.radii_um[0] for cell in cells]), 5, 0.2),
        (np.concatenate([cell.radii_um[1:5] for cell in cells]), 0.5, 0.3),
        (lengths, 20, 0.4),
    ):
        assert values.mean() == pytest.approx(mean, rel=3 * spread / len(values) ** 0.5)
        assert values.std() == pytest.approx(mean * spread, rel=0.12)
    headings = steps / lengths[:, None]
    np.testing.assert_allclose(headings.T @ headings / len(steps), np.eye(3) / 3, atol=0.03)


def test_undulation_lengthens_a_segment_as_a_sine_does():
    waves = {"undulation_um": 1, "undulation_wavelength_um": 10}
    straight, wavy = (grown(bifurcations=0, **more)[0] for more in ({}, waves))
    arc = np.hypot(1, 2 * np.pi / 10 * np.cos(np.linspace(0, np.pi, 1000))).mean()
    assert np.linalg.norm(segments(wavy)[1], axis=1).sum() == pytest.approx(80 * arc, rel=0.005)
    np.testing.assert_allclose(wavy.points_um[-1], straight.points_um[-1])


def test_neighbours_in_a_grid_share_their_random_numbers():
    spread = {"length_spread": 0.3, "radius_spread": 0.2}
    (cell,) = grown(**spread)
    for more in ({"processes": 5}, {"bifurcations": 3}):
        (larger,) = grown(**spread | more)
        assert {*map(tuple, cell.points_um.round(9))} < {*map(tuple, larger.points_um.round(9))}
    for other in (grown(1, **spread), grown(repeat=1, **spread)):
        assert not np.allclose(other[0].points_um, cell.points_um)


@pytest.mark.parametrize(
    ("key", "low", "high"), [("segment_length_um", 14, 20), ("soma_radius_um", 4, 5)]
)
def test_the_signal_is_smooth_along_a_grid(key, low, high):
    values = np.linspace(low, high, 7)
    grid = CELL | {key: values, "count": 5, "length_spread": 0.3}
    signal = spinprint.simulate(grid, PGSE, method="cable", standard_error=0.02).signal.values
    assert np.ptp(signal, axis=0).max() > 0.01
    rough = signal - np.vander(values, 3) @ np.polyfit(values, signal, 2)
    assert np.abs(rough).max() < 0.001


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"soma_radius_um": 5e-6}, "another unit"),
        ({"processes": 2.5}, "processes"),
        ({"undulation_um": 1}, "needs undulation_wavelength_um"),
        ({"undulation_um": 9, "undulation_wavelength_um": 5}, "slope"),
        ({"bifurcations": 10, "count": 1000}, "radii long in all"),
        ({"bifurcations": 6, "taper": 0.3}, "tips"),
        ({"permeability_um_ms": 0.1}, "does not apply"),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(spinprint.InputError, match=cause):
        substrate_of(CELL | changes)


def test_a_build_saves_and_draws_its_cells_and_meshes_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.swc").write_text("1 1 0 0 0 3 -1\n2 3 3 0 0 0.5 1\n3 3 40 0 0 0.5 2\n")
    generated = CELL | {"segment_length_um": [10, 20], "count": 2}
    own = {"kind": "swc", "file": "own.swc", "diffusivity_um2_ms": 0.5}
    settings = {"method": "cable", "standard_error": 0.02}
    substrates = {"generated": generated, "own": own}
    build(
        {
            "output": "out",
            "protocols": {"p": PGSE},
            "substrates": substrates,
            "simulation": settings,
        }
    )
    d = spinprint.open_dictionary("out")
    assert list(d.index.method) == ["cable"] * 3 and d.varied == ["segment_length_um"]
    expected = spinprint.simulate(generated, PGSE, **settings)
    np.testing.assert_allclose(d["p"].signal[:2], expected.signal, atol=1e-4)
    np.testing.assert_allclose(d["p"].powder[:2], expected.powder, atol=1e-3)
    volumes = [4 / 3 * np.pi * 125 + 28 * np.pi / 4 * 20, 4 / 3 * np.pi * 27 + np.pi / 4 * 37.3]
    np.testing.assert_allclose(d.index.volume_um3[1:], volumes, rtol=0.01)

    saved = read_swc(Path("out", d.index.geometry[1], "cell-2.swc"))
    np.testing.assert_allclose(saved.points_um, grown(count=2)[1].points_um, atol=1e-5)
    assert not list(Path("out").rglob("mesh.*"))
    report = render(d, {})
    assert "The first of 2 cells" in report and "The cell, seen along z" in report
