import numpy as np
import pytest
import trimesh

from spinprint.inputs.errors import InputError
from spinprint.substrates.cells import read_swc, swc_surface, tubes
from spinprint.substrates.cells.swc import check_meshable

SPHERE = 4 / 3 * np.pi * 5**3
RING = "".join(
    f"{n + 1} 1 {5 * np.cos(n * np.pi / 6)} {5 * np.sin(n * np.pi / 6)} 0 0 {n or -1}\n"
    for n in range(12)
)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.swc").write_text(text)
        check_meshable(tracing := read_swc(tmp_path / "a.swc"))
        return tracing

    return read


def solid(tracing):
    surface = swc_surface(tracing)
    mesh = trimesh.Trimesh(surface.vertices_um, surface.faces, process=False)
    assert mesh.is_watertight and mesh.is_winding_consistent
    return mesh


@pytest.mark.parametrize(
    "soma", ["1 1 0 0 0 5 -1\n", "1 1 0 0 0 5 -1\n2 1 0 5 0 5 1\n3 1 0 -5 0 5 1\n", RING]
)
def test_every_soma_form_is_a_sphere_with_the_neurite_attached(read, soma):
    mesh = solid(read(soma + "21 3 0 0 40 1 20\n20 3 0 0 10 1 1\n"))
    # Outside the sphere, the neurite runs from z = 4.95 on average, and ends in a hemisphere.
    assert mesh.volume == pytest.approx(SPHERE + np.pi * (35.05 + 2 / 3), rel=0.002)
    assert mesh.area == pytest.approx(np.pi * (100 - 1.01 + 2 * 35.1 + 2), rel=0.01)
    assert mesh.body_count == 1


def test_a_taper_is_the_hull_of_its_end_spheres(read):
    mesh = solid(read("1 3 0 0 0 3 -1\n2 3 6 6 3 1 1\n"))
    ball = trimesh.creation.icosphere(4).vertices
    hull = trimesh.convex.convex_hull(np.r_[3 * ball, ball + np.array([6, 6, 3])])
    assert mesh.volume == pytest.approx(hull.volume, rel=0.005)


def test_crossing_trees_are_united(read):
    mesh = solid(read("1 3 -5 0 0 1 -1\n2 3 5 0 0 1 1\n3 3 0 -5 0 1 -1\n4 3 0 5 0 1 3\n"))
    steinmetz = 16 / 3
    assert mesh.volume == pytest.approx(2 * np.pi * (10 + 4 / 3) - steinmetz, rel=0.002)
    assert mesh.body_count == 1


def test_a_neurite_thinner_than_the_grid_keeps_its_radius(read, monkeypatch, caplog):
    monkeypatch.setattr(tubes, "MAX_FACES", 10_000)
    mesh = solid(read("1 2 0 0 0 0.05 -1\n2 2 90 50 20 0.05 1\n3 2 90 150 20 0.05 2\n"))
    assert len(mesh.faces) <= 10_000 and mesh.body_count == 1
    assert mesh.volume == pytest.approx(np.pi * 0.05**2 * (np.sqrt(11000) + 100), rel=0.02)
    assert "grid of" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "id,type,x,y,z,r,parent\n0,1,0,0,0,5,-1\n7,3,9,0,0,1.5,0\n",
        "1;1;0;0;0;5;0\n2;3;9;0;0;1,5;1\n",
        "1 2\n1 3\n0 9\n0 0\n0 0\n5 1.5\n-1 1\n",
    ],
)
def test_forms_of_the_table(read, text):
    tracing = read(text)
    assert tracing.parents.tolist() == [-1, 0] and tracing.radii_um.tolist() == [5, 1.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 1 0 0 0 5 -1\n2 3 9 0 0 1 8\n", "line 2.*parent 8"),
        ("1 1 0 0 0 5 -1\n4 3 1 1 1 1 2\n2 3 9 0 0 1 3\n3 3 9 1 0 1 2\n", "line 3.*cycle"),
        ("1 1 0 0 0 5 1\n", "cycle"),
        ("1 1 0 0 0 5 -1\n1 3 9 0 0 1 1\n", "line 2.*twice"),
        ("1 1 0 0 0 5 -1\n2 3 9 0 0 -1 1\n", "line 2.*negative"),
        ("1 1 0 0 0 5 -1\n2 3 9 0 0 0 1\n3 3 12 0 0 1 2\n", "line 2.*radius 0"),
        ("1 1 0 0 0 0 -1\n", "every radius"),
        ("1 1 0 0 0 5000 -1\n2 3 9000 0 0 800 1\n", "units"),
        ("1 1 0 0 0 0.005 -1\n", "units"),
        ("".join(f"{n} 2 {n % 2 * 4e4} 0 0 0.1 {n - 1}\n" for n in range(1, 30)), "a.swc.*prune"),
        ("1 1 0 0 0 5\n", "6 columns"),
    ],
)
def test_bad_tracings_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "node_id,parent_id,label,x,y,z,radius\n1,-1,1,0,0,0,5\n2,1,3,9,8,7,1",
        "# n,type,x,y,z,diameter_nm,parent\n1 1 0 0 0 10000 -1\n2 3 9 8 7 2000 1",
        "id,type,x,y,z,r,parent,remark\n1,1,0,0,0,5,-1,checked\n2,3,9,8,7,1,1,",
        "# knot kind x y z radius father\n1 1 0 0 0 5 -1\n2 3 9 8 7 1 1",
        "# Index Type X Y Z Radius Parent\n# ---\n1 1 0 0 0 5 -1 0.3\n2 3 9 8 7 1 1 0.4",
    ],
)
def test_named_columns_win(read, text):
    tracing = read(text)
    assert tracing.points_um.tolist() == [[0, 0, 0], [9, 8, 7]]
    assert tracing.radii_um.tolist() == [5, 1] and tracing.parents.tolist() == [-1, 0]


def test_a_tracing_in_voxels_gets_a_notice_and_takes_a_unit(tmp_path, caplog):
    path = tmp_path / "voxels.swc"
    path.write_text("1 1 0 0 0 250 -1\n2 3 300 0 0 30 1\n3 3 500 0 0 30 2\n4 3 700 0 0 30 3\n")
    tracing = read_swc(path, 0.008)
    assert tracing.radii_um == pytest.approx([2, 0.24, 0.24, 0.24])
    assert tracing.points_um[:, 0] == pytest.approx([0, 2.4, 4, 5.6])
    assert not caplog.text
    read_swc(path)
    assert "unit_um" in caplog.text
