"""Distributions of orientations: Watson's, and any other as spherical harmonics."""

from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss

from spinprint.dictionary.legendre import even_legendre
from spinprint.dictionary.sphere import degrees, harmonics
from spinprint.dictionary.sphere import orders_of as orders_of
from spinprint.protocols.directions import spread
from spinprint.protocols.protocol import Floats

STEPS = 1024


@cache
def watson_table(orders: int) -> Floats:
    """Watson's distribution at equal steps of its alignment ⟨P₂⟩, from 0 to 1.

    The columns are the means of P_0, P_2, …, and last the orientation dispersion index,
    ODI = (2/π) arctan(1/κ) (Zhang et al. 2012).
    """
    odi = np.linspace(1, 0, 2 * STEPS + 1)
    kappa = 1 / np.tan(np.pi / 2 * odi[:-1, None])
    node, weight = leggauss(32 + 2 * orders)
    angle = (node + 1) / 2 * np.arcsin(np.minimum(1, 5 / np.sqrt(kappa)))
    density = weight * np.sin(angle) * np.exp(-kappa * np.sin(angle) ** 2)
    means = np.einsum("ka,kal->kl", density, even_legendre(np.cos(angle), max(orders, 2)))
    means = np.vstack([means / means[:, :1], np.ones(means.shape[1])])
    steps = np.linspace(0, 1, STEPS + 1)
    return np.column_stack([np.interp(steps, means[:, 1], x) for x in (*means.T[:orders], odi)])


def alignment_of(odi: Floats) -> Floats:
    """⟨P₂⟩ about the axis, under Watson's distribution."""
    return np.interp(odi, watson_table(2)[::-1, -1], np.linspace(1, 0, STEPS + 1))


def odi_of(alignment: Floats) -> Floats:
    return np.interp(alignment, np.linspace(0, 1, STEPS + 1), watson_table(2)[:, -1])


def addition_scale(orders: int) -> Floats:
    """Times this, the harmonics of one degree at a and at b have the dot product P_l(a·b)."""
    return np.sqrt(4 * np.pi / (2 * degrees(orders) + 1))


def transformation(matrix: Floats, orders: int) -> Floats:
    """Takes an ODF's coefficients (a row) to the frame in which a vector v is v @ `matrix`."""
    vectors = spread(600)
    moved, fixed = harmonics(vectors @ matrix, orders), harmonics(vectors, orders)
    return np.asarray(np.linalg.lstsq(moved, fixed)[0].T, float)
