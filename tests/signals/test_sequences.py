"""Waveforms other than PGSE, through the walk."""

import numpy as np
import pytest
from geometries import WATER
from physics import assert_within, pgse

import spinprint


def spherical(folder):
    """q circles a cone at the magic angle."""
    t = np.linspace(0, 1, 41)
    size, turn = np.sin(np.pi * t), 2 * np.pi * t - np.sin(2 * np.pi * t)
    q = size[:, None] * np.stack([np.cos(turn), np.sin(turn), np.full(41, 0.5**0.5)], axis=1)
    np.save(folder / "spherical.npy", np.diff(q, axis=0))
    spec = {"waveform": folder / "spherical.npy", "duration_ms": 30}
    return spec | {"shells_s_mm2": [0, 1000, 3000], "directions": 3}


SEQUENCES = {
    "ramps": lambda _: pgse([1000, 3000], ramp_ms=2),
    "ogse": lambda _: pgse([300, 1000], small=20, big=25, sequence="ogse", frequency_hz=100),
    "dde": lambda _: pgse([1000, 3000], small=4, big=10, sequence="dde", mixing_time_ms=2),
    "stimulated": lambda _: pgse([1000], small=4, big=40, sequence="ste", mixing_time_ms=30),
    "mixed timings": lambda _: pgse([500, 1000, 3000], small=[0, 1e-4, 8], big=[5, 30, 10]),
    "spherical": spherical,
}


@pytest.mark.parametrize("name", SEQUENCES)
def test_free_diffusion(name, tmp_path):
    arguments = {"kind": "free"} | WATER, SEQUENCES[name](tmp_path)
    walked = spinprint.simulate(*arguments, method="monte_carlo", standard_error=0.002)
    expected = np.exp(-2e-3 * walked["b_s_mm2"].values)
    assert_within(walked, expected, 0.001)
    np.testing.assert_allclose(spinprint.simulate(*arguments)["signal"][0], expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["cylinder", "sphere"])
@pytest.mark.parametrize("name", ["ogse", "dde", "spherical"])
def test_walkers_match_mcf(name, kind, tmp_path):
    arguments = {"kind": kind, "radius_um": 5} | WATER, SEQUENCES[name](tmp_path)
    walked = spinprint.simulate(*arguments, method="monte_carlo", standard_error=0.002)
    assert_within(walked, spinprint.simulate(*arguments)["signal"], 0.001)


def test_a_pgse_given_as_a_waveform_is_that_pgse(tmp_path):
    np.savetxt(tmp_path / "pgse.txt", np.outer(np.repeat([1, 0, -1], 10), [0, 0, 1]))
    plain = pgse([0, 2000])
    waveform = {"waveform": tmp_path / "pgse.txt", "duration_ms": 30}
    waveform |= {key: plain[key] for key in ("shells_s_mm2", "directions")}
    spec = {"kind": "hexagonal", "radius_um": 3, "fraction": 0.6} | WATER
    signals = [
        spinprint.simulate(spec, p, walkers=2000, time_steps=90)["signal"]
        for p in (plain, waveform)
    ]
    np.testing.assert_allclose(*signals, atol=2e-5)
