"""Meshes, masks, stacks and tracings of shapes whose signal is known."""

import numpy as np
import pytest
import tifffile
import trimesh
from geometries import WATER, ball_mask, ball_mesh, mask_file, mesh_file
from physics import assert_within, pgse

import spinprint

BOX = [4.02, 9.02, 14.02]
ERROR = 0.004


def exact(protocol, **pore):
    return spinprint.simulate(pore | WATER, protocol)["signal"]


@pytest.mark.parametrize("small", [0, 10])
def test_the_papers_box(small, tmp_path):
    protocol = pgse([0, 1000, 8000], small=small)
    mesh = mesh_file(tmp_path, trimesh.creation.box(BOX))
    mask = mask_file(tmp_path, np.ones((9, 11, 13), bool), list(np.divide(BOX, (9, 11, 13))))
    for spec in (mesh, mask):
        result = spinprint.simulate(spec, protocol, standard_error=ERROR)
        assert_within(result, exact(protocol, kind="box", size_um=BOX), ERROR / 2)


@pytest.mark.parametrize("small", [0, 10])
def test_a_meshed_sphere_and_cylinder(small, tmp_path):
    protocol = pgse([1000, 8000], small=small)
    for mesh, pore in [
        (ball_mesh(5, 4), {"kind": "sphere", "radius_um": 5}),
        (
            trimesh.creation.cylinder(4, 12, sections=128),
            {"kind": "cylinder", "radius_um": 4, "length_um": 12},
        ),
    ]:
        result = spinprint.simulate(mesh_file(tmp_path, mesh), protocol, standard_error=ERROR)
        # The polygon's radius is short by 2e-4 of itself, and ln E goes at most as r⁴.
        assert_within(result, exact(protocol, **pore), ERROR / 2 + 3e-4)


def test_a_masks_error_falls_with_its_voxel(tmp_path):
    protocol = pgse([4000], [[1, 0, 0], [0, 1, 0], [0, 0, 1]])
    truth, errors = exact(protocol, kind="sphere", radius_um=5), []
    for voxels in (2, 6, 24):
        spec = mask_file(tmp_path, ball_mask(voxels), 5 / voxels)
        result = spinprint.simulate(spec, protocol, walkers=60_000, time_steps=1500)
        errors.append(abs((result["signal"] - truth).mean().item()))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_outside_a_meshed_cylinder_is_a_square_lattice(tmp_path):
    protocol = pgse([1000, 3000])
    tube = trimesh.creation.cylinder(3, 7, sections=128)
    spec = mesh_file(tmp_path, tube, compartment="outside", box_um=[8, 8, 7])
    lattice = {"kind": "square", "radius_um": 3, "fraction": np.pi * 9 / 64} | WATER
    expected = spinprint.simulate(lattice, protocol, standard_error=0.001)["extra"]
    result = spinprint.simulate(spec, protocol, standard_error=ERROR)
    assert np.isnan(result["intra"]).all()
    assert_within(result, expected, ERROR / 2 + 0.001, 0.002)


def test_walkers_start_uniformly_in_a_sparse_cell(tmp_path):
    """Two balls that fill a two-thousandth of their bounding box."""
    protocol = pgse([2000, 8000], [[1, 0, 0]])
    pair = ball_mesh(5) + ball_mesh(3.5).apply_translation([105, 105, 105])
    signals = exact(protocol, kind="sphere", radius_um=[5, 3.5])
    expected = np.average(signals, axis=0, weights=[5**3, 3.5**3])
    result = spinprint.simulate(mesh_file(tmp_path, pair), protocol, standard_error=ERROR)
    assert_within(result, expected, ERROR / 2)


def test_a_soma_and_a_stack_of_a_ball(tmp_path):
    protocol = pgse([2000])
    (tmp_path / "soma.swc").write_text("1 1 0 0 0 5 -1\n")
    image = ball_mask(20, 3) * 150 + np.random.default_rng(0).integers(0, 40, (46,) * 3)
    tifffile.imwrite(tmp_path / "ball.tif", image.astype(np.uint8))
    stack = {"kind": "stack", "file": tmp_path / "ball.tif", "voxel_um": [0.25] * 3}
    for spec in (
        {"kind": "swc", "file": tmp_path / "soma.swc"},
        stack,
        stack | {"surface": "mask"},
    ):
        result = spinprint.simulate(spec | WATER, protocol, standard_error=0.008)
        # Volumes are right to 2 %, and the signal moves by a third of that at most.
        assert_within(result, exact(protocol, kind="sphere", radius_um=5), 0.004 + 0.007)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"compartment": "both"}, "fills its box"),
        ({"compartment": "outside", "box_um": 5}, "smaller than the cell"),
        ({"box_um": 20}, "needs compartment"),
        ({"permeability_um_ms": 0.1}, "both sides"),
    ],
)
def test_a_box_that_cannot_be_is_refused(more, message, tmp_path):
    with pytest.raises(spinprint.InputError, match=message):
        spinprint.simulate(mesh_file(tmp_path, trimesh.creation.box(BOX), **more), pgse([1000]))
