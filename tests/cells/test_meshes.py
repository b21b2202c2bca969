import struct

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

from spinprint.inputs.errors import InputError
from spinprint.substrates.cells import Surface, read_surface
from spinprint.substrates.cells.mesh import mend

BOX = trimesh.creation.box([4.02, 9.02, 14.02])
BALL = trimesh.creation.icosphere(2, 5.0)


def mended(*meshes):
    whole = trimesh.util.concatenate(meshes)
    return closed(Surface(*mend(np.array(whole.vertices), np.array(whole.faces), "mesh")))


def closed(surface):
    sides = surface.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    assert sorted(sides.tolist()) == sorted(sides[:, ::-1].tolist())
    return surface


def raw(vertices, faces):
    return trimesh.Trimesh(vertices, faces, process=False)


def cube(side, centre=(0, 0, 0)):
    return trimesh.creation.box([side] * 3).apply_translation(centre)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.ply", {}),
        ("a.PLY", {"file_type": "ply", "encoding": "ascii"}),
        ("a.stl", {}),
        ("a.stl", {"file_type": "stl_ascii"}),
        ("a.obj", {}),
        ("a.off", {}),
    ],
)
def test_formats(tmp_path, name, options):
    path = tmp_path / name
    BOX.export(path, **options)
    surface = closed(read_surface(path, 2.0))
    assert surface.volume_um3 == pytest.approx(8 * 4.02 * 9.02 * 14.02, rel=1e-6)
    assert surface.area_um2 == pytest.approx(4 * BOX.area, rel=1e-6)
    assert (surface.vertices_um.dtype, surface.faces.dtype) == (np.float64, np.int32)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match=name):
        read_surface(path, 2.0)


def prism_file(form):
    """A U of area 7, 2 high, 10 mm from the origin: no corner of it sees all others."""
    outline = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    points = [(x + 10000.1234, y + 0.1, z) for z in (0, 2) for x, y in outline]
    sides = [[i, (i + 1) % 8, (i + 1) % 8 + 8, i + 8] for i in range(8)]
    polygons = [*sides, list(range(7, -1, -1)), list(range(8, 16))]
    rows = [" ".join(map(str, row)) for row in points + [[len(p), *p] for p in polygons]]
    ply = (
        "ply\ncomment first\nformat {} 1.0\nelement vertex 16\n"
        "property {t} x\nproperty {t} y\nproperty {t} z\n"
        "element face 10\nproperty list uchar int vertex_indices\nend_header\n"
    )
    if form == "binary.ply":
        faces = b"".join(struct.pack(f">B{len(p)}i", len(p), *p) for p in polygons)
        header = ply.format("binary_big_endian", t="double").encode()
        return header + np.array(points, ">f8").tobytes() + faces
    obj = [f"v {row}" for row in rows[:16]]
    obj += ["f " + " ".join(f"{n - 16}//1" for n in p) for p in polygons]
    text = {
        "text.ply": ply.format("ascii", t="float") + "\n".join(rows),
        "a.off": "OFF\n# a comment\n16 10 0\n" + "\n".join(rows),
        "a.obj": "\n".join(obj),
    }[form]
    return text.replace("\n", "\r\n").encode("utf-8-sig")


@pytest.mark.parametrize("form", ["binary.ply", "text.ply", "a.off", "a.obj"])
def test_concave_polygons_far_from_the_origin(tmp_path, form):
    (tmp_path / form).write_bytes(prism_file(form))
    surface = closed(read_surface(tmp_path / form, 1.0))
    assert surface.volume_um3 == pytest.approx(14, rel=1e-9)
    assert surface.area_um2 == pytest.approx(2 * 7 + 2 * 16, rel=1e-9)
    assert surface.vertices_um[:, 0].min() == 10000.1234


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(0, 9999), st.sampled_from([0, 1e-6]))
def test_harmless_damage_is_mended(seed, jitter):
    rng = np.random.default_rng(seed)
    faces = rng.permutation(BALL.faces)[4:]
    faces = np.concatenate([faces, faces[:5], faces[:3, [0, 0, 1]]])
    faces = np.where(rng.random((len(faces), 1)) < 0.5, faces, faces[:, ::-1])
    soup = BALL.vertices[faces.ravel()] + jitter * rng.normal(size=(faces.size, 3))
    surface = mended(raw(soup, np.arange(faces.size).reshape(-1, 3)))
    assert len(surface.faces) == len(BALL.faces)
    assert surface.volume_um3 == pytest.approx(BALL.volume, rel=1e-3)


