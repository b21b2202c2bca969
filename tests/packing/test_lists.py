import numpy as np
import pytest

from spinprint.inputs.errors import InputError
from spinprint.substrates.packing import Pack, lists, neighbours, random_pack, read_cylinder_list


@pytest.fixture
def read(tmp_path):
    def read(text, box_um=10.0):
        (tmp_path / "list.txt").write_text(text, encoding="utf-8")
        return read_cylinder_list(tmp_path / "list.txt", box_um)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "x_um,y_um,radius_um\n1,2,0.5\n9.5,6,1.5\n",
        "My axons\nid;Radius (µm);Y (µm);X (µm)\n1;0,5;2;1\n2;1,5;6;-0,5\n",
        "x_mm y_mm diameter_nm\n0.001 0.002 1000\n0.0095 0.006 3000\n",
        "radius_um,0.5,1.5\nx_um,1,9.5\ny_um,2,6\n",
        "centroid_x,centroid_y,diameter_um\n1,2,1\n9.5,6,3\n",
        "radius,pos_x,pos_y\n0.5,1,2\n1.5,9.5,6\n",
        "name,x_um,y_um,radius_um,remark\na1,1,2,0.5,checked\na2,9.5,6,1.5,\n",
        "1 9.5\n2 6\n0.5 1.5\n",
        "0.001\n1 2 -5 1 2 5 0.5\n-0.5 6 0 -0.5 6 1 1.5\n",
        "0.01\n0.1 0.2 0 0.05\n0.95 0.6 0 0.15\n-0.05 0.6 0 0.15\n",
    ],
)
def test_every_form_gives_the_same_pack(read, text):
    pack = read(text)
    np.testing.assert_allclose(pack.centres_um, [[1, 2], [9.5, 6]])
    np.testing.assert_allclose(pack.radii_um, [0.5, 1.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,r\n1,1,1\n5,5,1\n\n2,2,1\n", "line 2 and line 5"),
        ("0.5,5,1\n9.5,5,1\n", "line 1 and line 2.*periodic"),
        ("5,5,1\n5,5,1\n", "line 1 and line 2"),
        ("5,5,6\n", "own periodic image"),
        ("1e-6,1e-6,5e-7\n", "units"),
        ("1,1,1\n5,5,-1\n", "line 2.*positive radius"),
        ("0.001\n1 1 0 2 1 1 0.5\n", "line 2.*along z"),
        ("1 1 0 1 1 1 0.5\n", "scale"),
        ("x_um,y_um,z_um,radius_um\n1,1,1,1\n5,5,5,1\n", "spheres"),
        ("0.001\n4 4 4 1\n4 4 8 1\n", "sphere_list"),
        ("4 4 4 1\n4 4 8 1\n8 8 6 1\n", "sphere_list"),
        ("size,east,north\n1,2,1.5\n", "not understood"),
        ("1,2,1.5\n0.5,8,2\n0.8,5,4\n", "Name the columns"),
        ("x_um,y_um,area\n1,1,1\n", "radius_um"),
    ],
)
def test_bad_lists_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_touching_up_to_rounding_leaves_no_overlap(read):
    pack = read("2,2,1\n3.41421,3.41421,1\n")
    assert pack.radii_um == pytest.approx([1, 1], rel=1e-5)
    assert neighbours(pack, 0.1)[2].min() > -1e-14


def test_limit(read, monkeypatch):
    monkeypatch.setattr(lists, "MAX_COUNT", 3)
    with pytest.raises(InputError, match="limit of 3"):
        read("".join(f"{x},1,0.1\n" for x in range(6)))


def test_a_saved_pack_comes_back_exactly(tmp_path):
    pack = random_pack(4, 0.2, 0.7, 100, 2, np.random.default_rng(0))
    pack.save(tmp_path)
    for again in Pack.load(tmp_path), read_cylinder_list(tmp_path / "pack.csv", pack.box_um):
        assert np.array_equal(again.centres_um, pack.centres_um)
        assert np.array_equal(again.radii_um, pack.radii_um)
        assert again.box_um == pack.box_um
