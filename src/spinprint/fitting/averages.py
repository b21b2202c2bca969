"""A voxel's measurements, averaged over the directions of each shell."""

import numpy as np

from spinprint.fitting.noise import Noise
from spinprint.model import rician
from spinprint.model.powder import Averages
from spinprint.protocols.protocol import Floats


def mean_magnitudes(averages: Averages, signals: Floats, sigma: Floats, noise: Noise) -> Floats:
    """The mean magnitude that each shell would have if its signal were the same all round.

    The floor lifts weak directions more than strong ones, so it is taken off each in turn.
    """
    scale = np.where(np.isfinite(sigma), sigma, 1e-9 * signals.max(axis=1))[:, None]
    smooth = noise.smooth(signals) / scale
    mean = smooth @ averages.weights
    deviation = smooth - mean[:, averages.shell]
    # Wiener's filter keeps as much of the anisotropy as noise does not explain.
    by_noise = (rician.variance_at(smooth) * noise.kept) @ averages.weights
    real = np.clip(1 - by_noise / (deviation**2 @ averages.weights + 1e-30), 0, 1)
    clean = rician.signal_of(mean[:, averages.shell] + real[:, averages.shell] * deviation)
    even = rician.magnitude(clean @ averages.weights, np.ones(1))
    lift = np.where(mean > rician.FLOOR, mean - even, 0)
    return signals @ averages.weights - scale * lift
