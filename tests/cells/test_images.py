import gzip

import nibabel
import numpy as np
import pytest
import tifffile
import trimesh
from PIL import Image

from spinprint import InputError
from spinprint.scans.images import Image as Scan
from spinprint.substrates.cells import check_mask, read_surface
from spinprint.substrates.cells.images import open_image

SECTION = np.random.default_rng(0).choice(np.uint8([0, 127, 255]), (9, 14))


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_section_keeps_its_values_and_its_columns_are_x(tmp_path, name, mode):
    Image.fromarray(SECTION).convert(mode).save(tmp_path / name)
    with open_image(tmp_path / name, (0.1, 0.2), sections=True) as image:
        assert (image.section, image.shape, image.voxel_um[:2]) == (True, (14, 9, 1), (0.1, 0.2))
        assert np.array_equal(image.array()[0], SECTION)


def test_labels_come_as_stored(tmp_path):
    labels = np.arange(5 * 6 * 7, dtype=np.uint16).reshape(5, 6, 7) * 300
    tifffile.imwrite(tmp_path / "a.tif", labels, byteorder=">")
    with open_image(tmp_path / "a.tif", (1, 1, 1), sections=True) as image:
        assert not image.section and np.array_equal(image.array(), labels)


def test_a_tiff_whose_pages_loop_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.ones((5, 6, 7), np.uint8))
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        last, at = tiff.pages[-1].offset, tiff.pages.next_page_offset
    with (tmp_path / "a.tif").open("r+b") as file:
        file.seek(at)
        file.write(last.to_bytes(4, "little"))
    with pytest.raises(InputError, match="damaged"):
        check_mask(tmp_path / "a.tif", (1, 1, 1))


@pytest.mark.parametrize("name", ["a.tif", "a.nii", "a.npy"])
def test_a_damaged_byte_gives_an_image_or_a_message(tmp_path, name):
    path, values = tmp_path / name, np.ones((5, 6, 7), np.uint8)
    save = {"a.tif": tifffile.imwrite, "a.npy": np.save}.get(name)
    save(path, values) if save else nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), path)
    whole, random, refused = np.fromfile(path, np.uint8), np.random.default_rng(0), 0
    for at in range(0, 256, 2):
        np.where(np.arange(len(whole)) == at, random.bytes(1)[0], whole).tofile(path)
        try:
            assert check_mask(path, (1, 1, 1)) > 0
        except InputError:
            refused += 1
    assert 0 < refused < 128


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_scan_that_is_cut_short_is_refused_before_it_is_unpacked(tmp_path, name):
    values = np.random.default_rng(0).random((9, 9, 9, 9))
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(InputError, match="cut short"):
        Scan(path)


def test_a_scan_that_was_packed_in_pieces_is_whole(tmp_path):
    data = nibabel.Nifti1Image(np.ones((9, 9, 9, 9)), np.eye(4)).to_bytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(data[:999]) + gzip.compress(data[999:]))
    assert Scan(tmp_path / "a.nii.gz").volumes == 9


def test_a_cell_far_larger_than_any_gets_a_notice(tmp_path, caplog):
    trimesh.creation.icosphere(1, radius=600).export(tmp_path / "a.ply")
    np.save(tmp_path / "a.npy", np.ones((3, 3, 3)))
    read_surface(tmp_path / "a.ply", 0.008), check_mask(tmp_path / "a.npy", (0.5, 0.5, 5))
    assert not caplog.text
    read_surface(tmp_path / "a.ply", 1), check_mask(tmp_path / "a.npy", (8, 8, 40))
    assert "unit_um" in caplog.text and "voxel_um: 0.008" in caplog.text
