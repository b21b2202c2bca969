"""Geometry files that once gave a wrong signal in silence."""

import logging

import numpy as np
import pytest
from geometries import WATER
from physics import assert_within, pgse
from PIL import Image

import spinprint
from spinprint import InputError
from spinprint.substrates.cells import read_mask, spheres
from spinprint.substrates.cells.sphere_files import read_sphere_list
from spinprint.substrates.kinds import substrate_of
from spinprint.substrates.packing import Pack, read_cylinder_list

PROTOCOL = pgse([1000, 3000])
CYLINDERS = [(4, 4, 3, 0.6), (12, 5, 3.5, 0.8), (8, 12, 3, 0.7)]


@pytest.fixture
def save(tmp_path):
    def write(*lines):
        (tmp_path / "list.csv").write_text("\n".join(lines), encoding="utf-8")
        return str(tmp_path / "list.csv")

    return write


def built(spec):
    return substrate_of(spec | WATER).build(0)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("rows", [6, 30_000])
def test_a_sphere_list_means_the_same_at_any_size(save, separator, rows):
    forms = ["axon#{}", '"axon#{}"', "axon#{}\xa0"]
    lines = [f"{i} 0 0 0.6 {forms[i % 3].format(i // 3)}é" for i in range(rows)]
    lines = [line.replace('"é', 'é"').replace("\xa0é", "é\xa0") for line in lines]
    lines[3:3] = ["// 1 1 1 1 a", "% 2 2 2 2 b"]
    lines = ["x y z r cell", *lines, "Total 9 9 9 c"]
    listed = read_sphere_list(save(*(line.replace(" ", separator) for line in lines)))
    assert listed.centres_um[:, 0].tolist() == list(range(rows))
    assert listed.cells.tolist() == [i // 3 for i in range(rows)]


@pytest.mark.parametrize(
    ("header", "soma", "process"),
    [
        ("id_cell id_sph id_branch Type", "{} 0 -1 CellSoma", "{} 1 0 Process"),
        ("cell_type cell_id component component_id", "glia {} soma 0", "glia {} branch 1"),
    ],
)
def test_each_of_caterpillars_somas_starts_a_cell(save, header, soma, process):
    rows = [f"{form.format(cell)} 0 0 0 1" for cell in (0, 1, 0, 0) for form in (soma, process)]
    cells = read_sphere_list(save(f"{header} X Y Z R", *rows)).cells
    assert cells.tolist() == [0, 0, 1, 1, 2, 2, 3, 3]


def test_cactus_strands_may_run_far_past_their_box(save, caplog):
    file = save("10", "1", "2", "-20 0 0 2", "20 0 0 2")
    assert built({"kind": "sphere_list", "file": file, "boundary": "mirror"}).box_um[0] == 10
    assert not caplog.text


def test_too_many_overlaps_are_refused_by_counting_alone(save, monkeypatch):
    monkeypatch.setattr(spheres.Spheres, "caps", None)
    centres = np.random.default_rng(0).uniform(0, 1, (30_000, 3))
    file = save("x,y,z,r", *(f"{x},{y},{z},2" for x, y, z in centres))
    with pytest.raises(InputError, match="pairs of its spheres overlap"):
        built({"kind": "sphere_list", "file": file}).measures(file)


def sheathed_list(save, heading="g_ratio", value=lambda r, g: g):
    rows = (f"{x},{y},{r},{value(r, g)}" for x, y, r, g in CYLINDERS)
    file = save(f"x_um,y_um,radius_um,{heading}", *rows)
    return {"kind": "cylinder_list", "file": file, "box_um": 16} | WATER


def test_each_cylinder_has_its_own_g_ratio(save, tmp_path):
    spec = sheathed_list(save)
    inner = np.array([r * g for *_, r, g in CYLINDERS])
    alone = spinprint.simulate({"kind": "cylinder", "radius_um": inner.tolist()} | WATER, PROTOCOL)
    intra = np.average(alone["signal"], 0, inner**2)
    water, outside = np.pi * (inner**2).sum(), 16**2 - np.pi * (9 + 3.5**2 + 9)
    solved = spinprint.simulate(spec, PROTOCOL, method="pde").isel(entry=0)
    np.testing.assert_allclose(solved["intra"], intra, atol=1e-5)
    expected = (water * intra + outside * solved["extra"].values) / (water + outside)
    np.testing.assert_allclose(solved["signal"], expected, atol=1e-5)
    walked = spinprint.simulate(spec, PROTOCOL, method="monte_carlo", standard_error=0.004)
    assert_within(walked, expected, 0.002, 0.001)

    substrate_of(spec).build(0, tmp_path)
    for pack in (Pack.load(tmp_path), read_cylinder_list(tmp_path / "pack.csv", 16)):
        np.testing.assert_allclose(pack.inner_um, inner)
    by_radius = sheathed_list(save, "inner_radius (nm)", lambda r, g: 1e3 * r * g)
    np.testing.assert_allclose(built(by_radius).inner_um, inner)


@pytest.mark.parametrize("key", ["g_ratio", "permeability_um_ms"])
def test_a_key_that_contradicts_a_lists_sheaths_is_refused(save, key):
    with pytest.raises(InputError, match=f"{key} does not apply"):
        spinprint.simulate(sheathed_list(save) | {key: 0.5}, PROTOCOL)


def test_a_column_that_is_left_out_gets_a_warning(save, caplog):
    built(sheathed_list(save, "t2_ms"))
    assert [r.levelno for r in caplog.records if "'t2_ms' is not used" in r.message] == [
        logging.WARNING
    ]


def rings(myelin=127):
    y, x = np.mgrid[:240, :240] % 60 - 30
    return np.select([np.hypot(x, y) < 16, np.hypot(x, y) < 24], [255, myelin]).astype(np.uint8)


@pytest.mark.parametrize("size", [100, 120, 500])
@pytest.mark.parametrize("method", ["BILINEAR", "BICUBIC", "LANCZOS", "NEAREST"])
@pytest.mark.parametrize("myelin", [127, None])
def test_an_interpolated_section_is_refused(tmp_path, size, method, myelin):
    picture = Image.fromarray(rings(myelin or 0)).resize((size, size), Image.Resampling[method])
    picture.save(tmp_path / "a.png")
    if method == "NEAREST":
        inside = read_mask(tmp_path / "a.png", (1, 1, 1), None, myelin).fractions[0]
        assert inside == pytest.approx(np.pi * 16**2 / 60**2, rel=0.04)
    else:
        with pytest.raises(InputError, match="interpolated"):
            read_mask(tmp_path / "a.png", (1, 1, 1), None, myelin)


@pytest.mark.parametrize("more", [{}, {"labels": "separate"}])
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("drift", [12, 24])
def test_a_periodic_mask_whose_ends_miss_gets_a_notice(tmp_path, caplog, more, axis, drift):
    along, y, x = np.mgrid[:48, :12, :24]
    tube = np.hypot((x - drift * along / 48) % 24 - 12, y - 6) < 4
    np.save(tmp_path / "a.npy", np.moveaxis(tube, 0, axis))
    spec = {"kind": "mask", "file": str(tmp_path / "a.npy"), "voxel_um": 1, "boundary": "periodic"}
    built(spec | more)
    said = [record.message for record in caplog.records]
    assert len(said) == (drift == 12)
    assert all(f"does not repeat along {'xyz'[axis]}" in message for message in said)
