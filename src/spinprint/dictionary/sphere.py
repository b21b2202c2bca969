"""Real even spherical harmonics."""

from math import pi, sqrt

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.protocols.protocol import Floats

# The value of the harmonic of degree 0. Its coefficient times this is the mean over the sphere.
Y0 = 1 / sqrt(4 * pi)


def degrees(orders: int) -> Integers:
    """The degree l of each harmonic, for the first `orders` even degrees."""
    return np.repeat(2 * np.arange(orders), 4 * np.arange(orders) + 1)


def azimuthal_orders(orders: int) -> Integers:
    """The order m of each harmonic, from −l to l within a degree."""
    degree = degrees(orders)
    return np.arange(len(degree)) - degree * (degree + 1) // 2


def harmonic_count(orders: int) -> int:
    return orders * (2 * orders - 1)


def orders_of(harmonics: int) -> int:
    """The inverse of `harmonic_count`."""
    return round((1 + sqrt(1 + 8 * harmonics)) / 4)


def harmonics(vectors: Floats, orders: int) -> Floats:
    """vector × harmonic: real, even and orthonormal, in MRtrix's order and signs."""
    x, y, z = np.asarray(vectors, float).T
    cosine, azimuth = np.clip(z, -1, 1), np.arctan2(y, x)
    sine, top = np.sqrt(1 - cosine**2), 2 * orders - 2
    values = np.empty((harmonic_count(orders), len(cosine)))
    # The recurrences of the normalised functions, which neither overflow nor need factorials.
    diagonal = np.full(len(cosine), Y0)
    for m in range(top + 1):
        older, legendre = np.zeros(len(cosine)), diagonal
        around = (sqrt(2) * np.sin(m * azimuth), sqrt(2) * np.cos(m * azimuth)) if m else (1, 1)
        for degree in range(m, top + 1):
            if degree % 2 == 0:
                middle = degree * (degree + 1) // 2
                values[middle - m], values[middle + m] = legendre * around[0], legendre * around[1]
            below, above = (
                sqrt((n * n - m * m) / abs(4 * n * n - 1)) for n in (degree, degree + 1)
            )
            older, legendre = legendre, (cosine * legendre - below * older) / above
        diagonal = -sqrt((2 * m + 3) / (2 * m + 2)) * sine * diagonal
    return np.ascontiguousarray(values.T)
