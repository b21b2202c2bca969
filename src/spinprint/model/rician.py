"""The magnitude of a signal under complex Gaussian noise (Gudbjartsson and Patz 1995)."""

from functools import cache

import numpy as np

from spinprint.protocols.protocol import Floats

# In units of σ. Past it, the mean is A + σ²/2A to within 3e-5.
TABLE_END = 16.0
FLOOR = np.sqrt(np.pi / 2)


def _moments(snr: Floats) -> tuple[Floats, Floats, Floats]:
    """The magnitude's mean, the slope of that, and its variance, for σ = 1."""
    from scipy.special import i0e, i1e

    x = snr**2 / 4
    mean = FLOOR * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))
    return mean, FLOOR * snr / 2 * (i0e(x) + i1e(x)), 2 + snr**2 - mean**2


@cache
def table() -> Floats:
    """Mean, slope and sd, at equal steps of signal / σ from 0 to TABLE_END."""
    mean, slope, variance = _moments(np.linspace(0, TABLE_END, 1025))
    return np.column_stack([mean, slope, np.sqrt(variance)])


def magnitude(signal: Floats, sigma: Floats) -> Floats:
    """The mean magnitude."""
    signal = np.maximum(signal, 0)
    snr = np.minimum(signal, 1e4 * sigma) / np.where(sigma > 0, sigma, 1)
    return signal + sigma * (_moments(snr)[0] - snr)


@cache
def _by_mean() -> tuple[Floats, Floats]:
    """The signal and the variance, at equal steps of the mean magnitude from 0 to TABLE_END."""
    mean, (means, _, sd) = np.linspace(0, TABLE_END, 2049), table().T
    # Odd about the floor, so that noise in a mean that lies there cancels.
    above = np.interp(FLOOR + np.abs(mean - FLOOR), means, np.linspace(0, TABLE_END, len(means)))
    return np.sign(mean - FLOOR) * above - mean, np.interp(mean, means, sd**2)


def _look_up(values: Floats, mean: Floats) -> Floats:
    place = np.clip(mean * ((len(values) - 1) / TABLE_END) + 0.5, 0, len(values) - 1)
    return np.asarray(values[place.astype(np.intp)])


def signal_of(mean: Floats) -> Floats:
    """The signal that has this mean magnitude, for σ = 1. Negative below the floor."""
    far = -0.5 / np.maximum(mean, TABLE_END)
    return mean + np.where(mean < TABLE_END, _look_up(_by_mean()[0], mean), far)


def variance_at(mean: Floats) -> Floats:
    """The variance of magnitudes that have this mean, for σ = 1."""
    return _look_up(_by_mean()[1], mean)
