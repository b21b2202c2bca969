"""Walkers against MCF, in every kind that has both."""

import geometries
import numpy as np
import pytest
from geometries import WATER
from physics import assert_within, pgse

import spinprint

PAPER = {
    "hexagonal": {"radius_um": 3, "fraction": 0.877},
    "gamma": {"shape": 16.275, "scale_um": 0.0286, "fraction": 0.65, "count": 100},
    "crossing": {"radius_um": 1, "fraction": 0.71, "angle_deg": 45},
}


@pytest.mark.parametrize("small", [0, 10])
@pytest.mark.parametrize("name", ["free", "cylinder", "sphere", "capped", "box"])
def test_walkers_match_the_exact_signal(name, small, tmp_path):
    arguments = geometries.substrate(name, tmp_path), pgse([0, 1000, 6000], small=small)
    walked = spinprint.simulate(*arguments, method="monte_carlo", standard_error=0.002)
    assert walked["walkers"].item() > 10_000
    assert_within(walked, spinprint.simulate(*arguments)["signal"], 0.001)


@pytest.mark.parametrize("kind", [*PAPER, "spheres"])
def test_hybrid_matches_full_monte_carlo(kind):
    spec = {"kind": kind, "diffusivity_um2_ms": 0.6} | (
        PAPER | {"spheres": geometries.SIMPLE["spheres"]}
    )[kind]
    arguments = spec, pgse([1000, 5000], small=5, big=10)
    hybrid = spinprint.simulate(*arguments, standard_error=0.004)
    full = spinprint.simulate(*arguments, standard_error=0.004, method="monte_carlo")
    assert hybrid["walkers"] < full["walkers"]
    assert_within(full, hybrid["signal"], 0.004, hybrid["standard_error"])


def test_a_right_angle_crossing_is_symmetric_in_its_bundles(monkeypatch):
    from spinprint.solvers.walk import domains
    from spinprint.substrates.regions import Layers

    def without_images(region):  # the images would make it so by construction
        domain = domains.regular.layers(region)
        domain.images = domain.images[:1]
        return domain

    spec = {"kind": "crossing", "radius_um": 3, "fraction": 0.6, "angle_deg": [90, 40]} | WATER
    protocol = pgse([2000], [[1, 0, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 0, 1], [-1, 0, 1]])
    with_images = spinprint.simulate(spec, protocol, standard_error=0.002, seed=1)
    monkeypatch.setitem(domains._BUILDERS, Layers, without_images)
    result = spinprint.simulate(spec, protocol, standard_error=0.002)
    assert_within(result, with_images["signal"], 0, with_images["standard_error"])
    right, acute = result["signal"].values
    assert np.abs(right[::2] - right[1::2]).max() < 4 * np.sqrt(2) * 0.002
    assert acute[4] + 0.1 < acute[5]  # the second bundle leans towards +x


def test_a_sheath_gives_no_signal():
    spec = {"kind": "hexagonal", "radius_um": 5, "fraction": 0.7, "g_ratio": [0.6, 0.8]} | WATER
    protocol = pgse([0, 3000])
    result = spinprint.simulate(spec, protocol, standard_error=0.003)
    inner = spinprint.simulate({"kind": "cylinder", "radius_um": [3, 4]} | WATER, protocol)[
        "signal"
    ]
    water = 0.7 * np.array([[0.36], [0.64]])
    np.testing.assert_allclose(result["intra"], inner, atol=1e-6)
    np.testing.assert_array_equal(result["extra"][0], result["extra"][1])
    expected = (water * inner + 0.3 * result["extra"]) / (water + 0.3)
    np.testing.assert_allclose(result["signal"], expected, atol=1e-6)
    assert result["standard_error"].max() <= 0.003
    full = spinprint.simulate(spec, protocol, standard_error=0.003, method="monte_carlo")
    assert_within(full, result["signal"], 0.003, result["standard_error"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fraction": 0.91}, "packing limit"),
        ({"kind": "square", "fraction": 0.79}, "packing limit"),
        ({"radius_um": -1}, "radius_um: must be positive"),
        ({"radius_um": 2e-6}, "radius_um.*another unit"),
        ({"diffusivity_um2_ms": 2e-9}, "diffusivity_um2_ms.*another unit"),
        ({"t2_intra_ms": 0.07}, "t2_intra_ms.*another unit"),
        ({"radius": 1}, "did you mean 'radius_um'"),
        ({"kind": "hexagnal"}, "did you mean 'hexagonal'"),
        ({"radius_um": []}, "empty"),
        ({"radius_um": float("nan")}, "radius_um"),
        ({"g_ratio": 0.7, "permeability_um_ms": 0.1}, "cannot go with g_ratio"),
    ],
)
def test_impossible_substrates_are_refused(change, message):
    spec = {"kind": "hexagonal", "radius_um": 2, "fraction": 0.5} | WATER | change
    with pytest.raises(spinprint.InputError, match=message):
        spinprint.simulate(spec, pgse([1000]))


@pytest.mark.parametrize("name", geometries.NAMES)
def test_every_parameter_changes_the_signal_or_is_refused(name, tmp_path):
    spec, protocol = geometries.substrate(name, tmp_path), pgse([0, 2000])
    settings = {"walkers": 2000, "time_steps": 60}
    plain = spinprint.simulate(spec, protocol, **settings)["signal"]
    two_sided = name in geometries.TWO_SIDED
    sheathed = ("cylinder", "capped", "hexagonal", "square", "gamma", "sphere_list", "bundle")
    for key, value, applies in [
        ("diffusivity_um2_ms", 1, True),
        ("intra_diffusivity_um2_ms", 0.5, two_sided),
        ("t2_intra_ms", 50, name != "free"),
        ("t2_extra_ms", 50, two_sided or name == "free"),
        ("permeability_um_ms", 0.2, two_sided),
        ("relaxivity_um_ms", 0.02, name != "free"),
        ("g_ratio", 0.7, name in sheathed),
    ]:
        if applies:
            changed = spinprint.simulate(spec | {key: value}, protocol, **settings)["signal"]
            assert np.abs(changed - plain).max() > 0.005, key
        else:
            with pytest.raises(spinprint.InputError, match=f"{key} does not apply"):
                spinprint.simulate(spec | {key: value}, protocol, **settings)