def test_mending_is_reported_and_only_when_done(caplog):
    mended(BALL)
    assert not caplog.text
    mended(raw(BALL.vertices, BALL.faces[1:, ::-1]))
    assert "holes closed: 1" in caplog.text and "flipped: 319" in caplog.text


def test_nesting_comes_from_geometry(caplog):
    inverted = cube(1, (9, 0, 0))
    inverted.invert()
    surface = mended(cube(2), cube(6), inverted, cube(4))
    assert surface.volume_um3 == pytest.approx(216 - 64 + 8 + 1)
    assert "overlap" not in caplog.text


@pytest.mark.parametrize("centre", [(2, 0, 0), (2, 2, 0), (2, 2, 2), (2, 0.5, 0.5)])
@pytest.mark.parametrize("mirror", [1, -1])
def test_cells_that_touch_keep_their_walls(caplog, centre, mirror):
    other = raw(cube(2).vertices * [mirror, 1, 1] + centre, cube(2).faces)
    surface = mended(cube(2), other)
    assert (surface.volume_um3, surface.area_um2) == pytest.approx((16, 48))
    assert "overlap" not in caplog.text


def test_overlap_is_reported(caplog):
    assert mended(cube(4), cube(2, (2, 0.1, 0.2))).volume_um3 == pytest.approx(72)
    assert "overlap" in caplog.text


def test_a_double_sided_export_is_one_surface():
    surface = mended(BALL, raw(BALL.vertices, BALL.faces[:, ::-1]))
    assert (surface.volume_um3, surface.area_um2) == pytest.approx((BALL.volume, BALL.area))


@pytest.mark.parametrize(
    ("faces", "message"),
    [
        (BOX.faces[BOX.face_normals[:, 2] < 0.5], r"open around \(0, 0, 7.01\)"),
        (BOX.faces[BOX.face_normals[:, 2] > 0.5], "open around"),
        (BOX.faces[:1], "no inside"),
        (np.r_[BOX.faces[:1], BOX.faces[:1, ::-1]], "no inside"),
        (BOX.faces[:, [0, 0, 1]], "no inside"),
    ],
)
def test_no_inside(faces, message):
    with pytest.raises(InputError, match=message):
        mended(raw(BOX.vertices, faces))


@pytest.mark.parametrize(("scale", "unit_um"), [(1e-6, "1000000"), (1e-3, "1000"), (1e3, "0.001")])
def test_a_wrong_unit_suggests_the_right_one(tmp_path, scale, unit_um):
    raw(BOX.vertices * scale, BOX.faces).export(tmp_path / "a.stl")
    with pytest.raises(InputError, match=f"unit_um: {unit_um} makes it 14 µm"):
        read_surface(tmp_path / "a.stl", 1.0)


def test_the_face_limit_is_read_from_the_header(tmp_path):
    (tmp_path / "a.ply").write_text("ply\nformat ascii 1.0\nelement face 2000001\nend_header\n")
    with pytest.raises(InputError, match="limit of 2,000,000"):
        read_surface(tmp_path / "a.ply", 1.0)


def test_a_saved_surface_comes_back_exactly(tmp_path):
    surface = Surface(BALL.vertices + 1e4, BALL.faces.astype(np.int32))
    surface.save(tmp_path)
    for again in Surface.load(tmp_path), read_surface(tmp_path / "mesh.ply", 1.0):
        assert np.array_equal(again.vertices_um, surface.vertices_um)
        assert np.array_equal(again.faces, surface.faces)
