"""Entries and grids that are far larger than usual."""

import numpy as np
import pytest
from physics import pgse
from workflow.building import AXONS, PGSE, WATER, build, config

import spinprint
from spinprint import simulation
from spinprint.plan.tasks import Plan
from spinprint.substrates import grid

FREE = np.exp(-2)


@pytest.mark.parametrize(
    "shape",
    [
        {"kind": "cylinder", "radius_um": 5000},
        {"kind": "cylinder", "radius_um": 5000, "length_um": 8000},
        {"kind": "sphere", "radius_um": 5000},
        {"kind": "hexagonal", "radius_um": 5000, "fraction": 0.5},
        {"kind": "crossing", "radius_um": 5000, "fraction": 0.5, "angle_deg": 60},
        {"kind": "gamma", "shape": 20, "scale_um": 200, "fraction": 0.4, "count": 20},
    ],
)
def test_walkers_take_over_where_mcf_cannot(shape, caplog):
    result = spinprint.simulate(shape | WATER, PGSE, standard_error=0.005)
    assert result["standard_error"].max() <= 0.005
    assert np.abs(result["signal"][0, 1:] - FREE).max() < 0.02
    assert "too wide for MCF" in caplog.text


def test_one_wide_entry_does_not_stop_a_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    build(config(tubes={"kind": "cylinder", "radius_um": [5, 5000]} | WATER))
    dictionary = spinprint.open_dictionary("out")
    assert dictionary.index["method"].tolist() == ["hybrid", "monte_carlo"]
    assert not dictionary["p"]["standard_error"][0].any()
    assert np.abs(dictionary["p"]["signal"][1, 1:] - FREE).max() < 0.04


def test_grids_past_the_limit_are_refused_before_their_values_are_made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(grid._Steps, "__iter__", None)
    radii = {"kind": "sphere", "radius_um": {"from": 1, "to": 10, "step": 1e-5}} | WATER
    with pytest.raises(spinprint.InputError, match="27,000,030 entries"):
        build(config(**{f"s{n}": radii for n in range(30)}))


def test_simulate_announces_long_work_first(monkeypatch, caplog):
    spinprint.simulate(AXONS, pgse([0, 1000]), standard_error=0.02)
    assert "estimated" not in caplog.text
    monkeypatch.setattr(Plan, "variables", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        simulation.simulate(AXONS, pgse([0, 1000]), standard_error=2e-5, threads=1, backend="cpu")
    assert "estimated time: about" in caplog.text and "hexagonal" in caplog.text


def test_simulate_checks_every_file_before_it_builds_any(tmp_path, monkeypatch):
    files = [str(tmp_path / name) for name in ("whole.npy", "cut.npy")]
    for file in files:
        np.save(file, np.pad(np.ones((4, 4, 4), bool), 1))
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-9])
    monkeypatch.setattr("spinprint.substrates.real_cells.Mask.build", None)
    with pytest.raises(spinprint.InputError, match=r"cut\.npy.*cut short"):
        spinprint.simulate({"kind": "mask", "file": files, "voxel_um": 1} | WATER, PGSE)
