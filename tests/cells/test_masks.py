import zipfile

import nibabel
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from spinprint.inputs.errors import InputError
from spinprint.substrates.cells import Voxels, check_mask, images, read_mask

SIZE_UM = (0.1, 0.2, 0.5)
XYZ = (np.random.default_rng(0).random((21, 10, 7)) < 0.4) * np.uint8(7)
IMAGEJ = {"imagej": True, "resolution": (10, 5)}
OME = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.2, "PhysicalSizeZ": 500}


def nifti(path, unit="mm", scale=1e-3):
    image = nibabel.Nifti1Image(XYZ[..., None], np.diag([*np.multiply(SIZE_UM, scale), 1]))
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)


def zipped(path):
    tifffile.imwrite(path.with_suffix(""), XYZ.T)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path.with_suffix(""), "stack.tif")
        archive.writestr("__MACOSX/._stack.tif", "")


def page_by_page(path):
    for plane in XYZ.T:
        tifffile.imwrite(path, plane, append=True)


def lzw(path):
    first, *rest = map(Image.fromarray, XYZ.T)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


PLAIN = {
    "c.npy": lambda path: np.save(path, XYZ),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(np.where(XYZ, -1.0, np.nan))),
    "plain.tif": lambda path: tifffile.imwrite(path, XYZ.T * np.uint16(256), byteorder=">"),
    "bits.tif": lambda path: tifffile.imwrite(path, XYZ.T > 0),
    "rgb.tif": lambda path: tifffile.imwrite(path, XYZ.T[..., None] * np.uint8([0, 1, 0])),
    "pages.tiff": page_by_page,
    "lzw.tif": lzw,
    "a.tif.zip": zipped,
    "unitless.nii": lambda path: nifti(path, "unknown"),
}
CALIBRATED = {
    "imagej.tif": lambda path: tifffile.imwrite(
        path, XYZ.T, **IMAGEJ, truncate=True, metadata={"spacing": 0.5, "unit": "micron"}
    ),
    "a.ome.tif": lambda path: tifffile.imwrite(
        path, XYZ.T, compression="zlib", metadata={**OME, "PhysicalSizeZUnit": "nm"}
    ),
    "a.nii.gz": nifti,
}


@pytest.mark.parametrize("name", [*PLAIN, *CALIBRATED])
def test_formats(tmp_path, monkeypatch, name):
    monkeypatch.setattr(images, "SLAB_BYTES", 500)
    path = tmp_path / name
    (PLAIN | CALIBRATED)[name](path)
    given_um = SIZE_UM if name in PLAIN else None
    voxels = read_mask(path, given_um)
    assert np.array_equal(voxels.bits, np.packbits(XYZ.T, axis=2, bitorder="little"))
    assert voxels.shape == XYZ.shape and voxels.voxel_um == pytest.approx(SIZE_UM)
    assert check_mask(path, given_um) == XYZ.size
    if name in PLAIN:
        with pytest.raises(InputError, match="Give voxel_um"):
            check_mask(path, None)
    monkeypatch.setattr(images, "DECODED_VOXELS", 0)
    whole = path.read_bytes()
    for length in np.linspace(1, 0.97 * len(whole), 25).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=f"{name}.*cut short"):
            check_mask(path, SIZE_UM)


@pytest.mark.parametrize(
    ("name", "axes", "message"),
    [("a.tif", "CYX", "channel"), ("a.tif", "TYX", "time"), ("a.ome.tif", "TYX", "time")],
)
def test_only_z_is_read_as_z(tmp_path, name, axes, message):
    kind = {"imagej": name == "a.tif", "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / name, XYZ.T[:2], **kind, metadata={"axes": axes})
    with pytest.raises(InputError, match=f"a {message} axis"):
        check_mask(tmp_path / name, SIZE_UM)


def test_a_second_stack_in_a_file_is_not_dropped(tmp_path):
    for _ in range(2):
        tifffile.imwrite(tmp_path / "a.tif", XYZ.T, append=True)
    with pytest.raises(InputError, match="2 separate images"):
        check_mask(tmp_path / "a.tif", SIZE_UM)


def test_imagej_leaves_out_a_spacing_of_one(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", XYZ.T, **IMAGEJ, metadata={"axes": "ZYX", "unit": "um"})
    assert read_mask(tmp_path / "a.tif").voxel_um == pytest.approx((0.1, 0.2, 1))


def test_grey_levels_are_no_mask(tmp_path, caplog):
    cube = np.pad(np.ones((8, 8, 8)), 8)
    grey = np.random.default_rng(0).normal(100 * cube, 5).round()
    for values in (grey + 100, grey.clip(0), (grey - 5).clip(0), cube + 1):
        np.save(tmp_path / "a.npy", values)
        with pytest.raises(InputError, match="kind: stack"):
            read_mask(tmp_path / "a.npy", SIZE_UM)
    np.save(tmp_path / "a.npy", grey * cube)
    assert read_mask(tmp_path / "a.npy", SIZE_UM).count == 512
    assert "kind: stack" in caplog.text


@pytest.mark.parametrize("shape", [(9, 8, 3), (4, 8, 9)])
def test_a_short_side_is_not_taken_for_colours(tmp_path, shape):
    tifffile.imwrite(tmp_path / "a.tif", np.ones(shape, np.uint8), photometric="rgb")
    assert read_mask(tmp_path / "a.tif", SIZE_UM).shape == shape[::-1]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.npy", lambda path: np.save(path, 0 * XYZ), "no inside"),
        ("a.npy", lambda path: np.save(path, XYZ[0]), "three axes"),
        ("a.npy", lambda path: np.save(path, XYZ.astype(object)), "NumPy array"),
        ("a.npy", lambda path: np.lib.format.open_memmap(path, "w+", "u1", (1300,) * 3), "limit"),
        (
            "a.tif",
            lambda path: tifffile.imwrite(path, np.stack([XYZ, XYZ]), **IMAGEJ),
            "one channel",
        ),
        ("a.jpg", lambda path: path.write_text("x"), "must end in"),
        ("a.nii", lambda path: None, "no such file"),
    ],
)
def test_bad_masks_name_the_cause(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_mask(tmp_path / name, SIZE_UM)


def test_millimetre_voxels_are_not_believed(tmp_path):
    nifti(tmp_path / "a.nii", scale=1)
    with pytest.raises(InputError, match="100 × 200 × 500 µm"):
        read_mask(tmp_path / "a.nii", None)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(arrays(bool, array_shapes(min_dims=3, max_dims=3, max_side=17)), st.booleans())
def test_volume_and_area(inside, periodic):
    voxels = Voxels.from_array(inside, (1, 2, 5))
    tiled = inside if periodic else np.pad(inside, 1)
    walls = [(tiled != np.roll(tiled, 1, axis)).sum() for axis in range(3)]
    assert voxels.volume_um3 == 10 * inside.sum()
    assert voxels.area_um2("periodic" if periodic else "wall") == np.dot(walls, [10, 5, 2])


@pytest.mark.parametrize("inside", [XYZ, XYZ[:3, :, :4]])
def test_a_saved_mask_comes_back(tmp_path, inside):
    voxels = Voxels.from_array(inside, SIZE_UM)
    voxels.save(tmp_path)
    for again in Voxels.load(tmp_path), read_mask(tmp_path / "mask.tif", None):
        assert np.array_equal(again.bits, voxels.bits)
        assert again.shape == voxels.shape and again.voxel_um == pytest.approx(SIZE_UM)
