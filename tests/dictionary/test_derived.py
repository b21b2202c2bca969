"""Mean radius, residence time and exchange time, against their definitions."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from workflow.building import build

import spinprint
from spinprint.dictionary.derived import DERIVED, derived_parameters
from spinprint.dictionary.index import build_index, given_parameters, varied_parameters
from spinprint.substrates.kinds import substrate_of

WATER = {"diffusivity_um2_ms": 2}
PACK = {"kind": "spheres", "shape": 16, "fraction": 0.5, "count": 30} | WATER
LATTICE = {"kind": "hexagonal", "radius_um": 3, "fraction": 0.6} | WATER


def index_of(*specs):
    entries = map(substrate_of, specs)
    return build_index(("s", e, e.morphometry(e.build(0)), "hybrid") for e in entries)


def test_times_follow_their_definitions():
    sphere, free = {"kind": "sphere", "radius_um": 4} | WATER, {"kind": "free"} | WATER
    pack = PACK | {"scale_um": 0.25, "permeability_um_ms": 0.02}
    index = index_of(LATTICE | {"permeability_um_ms": 0.05}, LATTICE, sphere, free, pack)
    radii = substrate_of(pack).build(0).radii_um
    residence = np.sum(4 / 3 * np.pi * radii**3) / (0.02 * np.sum(4 * np.pi * radii**2))
    expected = [
        [3, 30, 12],
        [3, np.inf, np.inf],
        [4, np.inf, np.nan],
        [np.nan] * 3,
        [radii.mean(), residence, residence / 2],
    ]
    np.testing.assert_allclose(index[list(DERIVED)], expected)
    np.testing.assert_allclose(derived_parameters(index[::-1]), expected[::-1])


@pytest.mark.parametrize("number", [1, 2])
def test_stored_formats_have_them(tmp_path, number):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{number}.zip"), tmp_path)
    index = spinprint.open_dictionary(tmp_path).index
    lattice = derived_parameters(index)[index.kind == "hexagonal"]
    np.testing.assert_array_equal(lattice.mean_radius_um, index.radius_um[lattice.index])
    assert len(lattice) and np.isinf(lattice.exchange_time_ms).all()


@pytest.mark.parametrize("kind", ["gamma", "spheres"])
def test_mean_radius_is_shape_times_scale(kind):
    protocol = {"shells_s_mm2": [1000], "directions": 2, "small_delta_ms": 5, "big_delta_ms": 10}
    by_mean, by_scale = (
        spinprint.simulate(PACK | {"kind": kind} | size, protocol, standard_error=0.03).signal
        for size in ({"mean_radius_um": [4, 6]}, {"scale_um": [0.25, 0.375]})
    )
    np.testing.assert_array_equal(by_mean, by_scale)


@pytest.mark.parametrize(
    ("size", "cause"),
    [
        ({}, "mean_radius_um is missing"),
        ({"mean_radius_um": 4, "scale_um": 0.25}, "not both"),
        ({"mean_radius_um": 4e-6}, "another unit"),
    ],
)
def test_a_pack_needs_one_size(size, cause):
    with pytest.raises(spinprint.InputError, match=cause):
        substrate_of(PACK | size)


def test_a_measured_mean_radius_is_no_parameter():
    index = index_of(PACK | {"mean_radius_um": 5}, PACK | {"scale_um": 0.25}, LATTICE)
    np.testing.assert_allclose(index.mean_radius_um, [5, 4, 3], rtol=0.15)
    np.testing.assert_array_equal(given_parameters(index).mean_radius_um, [5, np.nan, np.nan])
    assert "mean_radius_um" not in varied_parameters(index)
    index = index_of(PACK | {"mean_radius_um": 5}, PACK | {"mean_radius_um": 6})
    assert varied_parameters(index) == ["mean_radius_um"]


def test_a_fit_maps_them_beside_other_kinds(tmp_path, monkeypatch):
    """The pores' measured mean radius must not become a second axis of their grid."""
    monkeypatch.chdir(tmp_path)
    pack = PACK | {"mean_radius_um": [4, 5], "permeability_um_ms": [0, 0.02]}
    pores = {"kind": "sphere", "radius_um": [3, 4, 5, 6]} | WATER
    protocol = {"shells_s_mm2": [0, 1000, 3000, 6000], "directions": 1}
    protocol |= {"small_delta_ms": 5, "big_delta_ms": 10}
    config = {"protocols": {"p": protocol}, "substrates": {"pack": pack, "pores": pores}}
    build(config | {"output": "out", "simulation": {"standard_error": 0.02}})
    d = spinprint.open_dictionary("out")
    assert list(d.index.mean_radius_um) == [4, 4, 5, 5, 3, 4, 5, 6]
    between = spinprint.simulate(pores | {"radius_um": 4.5}, protocol).signal.values
    fitted = spinprint.fit(d, between, model="powder", substrate="pores", sigma=0.002)
    assert fitted.radius_um.item() == pytest.approx(4.5, abs=0.1)
    assert fitted.mean_radius_um.item() == pytest.approx(4.5, abs=0.1)
