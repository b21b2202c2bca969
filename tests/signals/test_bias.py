"""The bias of the automatic step, against finite elements, with little noise beside its bound.

Given `walkers`, `standard_error` still chooses the step. So a loose one makes the bias large, and
many walkers measure it.
"""

from functools import cache

import numpy as np
import pytest
import skfem
import trimesh
from geometries import WATER, mask_file, mesh_file, open_tube, section_file, sphere_file
from physics import pgse
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot, grad

import spinprint
from spinprint.solvers.walk import accuracy

ASKED = 0.03
SHELLS, TIME_MS = np.array([500, 1500, 4000]), 10
NARROW = pgse(SHELLS.tolist(), [[1, 0, 0]], small=0, big=TIME_MS)
# Four beads on the x axis, whose necks are half as wide.
BEAD_UM, CENTRES_UM = 2, 3.46 * np.arange(4)
# A tilted band of pixels, indexed x, y.
PIXEL_UM = 0.5
BAND = np.pad(np.abs(np.subtract.outer(0.6 * np.arange(24), np.arange(19)) + 2.4) < 2.5, 1)


def closed_pore(mesh, weight):
    """NARROW's signals, from the Laplace modes of a plane shape. `weight` makes it a solid."""
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    mass = skfem.BilinearForm(lambda u, v, w: u * v * weight(w.x)).assemble(basis)
    stiffness = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) * weight(w.x))
    rates, modes = eigsh(stiffness.assemble(basis), 20, mass, sigma=-0.01)
    decay = np.exp(-rates * WATER["diffusivity_um2_ms"] * TIME_MS)
    assert decay.min() < 1e-6
    waves = np.exp(1j * np.outer(basis.doflocs[0], np.sqrt(SHELLS / 1000 / TIME_MS)))
    return decay @ np.abs(modes.T @ mass @ waves) ** 2 / mass.sum()


def bead_outline(points):
    """x and the radius there, with so many points a bead."""
    neck = np.arccos((CENTRES_UM[1] - CENTRES_UM[0]) / 2 / BEAD_UM)
    arcs = [(np.pi - 1e-3, neck), *[(np.pi - neck, neck)] * 2, (np.pi - neck, 1e-3)]
    angles = np.array([np.linspace(*arc, points) for arc in arcs])
    outline = np.stack([CENTRES_UM[:, None] + BEAD_UM * np.cos(angles), BEAD_UM * np.sin(angles)])
    return np.column_stack([outline[:, :, :-1].reshape(2, -1), outline[:, -1, -1]])


@cache
def beads_signal(points=96):
    x, radius = bead_outline(points)
    flat = skfem.MeshTri.init_tensor(x, np.sin(np.linspace(0, np.pi / 2, points // 4)))
    along, share = flat.p
    mesh = skfem.MeshTri(np.array([along, share * np.interp(along, x, radius)]), flat.t)
    return closed_pore(mesh, lambda x: x[1])


@cache
def band_signal(parts=8):
    whole = skfem.MeshTri.init_tensor(*(np.linspace(0, n, parts * n + 1) for n in BAND.shape))
    pixel = whole.p[:, whole.t].mean(axis=1).astype(int)
    return closed_pore(whole.restrict(np.flatnonzero(BAND[*pixel])).scaled(PIXEL_UM), lambda _: 1)


def sphere_list(folder):
    return sphere_file(folder, [[x, 0, 0, BEAD_UM, 1] for x in CENTRES_UM]), NARROW, beads_signal()


def mesh(folder):
    x, radius = bead_outline(24)
    radius[[0, -1]] = 0
    solid = trimesh.creation.revolve(np.column_stack([radius, x]), sections=48)
    solid.vertices = solid.vertices[:, [2, 0, 1]]
    return mesh_file(folder, solid), NARROW, beads_signal()


def mask(folder):
    slab = np.pad(np.repeat(BAND[..., None], 12, axis=2), [(0, 0), (0, 0), (1, 1)])
    return mask_file(folder, slab, PIXEL_UM), NARROW, band_signal()


def section(folder):
    return section_file(folder, 255 * BAND, PIXEL_UM), NARROW, band_signal()


def lattice(fraction, walls, meshed):
    def case(folder):
        protocol = pgse(SHELLS.tolist(), [[1, 0, 0]], small=2.5, big=TIME_MS)
        spec = {"kind": "square", "radius_um": 3, "fraction": fraction} | WATER | walls
        solved = spinprint.simulate(spec, protocol, method="pde", standard_error=1e-4)
        if meshed:
            side = 3 * np.sqrt(np.pi / fraction)
            box = {"box_um": [side, side, 7], "boundary": "periodic"}
            spec = mesh_file(folder, open_tube(3, 7, 48), **box, compartment="both", **walls)
        return spec, protocol, solved["signal"].values[0]

    return case


CASES = {
    "sphere list": sphere_list,
    "mesh": mesh,
    "mask": mask,
    "section": section,
    "permeable mesh": lattice(0.6, {"permeability_um_ms": 0.3}, meshed=True),
    "permeable lattice": lattice(0.7, {"permeability_um_ms": 1}, meshed=False),
    "relaxing lattice": lattice(0.7, {"relaxivity_um_ms": 0.05}, meshed=False),
}


def excess(spec, protocol, truth):
    """The bias that three standard errors leave, over its bound. They are 0.4 of that at most."""
    result = spinprint.simulate(
        spec, protocol, method="monte_carlo", standard_error=ASKED, walkers=130_000
    )
    error, bound = result["standard_error"].values[0], ASKED / 2
    assert 3 * error.max() < 0.4 * bound
    assert not result["lost_walkers"].any()
    return (np.abs(result["signal"].values[0] - truth) - 3 * error).max() / bound


@pytest.mark.parametrize("name", CASES)
def test_the_bias_is_within_half_the_error_asked(name, tmp_path):
    assert excess(*CASES[name](tmp_path)) < 1


def test_a_pilot_that_is_too_bold_would_be_seen(tmp_path, monkeypatch):
    honest = accuracy.piloted_step
    monkeypatch.setattr(accuracy, "piloted_step", lambda *given: 3 * honest(*given))
    assert excess(*sphere_list(tmp_path)) > 1


def test_the_references_have_converged():
    assert beads_signal(64) == pytest.approx(beads_signal(), abs=5e-4)
    assert band_signal(4) == pytest.approx(band_signal(), abs=5e-4)


@pytest.mark.parametrize("inside", [{}, {"intra_diffusivity_um2_ms": 0.7}])
def test_a_permeable_wall_leaves_no_bias_of_first_order(inside):
    """That would be 0.008 at these steps of 1 µm, and would outlast every bound in ℓ²."""
    walls = {"radius_um": 3, "fraction": 0.7, "permeability_um_ms": 1, "diffusivity_um2_ms": 2}
    spec = {"kind": "hexagonal"} | walls | inside
    protocol = pgse([500], [[1, 0, 0]], small=3.75, big=15)
    truth = spinprint.simulate(spec, protocol, method="pde", standard_error=1e-4)["signal"].item()
    walked = spinprint.simulate(spec, protocol, walkers=400_000, time_steps=138)
    assert abs(walked["signal"].item() - truth) < 4 * walked["standard_error"].item()
