"""Unions of spheres: their files, their sizes, and their walls."""

import numpy as np
import pytest
from geometries import WATER, sphere_file
from physics import assert_within, pgse

import spinprint
from spinprint.substrates.cells.sphere_files import read_sphere_list
from spinprint.substrates.kinds import substrate_of

PROTOCOL = pgse([1000, 4000])
ROWS = [(0, "1 2 3", 0.5, 0.7), (0, "1 2 3.5", 0.5, 0.7), (1, "4 5 6", 1, 1)]
FORMS = {
    "id_ax id_sph id_branch Type X Y Z Rin Rout P": "{0} 0 -1 axon {1} {2} {3} -1",
    "id_cell id_sph id_branch Type X Y Z Rin Rout P": "{0} 0 -1 Process {1} {2} {3} -1",
    "cell_type cell_id component component_id X Y Z inner_radius outer_radius": (
        "axon {0} axon 0 {1} {2} {3}"
    ),
    "r_out r_in x y z cell": "{3} {2} {1} cell{0}",
}


def written(folder, text):
    (folder / "list.txt").write_text(text)
    return folder / "list.txt"


def sizes(spec):
    entry = substrate_of(spec | WATER)
    found = entry.morphometry(entry.build(0))
    return found | {"intra_fraction": entry.intra_fraction(found)}


@pytest.mark.parametrize("header", FORMS)
def test_every_header(header, tmp_path):
    lines = [header, *(FORMS[header].format(*row) for row in ROWS)]
    listed = read_sphere_list(written(tmp_path, "\n".join(lines)), 2)
    assert listed.centres_um.tolist() == [[2, 4, 6], [2, 4, 7], [8, 10, 12]]
    assert (listed.inner_um.tolist(), listed.outer_um.tolist()) == ([1, 1, 2], [1.4, 1.4, 2])
    assert listed.cells.tolist() == [0, 0, 1]


def test_each_type_of_cell_is_numbered_by_itself(tmp_path):
    rows = [f"0 {kind} {i} 0 0 1" for i, kind in enumerate(["axon", "CellSoma", "Process"])]
    cells = read_sphere_list(written(tmp_path, "\n".join(["id_cell Type X Y Z R", *rows]))).cells
    assert cells[0] != cells[1] == cells[2]


def test_mcdcs_list_is_periodic_and_its_images_count_once(tmp_path):
    path = written(tmp_path, "0.002\n0.5 2 2 1\n5.50003 2 2 1\n3 3 3 0.5\n")
    spec = {"kind": "sphere_list", "file": str(path), "box_um": 10, "compartment": "both"}
    assert substrate_of(spec | WATER).build(0).boundary == "periodic"
    assert sizes(spec)["intra_fraction"] == pytest.approx(4 / 3 * np.pi * 9 / 1000)


def test_cactus_strands_are_tubes_in_a_box_about_the_origin(tmp_path):
    path = written(tmp_path, "10\n2\n3\n-2 0 -6 2\n-2 0 1 2\n-2 0 6 2\n2\n3 -6 0 1\n3 6 0 1\n")
    spec = {"kind": "sphere_list", "file": str(path), "boundary": "mirror", "compartment": "both"}
    fraction = np.pi * 5 / 100
    assert sizes(spec)["intra_fraction"] == pytest.approx(fraction, rel=0.003)
    sheathed = sizes(spec | {"g_ratio": 0.7})["intra_fraction"]
    assert sheathed == pytest.approx(0.49 * fraction / (1 - 0.51 * fraction), rel=0.004)


def test_two_spheres_have_the_volume_and_area_of_their_union(tmp_path):
    found = sizes(sphere_file(tmp_path, [[0, 0, 0, 2], [1, 2, 2, 2]], "x,y,z,r"))
    height = 2 - 3 / 2  # of each lost cap
    volume = 2 * (4 / 3 * np.pi * 8 - np.pi * height**2 * (2 - height / 3))
    assert found["volume_um3"] == pytest.approx(volume, rel=1e-3)
    area = 2 * (16 * np.pi - 4 * np.pi * height)
    assert found["surface_to_volume_per_um"] == pytest.approx(area / volume, rel=1e-3)


