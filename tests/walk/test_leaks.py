"""No walker crosses a wall. Ends are checked by tests that share nothing with the walk's own."""

import numpy as np
import pytest
import trimesh
from geometries import WATER, ball_mask, ball_mesh, mask_file, mesh_file
from physics import pgse

import spinprint
from spinprint.protocols import read_protocol
from spinprint.solvers.walk.cpu import Cpu
from spinprint.solvers.walk.domains import domain_of
from spinprint.solvers.walk.domains.pack import packed
from spinprint.solvers.walk.launch import Launcher
from spinprint.solvers.walk.readout import Medium, Readout, Scaling
from spinprint.solvers.walk.schedule import Clock
from spinprint.substrates.cells import Surface, Voxels
from spinprint.substrates.packing import random_pack
from spinprint.substrates.regions import Masked, Meshed, Packed

NARROW = pgse([1000], small=0, big=20)


def awkward_meshes():
    cube = trimesh.creation.box([4, 4, 4])
    beside = cube.copy().apply_translation([4, 0, 0])
    star = ball_mesh(3, 2)
    star.vertices *= np.random.default_rng(0).uniform(0.3, 1.5, (len(star.vertices), 1))
    return {
        "faces on grid planes": cube.subdivide().subdivide(),
        "slivers": trimesh.creation.cylinder(1, 12, sections=700),
        "sharp edges": star,
        "needle": trimesh.creation.cone(0.5, 20, sections=3),
        "a shared wall": cube + beside,
        "10 mm away": ball_mesh(2).apply_translation([1e4, -1e4, 1e4]),
    }


@pytest.mark.parametrize("name", awkward_meshes())
@pytest.mark.parametrize("steps", [10, 1000])
def test_meshes(name, steps, tmp_path):
    mesh = awkward_meshes()[name]
    substrate = mesh_file(tmp_path, mesh, compartment="both", box_um=list(1.1 * mesh.extents))
    result = spinprint.simulate(substrate, NARROW, walkers=4000, time_steps=steps)
    assert not result["lost_walkers"].any()


def test_a_shared_wall_that_leaks_is_refused(tmp_path):
    mesh = awkward_meshes()["a shared wall"]
    substrate = mesh_file(tmp_path, mesh, compartment="both", box_um=9, permeability_um_ms=0.1)
    with pytest.raises(spinprint.InputError, match=r"share faces|stalled"):
        spinprint.simulate(substrate, NARROW, walkers=40, time_steps=100)


@pytest.mark.parametrize("compartment", ["inside", "both"])
@pytest.mark.parametrize("steps", [10, 1000])
def test_masks_of_noise(compartment, steps, tmp_path):
    noise = np.random.default_rng(0).random((13, 9, 5)) < 0.5
    substrate = mask_file(tmp_path, noise, [0.3, 0.5, 1.1], compartment=compartment)
    result = spinprint.simulate(substrate, NARROW, walkers=4000, time_steps=steps)
    assert not result["lost_walkers"].any()


def test_voxels_that_share_only_an_edge_stay_apart(tmp_path):
    chessboard = np.indices((6, 6, 6)).sum(axis=0) % 2
    result = spinprint.simulate(mask_file(tmp_path, chessboard, 2), NARROW, standard_error=0.003)
    box = spinprint.simulate({"kind": "box", "size_um": [2, 2, 2]} | WATER, NARROW)
    assert np.abs(result["signal"] - box["signal"]).max() < 0.003


@pytest.mark.parametrize("gap", [0, 1e-7, 2e-4])
def test_touching_cylinders_close_their_pores(gap, tmp_path):
    path = tmp_path / "touching.csv"
    path.write_text(f"x_um,y_um,radius_um\n0,0,{1 - gap / 2!r}\n")
    substrate = {"kind": "cylinder_list", "file": str(path), "box_um": 2} | WATER
    result = spinprint.simulate(substrate, pgse([500], [[1, 0, 0]]), standard_error=0.005)
    assert not result["lost_walkers"].any()
    assert result["extra"].item() > 0.97
    assert result["time_steps"].item() < 2e6


def ends(domain, starts, inside, medium=None, steps=300):
    readout = Readout(domain, medium or Medium(inside), [Scaling(1, 2)], read_protocol(NARROW))
    launcher = Launcher(readout, Clock.even(readout.ends[0], steps), (1, 2), Cpu())
    rows, lost = launcher.walk(0, len(starts), starts)
    return starts - rows[: starts.shape[1], : len(starts)].T, lost


@pytest.mark.parametrize("dim", [2, 3])
def test_packs_against_brute_force(dim):
    pack = random_pack(3, 0.5, {2: 0.78, 3: 0.58}[dim], 40, dim, np.random.default_rng(1))

    def clearance(points):
        apart = (
            points[:, None] - pack.centres_um + pack.box_um / 2
        ) % pack.box_um - pack.box_um / 2
        return (np.linalg.norm(apart, axis=2) - pack.radii_um).min(axis=1)

    points = np.random.default_rng(2).random((30_000, dim)) * pack.box_um
    points = points[clearance(points) > 0]
    last, lost = ends(domain_of(Packed(pack)), points, inside=False)
    assert lost == 0
    assert clearance(last).min() > -1e-3
    assert np.linalg.norm(last - points, axis=1).mean() > 3


@pytest.mark.parametrize("cell_radii", [0.25, 0.7, 2, 8])
def test_walkers_that_start_on_a_wall_do_not_stall(cell_radii):
    rng = np.random.default_rng(0)
    pack = random_pack(4, 0.25, 0.65, 2000, 2, rng)
    angle = rng.uniform(0, 2 * np.pi, 2000)
    rims = pack.centres_um + pack.radii_um[:, None] * np.stack([np.cos(angle), np.sin(angle)], 1)
    assert ends(packed(Packed(pack), cell_radii), rims % pack.box_um, inside=False)[1] == 0


def test_walkers_on_the_wrong_side_are_counted():
    ball = ball_mesh(3, 2)
    surface = Surface(np.array(ball.vertices), np.array(ball.faces, np.int32))
    voxels = Voxels.from_array(ball_mask(4), (1, 1, 1))
    mesh, mask = domain_of(Meshed(surface, (8, 8, 8))), domain_of(Masked(voxels, True))
    rng = np.random.default_rng(0)
    assert ends(mesh, mesh.starts(rng, 100, inside=False), inside=True)[1] == 100
    # A mask lets a stray walker back in, so only those that are still out count.
    last, lost = ends(mask, mask.starts(rng, 100, inside=False), inside=True)
    assert 0 < lost == np.sum(~ball_mask(4)[tuple(np.floor(last).astype(int).T % 10)])
