"""Automatic thresholds for a fluorescence stack: a bright cell on a dark background."""

import math
from pathlib import Path

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.substrates.cells.images import Image

SAMPLE_VOXELS = 8_000_000
SPECK_PIXELS = 8  # smaller spots in the projection are noise


def choose_thresholds(image: Image, path: Path | str) -> tuple[float, float]:
    """(low, high). High is Otsu's threshold; low is half the height of the cell's dim parts.

    A blurred wall lies at half maximum, so an evenly bright cell keeps its size, while one with dim
    processes gets a threshold low enough to keep them attached.
    """
    from scipy.ndimage import label
    from skimage.filters import apply_hysteresis_threshold, threshold_otsu
    from skimage.morphology import skeletonize

    blank = InputError(f"{path}: nothing stands out from the background. Give low and high.")
    values = _sorted_sample(image)
    if not values.size or values[0] == values[-1]:
        raise blank
    high = float(threshold_otsu(values))
    background, noise = _median_and_sd(values[values <= high])
    if np.median(values[values > high]) < background + 3.5 * noise:
        # Otsu's method splits the noise when the cell is a tiny part of the image.
        background, noise = _median_and_sd(values)
        high = background + 6 * noise
        if high >= values[-1]:
            raise blank
    # In a histogram with a gap, Otsu's threshold sits at the gap's dark edge.
    high = max(high, (background + float(np.median(values[values > high]))) / 2)

    floor = min(high, background + max(2 * noise, 0.1 * (high - background)))
    top = np.nan_to_num(image.brightest(), nan=background)
    cell = apply_hysteresis_threshold(top, min(high, max(floor, background + 5 * noise)), high)
    regions = label(cell)[0]
    sizes = np.bincount(regions.ravel())
    cell &= sizes[regions] >= min(SPECK_PIXELS, sizes[1:].max())
    # The brightness along the cell's midlines, which miss its blurred rim.
    dim = float(np.percentile(top[skeletonize(cell)], 10))
    return min(high, max(floor, (background + dim) / 2)), high


def _sorted_sample(image: Image) -> np.ndarray:
    """Finite values from all over the image."""
    stride = math.prod(image.shape) // SAMPLE_VOXELS + 1
    while math.gcd(stride, image.shape[0]) > 1:  # or the same columns would come in every row
        stride += 1
    values = np.concatenate([slab.flat[::stride] for _, _, slab in image.slabs()])
    return np.sort(values[np.isfinite(values)].astype(np.float32))


def _median_and_sd(values: np.ndarray) -> tuple[float, float]:
    """Of sorted values; the standard deviation is that of a Gaussian with the same quartiles."""
    lower, median, upper = values[len(values) * np.arange(1, 4) // 4].tolist()
    return median, (upper - lower) / 1.349
