"""Bundles under walkers, and as the entries of a dictionary."""

from pathlib import Path

import numpy as np
import pytest
from physics import AXES, assert_within, pgse
from threadpoolctl import threadpool_limits
from workflow.building import build, config

import spinprint
from spinprint.report.pictures import picture
from spinprint.substrates.kinds import substrate_of

WATER = {"diffusivity_um2_ms": 2}
SMALL = {"kind": "bundle", "shape": 6, "mean_radius_um": 2, "box_um": 36} | WATER


def test_its_kernel_agrees_with_that_of_a_sphere_list(tmp_path):
    spec = SMALL | {"fraction": 0.55, "odi": 0.1, "beading": 0.3}
    substrate_of(spec).build(0, tmp_path)
    spheres = {"kind": "sphere_list", "file": str(tmp_path / "spheres.csv"), "box_um": 36} | WATER
    spheres |= {"boundary": "periodic", "compartment": "both"}
    protocol, settings = pgse([1500]), {"walkers": 12_000, "time_steps": 100}
    other = spinprint.simulate(spheres, protocol, **settings)
    result = spinprint.simulate(spec, protocol, **settings)
    assert_within(result, other["signal"], 0, other["standard_error"])


def test_parallel_fibres_give_the_signal_of_gamma():
    """Within the spread between packs. Along z, both are free water."""
    protocol, settings = pgse([1000], AXES), {"standard_error": 0.004}
    pack = {"kind": "gamma", "shape": 6, "mean_radius_um": 2, "fraction": 0.65, "count": 60} | WATER
    signals = spinprint.simulate(pack | {"repeat": [0, 1, 2, 3]}, protocol)["signal"].values
    result = spinprint.simulate(SMALL | {"fraction": 0.65, "odi": 0}, protocol, **settings)
    assert signals[0, 2] == pytest.approx(np.exp(-2))
    assert_within(result, signals.mean(axis=0), 0.002 + signals.std(axis=0, ddof=1).max())


def test_thin_dispersed_fibres_are_watsons_sticks():
    spec = SMALL | {"mean_radius_um": 0.8, "box_um": 30, "fraction": 0.15, "odi": 0.2}
    protocol = pgse([1500], [*AXES, [1, 0, 1], [0, 1, -1]], small=2, big=5)
    result = spinprint.simulate(spec, protocol, walkers=30_000, time_steps=60)
    units = np.random.default_rng(0).normal(size=(200_000, 3))
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    weights = np.exp(units[:, 2] ** 2 / np.tan(np.pi * 0.1))
    sticks = weights @ np.exp(-3 * (units @ result["direction"].values.T) ** 2) / weights.sum()
    # The fibres' width takes up to 0.02 off, and 4,500 walkers err by 0.008.
    assert np.abs(result["intra"].values - sticks).max() < 0.05


def test_threads_change_no_bit():
    spec, results = SMALL | {"fraction": 0.5, "odi": 0.1, "box_um": 28}, []
    for threads in (1, 3):
        with threadpool_limits(threads):
            settings = {"walkers": 5000, "time_steps": 20, "threads": threads}
            results.append(spinprint.simulate(spec, pgse([1000]), **settings))
    assert results[0].identical(results[1])


def test_a_dictionary_of_bundles_is_measured_drawn_and_fitted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fibres = SMALL | {"fraction": [0.3, 0.45, 0.6], "odi": 0.05, "box_um": 30}
    fibres["diffusivity_um2_ms"] = [1.5, 2]
    settings = config(protocols={"p": pgse([0, 1000, 2500], 24)}, fibres=fibres)
    build(settings | {"simulation": {"walkers": 3000, "time_steps": 150}})
    dictionary = spinprint.open_dictionary("out")
    index = dictionary.index
    assert index["geometry"].nunique() == 3
    folders = [Path("out", folder) for folder in index["geometry"]]
    assert all((folder / "spheres.csv").exists() for folder in folders)
    assert np.abs(index["measured_fraction"] - index["fraction"]).max() < 0.003
    assert np.abs(index["measured_odi"] - 0.05).max() < 0.01
    assert index["tortuosity"].between(1.001, 1.05).all() and not index["radius_cv"].any()
    drawn, caption = picture(substrate_of(fibres | {"fraction": 0.3} | WATER), folders[0])
    assert "image/png" in str(drawn) and "a slab seen along y, 30 µm wide" in caption

    # An entry's own signal, with its axis turned from z to x.
    group, entry = dictionary["p"], 3
    bvec = group["direction"].values[:, [2, 0, 1]]
    signal, b = group["signal"].values[entry], group["b_s_mm2"].values
    fitted = spinprint.fit(
        dictionary, signal[None], peaks=[[[1, 0, 0]]], bval=b, bvec=bvec, sigma=0.01
    )
    assert fitted["fraction"].item() == pytest.approx(index["fraction"][entry], abs=0.04)
    assert fitted["misfit"].item() < 1.5
    for shell in (1000, 2500):
        rows = np.isclose(b, shell)
        assert np.abs(group["powder"].values[entry, rows] - signal[rows].mean()).max() < 0.01
