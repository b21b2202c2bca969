"""Dispersed bundles, summed from a closed form over directions: no series and no rotation table."""

from copy import copy

import numpy as np
import pandas as pd
from fitting.closed_form import ClosedForm, table

GRADIENTS = table((1000, 2500, 5000), 60, 12)
AXONS = ClosedForm(np.arange(1.0, 8), np.arange(0.2, 0.85, 0.1), GRADIENTS)


def hemisphere(count=800):
    z, azimuth = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(azimuth), np.sqrt(1 - z**2) * np.sin(azimuth), z]
    )


def watson(axis, odi):
    """Directions, and their shares: Gauss's rule in the angle from the axis."""
    kappa = 1 / np.tan(np.pi / 2 * odi)
    node, weight = np.polynomial.legendre.leggauss(16)
    angle, azimuth = (node + 1) * np.pi / 4, np.arange(20) * np.pi / 10
    share = np.repeat(weight * np.sin(angle) * np.exp(-kappa * np.sin(angle) ** 2), 20)
    first, second = np.linalg.svd(np.atleast_2d(axis))[2][1:]
    ring = np.outer(np.cos(azimuth), first) + np.outer(np.sin(azimuth), second)
    directions = np.sin(angle)[:, None, None] * ring + np.cos(angle)[:, None, None] * axis
    return directions.reshape(-1, 3), share / share.sum()


def under(d, directions, shares, gradients=None, **parameters):
    """The signal of any parameters under a distribution of directions."""
    one = copy(d)
    one.index = pd.DataFrame([d.index.iloc[0].to_dict() | parameters])
    return shares @ one.turned(directions, gradients)


def bundle(d, axis, odi, gradients=None, **parameters):
    return under(d, *watson(np.asarray(axis, float), odi), gradients, **parameters)


def magnitudes(rng, signals, snr):
    noise = rng.normal(0, 1 / snr, (2, *np.shape(signals)))
    return np.hypot(signals + noise[0], noise[1])


def angle_deg(first, second):
    return np.degrees(np.arccos(np.minimum(np.abs(np.sum(first * second, axis=-1)), 1)))
