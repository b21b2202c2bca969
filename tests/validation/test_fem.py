"""The finite elements are the density study's truth, so they are checked without any walker."""

import numpy as np
import pytest
from scipy.special import erf

from spinprint.substrates.packing import Pack, random_pack
from spinprint.validation.fem import Diffusion
from spinprint.validation.meshing import Circles, triangulate

PACKS = {
    "lattice": Pack(np.array([[1.2, 1.2]]), np.ones(1), 2.4),
    "touching": Pack(np.array([[1.0, 1.0]]), np.ones(1), 2.0),
    "dense": random_pack(3, 1 / 3, 0.8, 30, 2, np.random.default_rng(1)),
}


def test_open_water_spreads_by_four_d_t():
    fem = Diffusion(triangulate(Circles(np.zeros((0, 2)), np.zeros(0)), 0.2, 5))
    squares = (fem.centroids**2).sum(axis=1)
    gain = (fem.shares(0.5, 20) - fem.shares(0.1, 20)) @ squares
    assert gain == pytest.approx(4 * 0.4, rel=1e-3)


def test_a_nearly_flat_wall_folds_the_gaussian_back():
    side, distance, radius = 0.15, 0.5, 300.0
    wall = Circles(np.array([[-radius - distance, 0]]), np.array([radius]))
    fem = Diffusion(triangulate(wall, side, 4))
    sigma = np.sqrt(2 * 0.25 + side**2 / 4)  # the hat has a width of its own
    z = distance / sigma
    folded = sigma * np.sqrt(2 / np.pi) * np.exp(-z * z / 2) + distance * erf(z / np.sqrt(2))
    assert fem.shares(0.25, 20) @ (fem.centroids[:, 0] + distance) == pytest.approx(
        folded, abs=3e-3
    )


@pytest.mark.parametrize("name", PACKS)
def test_triangles_cover_the_water_and_no_cylinder(name):
    circles = Circles.near(PACKS[name], np.zeros(2), 4)
    fem = Diffusion(triangulate(circles, 0.15, 3))
    points = np.random.default_rng(0).uniform(-1.9, 1.9, (20_000, 2))
    clearance, found = circles.clearance(points), fem.locate(points) >= 0
    assert found[clearance > 0].all()
    assert not found[clearance < -0.005].any()


def test_bent_elements_have_the_area_of_a_closed_pore():
    fem = Diffusion(triangulate(Circles.near(PACKS["touching"], np.zeros(2), 4), 0.15, 3))
    in_pore = np.abs(fem.centroids).max(axis=1) < 1
    assert fem.areas[in_pore].sum() == pytest.approx(4 - np.pi, rel=1e-4)
    # Water that has had time to even out is uniform there, and has not got out.
    assert fem.shares(2, 20)[in_pore] == pytest.approx(fem.areas[in_pore] / (4 - np.pi), abs=2e-5)


def test_starts_follow_the_initial_density_beside_a_wall():
    circles = Circles(np.array([[0.5, 0.0]]), np.array([0.39]))
    fem = Diffusion(triangulate(circles, 0.2, 1))
    starts = fem.starts(np.random.default_rng(0), 100_000)
    assert (circles.clearance(starts) > -1e-4).all()
    counted = np.bincount(fem.locate(starts), minlength=len(fem.areas)) / len(starts)
    assert counted == pytest.approx(fem.shares(0, 1), abs=0.005)
