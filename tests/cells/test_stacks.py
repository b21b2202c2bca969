import numpy as np
import pytest
import trimesh
from scipy import ndimage

from spinprint.inputs.errors import InputError
from spinprint.substrates.cells import (
    Voxels,
    denoise,
    images,
    segment_stack,
    smooth_surface,
    smoothing,
    stack,
)

X, Y, Z = np.indices((70, 48, 40)) - 19.3
BALL = X**2 + Y**2 + Z**2 < 12**2
ROD = (Y**2 + Z**2 < 6) & (X > 0)
EIGHTEEN = ndimage.generate_binary_structure(3, 2)


@pytest.fixture
def segment(tmp_path):
    def segment(image, *thresholds):
        np.save(tmp_path / "a.npy", image)
        return segment_stack(tmp_path / "a.npy", (1, 1, 1), *thresholds).planes(np.s_[:]).T

    return segment


def as_trimesh(surface):
    mesh = trimesh.Trimesh(surface.vertices_um, surface.faces, process=False)
    assert mesh.is_watertight and mesh.is_winding_consistent
    return mesh


@pytest.mark.parametrize("slab_voxels", [1, 2000, 10**6])
def test_hysteresis_is_18_connected_across_slabs(segment, monkeypatch, slab_voxels):
    monkeypatch.setattr(stack, "SLAB_VOXELS", slab_voxels)
    image = np.random.default_rng(0).random((21, 22, 23))
    expected = ndimage.binary_propagation(image > 0.997, EIGHTEEN, image > 0.87)
    assert (image > 0.997).sum() < expected.sum() < (image > 0.87).sum()
    assert np.array_equal(segment(image, 0.87, 0.997), expected)


def photographed(cell, noise=5):
    blurred = ndimage.gaussian_filter(200.0 * cell, 1)
    return blurred + np.random.default_rng(0).normal(30, noise, cell.shape)


@pytest.mark.parametrize("noise", [0, 5, 15])
def test_automatic_thresholds_keep_an_even_cell_its_size(segment, noise):
    assert segment(photographed(BALL, noise)).sum() == pytest.approx(BALL.sum(), rel=0.05)


@pytest.mark.parametrize("snr", [2, 3, 5])
def test_automatic_thresholds_stand_noise(segment, snr, caplog):
    inside = segment(photographed(BALL, 200 / snr))
    assert (inside != BALL).sum() < 0.15 * BALL.sum()
    assert inside.sum() == pytest.approx(BALL.sum(), rel=0.08)
    assert "smoothed" in caplog.text


@pytest.mark.parametrize("noise", [0, 5, 60])
@pytest.mark.parametrize("hot", [np.s_[60, 5, 5], np.s_[0, 0, :], np.s_[50:52, 7:10, 3:5]])
def test_automatic_thresholds_stand_hot_pixels(segment, hot, noise, caplog):
    image = photographed(BALL, noise)
    clean = segment(image)
    assert "hot pixels" not in caplog.text
    image[hot] = image[19, 19, 19] = 65535
    assert (segment(image) != clean).sum() < 0.01 * clean.sum()
    assert "hot pixels" in caplog.text


def test_crowded_cells_on_an_uneven_background_get_otsu_and_a_notice(segment, caplog):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=BALL.shape), 3)
    inside = segment(photographed(field / field.std(), 20))
    assert (inside == (field > field.mean())).mean() > 0.9
    assert "overlap in brightness" in caplog.text


@pytest.mark.parametrize("order", "CF")
def test_smoothing_by_slabs_is_smoothing_the_whole(tmp_path, monkeypatch, order):
    monkeypatch.setattr(images, "SLAB_BYTES", 1)
    monkeypatch.setattr(denoise, "BLOCK_VOXELS", 1)
    values = np.asarray(photographed(BALL), order=order)
    np.save(tmp_path / "a.npy", values)
    expected = ndimage.gaussian_filter(values, (1.5, 1.5, 0.75), mode="mirror", truncate=3)
    with images.open_image(tmp_path / "a.npy", (1, 1, 2)) as image:
        np.testing.assert_allclose(denoise.smoothed(image, 1.5, 0)[0].array().T, expected, 1e-5)


