"""Touching labels, myelin, and sections."""

import numpy as np
import pytest
import tifffile
from geometries import WATER, mask_file, section_file
from physics import assert_within, pgse
from PIL import Image

import spinprint
from spinprint.substrates.cells import Labels, read_mask
from spinprint.substrates.kinds import substrate_of

PROTOCOL = pgse([1000, 4000])
FAST = {"walkers": 10_000, "time_steps": 400}


def box(*sides):
    return spinprint.simulate({"kind": "box", "size_um": sides} | WATER, PROTOCOL)["signal"]


def rings(pixels, *radii):
    """In a square of side 1: the number of radii that each pixel lies within."""
    distance = np.hypot(*(np.indices((pixels, pixels)) + 0.5) / pixels - 0.5)
    return sum(distance < radius for radius in radii)


@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize("voxels", [1, 13])
def test_touching_boxes_are_boxes(voxels, boundary, tmp_path, caplog):
    array = np.kron(np.arange(1, 9).reshape(2, 2, 2) * 1000, np.ones((voxels,) * 3, int))
    spec = mask_file(tmp_path, array, list(np.divide([4, 6, 8], voxels)), boundary=boundary)
    result = spinprint.simulate(spec | {"labels": "separate"}, PROTOCOL, standard_error=0.004)
    assert_within(result, box(4, 6, 8), 0.002)
    assert "merged" not in caplog.text
    entry = substrate_of(spec | {"labels": "separate"})
    ratio = entry.morphometry(entry.build(0))["surface_to_volume_per_um"]
    assert ratio == pytest.approx(2 / 4 + 2 / 6 + 2 / 8)


@pytest.mark.parametrize("axis", range(3))
def test_merging_labels_that_touch_gets_a_notice(axis, tmp_path, caplog):
    row = np.repeat([0, 3, 7, 0], 4)[:, None, None] * np.pad(np.ones((3, 3), int), 1)
    tifffile.imwrite(tmp_path / "cells.tif", np.moveaxis(row, 0, axis), photometric="minisblack")
    read_mask(tmp_path / "cells.tif", (1, 1, 1), "merge")
    np.save(tmp_path / "apart.npy", np.moveaxis(np.insert(row, 8, 0, axis=0), 0, axis))
    read_mask(tmp_path / "apart.npy", (1, 1, 1))
    assert not caplog.text
    assert read_mask(tmp_path / "cells.tif", (1, 1, 1)).count == 72
    assert "such as 3 and 7" in caplog.text and "labels: separate" in caplog.text


def test_walls_between_labels_leak_as_planes_do(tmp_path):
    """Planes a apart slow diffusion at long times by 1 + D/κa (Crick, 1970)."""
    array = np.repeat([1, 2], 2)[:, None, None]
    more = {"labels": "separate", "permeability_um_ms": 1}
    spec = mask_file(tmp_path, array, 1, boundary="periodic", **more)
    result = spinprint.simulate(
        spec, pgse([1000], [[1, 0, 0]], 20, 40), walkers=20_000, time_steps=2000
    )
    assert_within(result, np.exp(-2 / (1 + 2 / (1 * 2))), 0.006)


@pytest.mark.parametrize("flat", [True, False])
def test_myelin_holds_no_water_and_lets_none_through(flat, tmp_path):
    array = np.pad(np.pad(np.full((4, 6), 255), 1, constant_values=127), 2)
    more = {"myelin_value": 127, "compartment": "both", "boundary": "periodic"}
    spec = (
        section_file(tmp_path, array, 1, **more)
        if flat
        else mask_file(tmp_path, array[..., None], 1, **more)
    )
    result = spinprint.simulate(
        spec | {"permeability_um_ms": 0.5}, PROTOCOL, walkers=30_000, time_steps=400
    )
    inside = result.assign(signal=result["intra"], standard_error=2 * result["standard_error"])
    assert_within(inside, box(4, 6, 2000), 0.004)
    entry = substrate_of(spec)
    sizes = entry.morphometry(entry.build(0))
    assert entry.intra_fraction(sizes) == pytest.approx(24 / (24 + 72))
    assert entry.volume_fraction(sizes) == pytest.approx(24 / 120)


def test_a_section_is_its_extrusion(tmp_path):
    array = np.random.default_rng(0).integers(4, size=(6, 5))
    more = {"labels": "separate", "compartment": "both", "boundary": "mirror"}
    more |= {"permeability_um_ms": 0.1, "intra_diffusivity_um2_ms": 1, "relaxivity_um_ms": 0.01}
    flat = spinprint.simulate(section_file(tmp_path, array, [3, 5], **more), PROTOCOL, **FAST)
    solid = spinprint.simulate(
        mask_file(tmp_path, array[..., None], [3, 5, 4], **more), PROTOCOL, **FAST
    )
    assert_within(flat, solid["signal"], 0.002, solid["standard_error"])


def test_a_section_of_a_lattice_approaches_it(tmp_path):
    protocol = pgse([1500], [[1, 0, 0], [1, 1, 0]], small=4, big=8)
    lattice = {"kind": "square", "radius_um": 4, "fraction": 0.16 * np.pi} | WATER
    expected = spinprint.simulate(lattice, protocol, standard_error=0.0007)["extra"]
    errors = []
    for pixels in (10, 100):
        spec = section_file(tmp_path, rings(pixels, 0.4), 10 / pixels, boundary="periodic")
        spec["compartment"] = "outside"
        result = spinprint.simulate(spec, protocol, walkers=40_000, time_steps=1200)
        errors.append(abs((result["signal"] - expected).mean().item()))
    assert errors[1] < min(errors[0] / 2, 0.012)


@pytest.mark.parametrize("shape", [(7, 9), (3, 7, 9)])
def test_saved_labels_can_be_given_back(shape, tmp_path):
    values = np.random.default_rng(0).integers(5, size=shape).astype(np.uint8)
    labels = Labels(values, (0.5, 0.25, 2.0)[: len(shape)])
    labels.save(tmp_path)
    again = read_mask(tmp_path / "labels.tif", None, "separate", 1)
    assert again.voxel_um == labels.voxel_um == Labels.load(tmp_path).voxel_um
    assert np.array_equal(again.values > 1, values > 1)
    assert again.wall_density("wall") == labels.wall_density("wall")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (128, "no voxel has the myelin_value 128; it has 0, 127"),
        (0, "cannot be 0"),
        (127, "no inside"),
    ],
)
def test_a_wrong_myelin_value_is_refused(value, message, tmp_path):
    spec = section_file(tmp_path, 127 * rings(9, 0.3), 1, myelin_value=value)
    with pytest.raises(spinprint.InputError, match=message):
        spinprint.simulate(spec, PROTOCOL)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_colours_of_one_brightness_are_separate_labels(tmp_path, name, caplog):
    colours = np.uint8([[0, 0, 0], [255, 0, 0], [0, 0, 255], [255, 255, 255]])
    stripes = np.tile(np.repeat(np.arange(4), 5), (6, 1))
    Image.fromarray(colours[stripes]).save(tmp_path / name)
    built = read_mask(tmp_path / name, (1, 1), "separate")
    assert len(np.unique(built.values)) == 4
    read_mask(tmp_path / name, (1, 1))
    assert "#0000ff and #ff0000, are merged" in caplog.text
    with pytest.raises(spinprint.InputError, match="Save myelin as a grey"):
        read_mask(tmp_path / name, (1, 1), myelin=127)
