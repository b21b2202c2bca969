"""Distributions of orientations: Watson's, and any other as spherical harmonics."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from spinprint.dictionary.legendre import Integers, even_legendre
from spinprint.protocols.directions import spread
from spinprint.protocols.protocol import Floats

ODI_STEPS = 1024


@cache
def watson_table(orders: int) -> Floats:
    """The mean of P_0, P_2, … under Watson's distribution, at equal steps of the ODI from 0 to 1.

    ODI = (2/π) arctan(1/κ) (Zhang et al. 2012).
    """
    kappa = 1 / np.tan(np.pi / 2 * np.arange(1, ODI_STEPS + 1)[:, None] / ODI_STEPS)
    node, weight = leggauss(32 + 2 * orders)
    angle = (node + 1) / 2 * np.arcsin(np.minimum(1, 5 / np.sqrt(kappa)))
    density = weight * np.sin(angle) * np.exp(-kappa * np.sin(angle) ** 2)
    means = np.einsum("ka,kal->kl", density, even_legendre(np.cos(angle), orders))
    return np.vstack([np.ones(orders), means / means[:, :1]])


def watson_means(odi: Floats, orders: int) -> Floats:
    steps = np.linspace(0, 1, ODI_STEPS + 1)
    return np.column_stack([np.interp(odi, steps, means) for means in watson_table(orders).T])


def degrees(orders: int) -> Integers:
    """The degree l of each even harmonic."""
    return np.repeat(2 * np.arange(orders), 4 * np.arange(orders) + 1)


def orders_of(harmonics: int) -> int:
    return round((1 + np.sqrt(1 + 8 * harmonics)) / 4)


def harmonics(vectors: Floats, orders: int) -> Floats:
    """vector × harmonic: real, even and orthonormal, in MRtrix's order and signs."""
    from scipy.special import factorial, lpmv

    degree = degrees(orders)
    m = np.arange(len(degree)) - degree * (degree + 1) // 2
    size = (2 * degree + 1) / (4 * np.pi) * factorial(degree - abs(m)) / factorial(degree + abs(m))
    azimuth = np.arctan2(vectors[:, 1:2], vectors[:, :1])
    around = np.where(m < 0, np.sin(-m * azimuth), np.cos(m * azimuth))
    legendre = lpmv(abs(m), degree, np.clip(vectors[:, 2:], -1, 1))
    return np.asarray(np.sqrt(size * (1 + (m != 0))) * legendre * around)


def addition_scale(orders: int) -> Floats:
    """Times this, the harmonics of one degree at a and at b have the dot product P_l(a·b)."""
    return np.sqrt(4 * np.pi / (2 * degrees(orders) + 1))


def transformation(matrix: Floats, orders: int) -> Floats:
    """Takes an ODF's coefficients (a row) to the frame in which a vector v is v @ `matrix`."""
    vectors = spread(600)
    moved, fixed = harmonics(vectors @ matrix, orders), harmonics(vectors, orders)
    return np.asarray(np.linalg.lstsq(moved, fixed)[0].T, float)


class Peaks:
    """The centre of an ODF's highest lobe."""

    def __init__(self, orders: int) -> None:
        self._vertices = spread(600)
        # Weights on single directions ring once they are cut off at a degree. This smooths them.
        degree = degrees(orders)
        smoothing = np.exp(-degree * (degree + 1) / 100)
        self._on_vertices = (harmonics(self._vertices, orders) * smoothing).T

    def __call__(self, odf: Floats) -> Floats:
        """Unit vectors; zero where the ODF is."""
        height = odf @ self._on_vertices
        peak = self._vertices[height.argmax(axis=1)]
        above = np.maximum(height - 0.4 * height.max(axis=1, keepdims=True), 0)
        for _ in range(6):  # mean shift, within 35°
            cosine = peak @ self._vertices.T
            peak = (above * cosine * (np.abs(cosine) > 0.82)) @ self._vertices
            peak /= np.maximum(np.linalg.norm(peak, axis=1, keepdims=True), 1e-300)
        return np.asarray(peak)