def test_cells_that_overlap_stay_apart(tmp_path, caplog):
    spec = sphere_file(tmp_path, [[0, 0, 0, 4, 0], [5, 0, 0, 4, 1]])
    ball = spinprint.simulate({"kind": "sphere", "radius_um": 4} | WATER, PROTOCOL)
    assert_within(spinprint.simulate(spec, PROTOCOL, standard_error=0.003), ball["signal"], 0.0015)
    assert "reach into another cell" in caplog.text


def test_a_sheathed_chain_is_a_sheathed_lattice(tmp_path):
    rows = [[5, 5, z, 2.4, 4, 0] for z in np.arange(0, 4, 0.2)]
    water = {"t2_intra_ms": 80, "t2_extra_ms": 40, "relaxivity_um_ms": 0.01}
    spec = sphere_file(tmp_path, rows, "x,y,z,r_in,r_out,cell", box_um=[10, 10, 4], **water)
    spec |= {"boundary": "periodic", "compartment": "both"}
    lattice = {"kind": "square", "radius_um": 4, "fraction": 0.16 * np.pi, "g_ratio": 0.6}
    expected = spinprint.simulate(lattice | WATER | water, PROTOCOL, standard_error=0.001)
    result = spinprint.simulate(spec, PROTOCOL, walkers=10_000, time_steps=300)
    assert_within(result, expected["signal"], 0.002, 0.001)


@pytest.mark.parametrize("boundary", ["periodic", "mirror", "wall"])
@pytest.mark.parametrize("seed", range(4))
def test_no_walker_is_lost_among_random_spheres(seed, boundary, tmp_path):
    """They overlap, touch, coincide, hold each other, and are tiny."""
    rng = np.random.default_rng(seed)
    radii = np.exp(rng.uniform(np.log(0.005), np.log(2), 200))
    rows = np.column_stack([rng.uniform(-1, 7, (200, 3)), radii, rng.integers(2, size=200)])
    touching = rows[:40] + np.outer(2 * radii[:40], [1, 0, 0, 0, 0])
    spec = sphere_file(tmp_path, [*rows, *touching, *rows[:20]], box_um=6, boundary=boundary)
    steps = (10, 300)[seed % 2]
    result = spinprint.simulate(
        spec | {"compartment": "both"}, pgse([1000], small=1, big=2), walkers=2000, time_steps=steps
    )
    assert not result["lost_walkers"].any()


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("x,y,z,r\n0,0,0,1\n1,1,1,-1", {}, "line 3: needs a positive radius"),
        ("x,y,z,r_in,r_out\n0,0,0,2,1", {}, "inner radius above"),
        ("x,y,z,size\n0,0,0,2", {}, "must name radius_um"),
        ("x,y,r\n0,0,2", {}, "does not name z"),
        ("x,y,z,r\n0,0,0,900", {}, "give unit_um"),
        ("0.001\n0 0 0 1\n5 5 5 1", {"unit_um": 1000}, "makes its unit 1 µm"),
        ("x,y,z,r\n0,0,0,1", {"compartment": "both"}, "needs box_um"),
        ("x,y,z,r\n0,0,0,1", {"boundary": "mirror"}, "needs box_um"),
        ("x,y,z,r\n-9,0,0,1", {"boundary": "mirror", "box_um": 5}, "no sphere lies in the box"),
        ("x,y,z,r\n1,1,1,9", {"compartment": "both", "box_um": 2}, "fills its box"),
        ("x,y,z,r_in,r_out\n0,0,0,1,2", {"g_ratio": 0.7}, "inner radii of its own"),
        ("10\n2\n2\n0 0 0 1\n0 0 1 1\n3\n2 2 2 1", {}, "cut short"),
    ],
)
def test_refusals(text, more, message, tmp_path):
    with pytest.raises(spinprint.InputError, match=message):
        sizes({"kind": "sphere_list", "file": str(written(tmp_path, text))} | more)


def test_caterpillars_swc_is_no_tracing(tmp_path):
    header, form = next(iter(FORMS.items()))
    path = written(tmp_path, f"{header}\n{form.format(*ROWS[0])}")
    with pytest.raises(spinprint.InputError, match="use kind: sphere_list"):
        sizes({"kind": "swc", "file": str(path)})
