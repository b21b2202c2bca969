import numpy as np
import pytest
import tifffile
from PIL import Image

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