@pytest.mark.parametrize(
    ("thresholds", "notice"),
    [((244, 244), "speck"), ((0, 100), "100% of the stack"), ((36, 36), "one voxel thick")],
)
def test_a_senseless_segmentation_gets_a_notice(segment, thresholds, notice, caplog):
    segment(photographed(BALL), *thresholds)
    assert notice in caplog.text


def test_automatic_thresholds_keep_a_dim_process_but_not_dim_debris(segment):
    debris = np.roll(ROD, 20, axis=1)
    inside = segment(photographed(np.maximum(BALL, 0.35 * (ROD | debris))))
    assert inside[20:, 19, 19].all() and not inside[debris].any()


def test_automatic_thresholds_find_a_tiny_cell_in_noise(segment):
    cell = X**2 + Y**2 + Z**2 < 3**2
    assert (segment(photographed(cell, 15)) != cell).sum() < 0.4 * cell.sum()


@pytest.mark.parametrize(
    ("image", "thresholds", "message"),
    [
        (BALL, (2, 1), "must not be above"),
        (BALL, (0, 5), "brightest is 1"),
        (0 * BALL, (), "stands out"),
        (photographed(0 * BALL), (), "stands out"),
    ],
)
def test_bad_stacks_name_the_cause(segment, image, thresholds, message):
    with pytest.raises(InputError, match=message):
        segment(image, *thresholds)


def test_the_outline_is_drawn(segment, tmp_path):
    from matplotlib.image import imread

    segment(photographed(BALL), None, 150, tmp_path / "out")
    picture = imread(tmp_path / "out" / "outline.png")
    assert (picture[..., 0] - picture[..., 2] > 0.5).sum() > 500


def test_a_voxel_ball_becomes_a_sphere():
    ball = X**2 + Y**2 + (2 * Z) ** 2 < 16**2
    mesh = as_trimesh(smooth_surface(Voxels.from_array(ball, (0.25, 0.25, 0.5))))
    assert mesh.volume == pytest.approx(4 / 3 * np.pi * 4**3, rel=0.01)
    assert mesh.area == pytest.approx(4 * np.pi * 4**2, rel=0.01)
    assert mesh.center_mass == pytest.approx(19.8 * np.array([0.25, 0.25, 0.5]), abs=0.02)


def test_processes_one_voxel_thick_stay_attached_and_keep_their_volume():
    cell = BALL.copy()
    cell[20:, 19, 19] = True
    cell[np.arange(19, 48), np.arange(19, 48), 19] = True
    mesh = as_trimesh(smooth_surface(Voxels.from_array(cell, (1, 1, 1))))
    assert mesh.body_count == 1 and mesh.bounds[1, 0] > 69.5
    (ring,) = mesh.section([1, 0, 0], [60.2, 0, 0]).discrete
    section = abs(np.cross(ring, np.roll(ring, 1, axis=0)).sum(axis=0)[0]) / 2
    assert section == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9, 1.0])
def test_any_mask_gives_a_closed_surface(share):
    inside = np.random.default_rng(0).random((36, 32, 9)) < share
    mesh = as_trimesh(smooth_surface(Voxels.from_array(inside, (1, 1, 1))))
    assert mesh.volume == pytest.approx(inside.sum(), rel=0.01)


def test_a_large_mask_is_coarsened_to_the_face_limit(monkeypatch, caplog):
    monkeypatch.setattr(smoothing, "MAX_FACES", 3000)
    cell = BALL.copy()
    cell[20:, 19, 19] = True
    mesh = as_trimesh(smooth_surface(Voxels.from_array(cell, (1, 1, 1))))
    assert len(mesh.faces) <= 3000 and mesh.body_count == 1 and mesh.bounds[1, 0] > 69
    assert mesh.volume == pytest.approx(cell.sum(), rel=0.01)
    assert "2 × 2 × 2" in caplog.text
