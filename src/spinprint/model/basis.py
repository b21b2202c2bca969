"""Entries at any direction, in the few functions that they share.

Within a shell (one timing, echo and b) a rotated entry is a polynomial in the squared cosine
between gradient and fascicle. Over all shells, a dictionary's polynomials span a few dozen
dimensions. So only those basis functions are rotated in a voxel, however many entries there are.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from spinprint.dictionary.legendre import (
    TOLERANCE,
    Factors,
    Integers,
    even_legendre,
    legendre_factors,
    low_rank,
    projection,
    rank,
)
from spinprint.protocols.protocol import Floats

# Columns held before they are compressed again: this bounds memory under many timings.
MOST_COLUMNS = 512


@dataclass(frozen=True)
class Basis:
    """Entry i at cosine c with measurement m is Σ T_k(2c² − 1) table[shell[m], k]·coordinates[i].

    T_k is Chebyshev's polynomial. The coordinates' columns are orthonormal, and the functions
    come in falling order of their share in the entries.
    """

    table: Floats  # shell × term × function
    shell: Integers  # measurement
    coordinates: Floats  # entry × function


def standing_basis(signal: Floats) -> Basis:
    """For entries (entry × measurement) that no direction changes."""
    count = signal.shape[1]
    coordinates, values, functions = np.linalg.svd(signal, full_matrices=False)
    kept = rank(coordinates * values, TOLERANCE * np.abs(signal).max() * np.sqrt(count))
    table = (functions[:kept].T * values[:kept])[:, None]
    return Basis(table, np.arange(count), coordinates[:, :kept])


def rotation_basis(
    dictionary: Any, protocol: str, entries: Integers, rows: Integers, b_s_mm2: Floats
) -> Basis:
    """For measurements at `b_s_mm2`, with the timings and echoes of the protocol's `rows`."""
    shell, factors = legendre_factors(dictionary, protocol, entries, b_s_mm2, rows)
    share = np.sqrt(np.bincount(shell) / len(shell))
    parts, scores = [], np.zeros((len(entries), 0))
    for part in map(_in_chebyshev_terms, factors):
        weighted = (part.right * share[part.shells, None]).reshape(len(part.right), -1)
        # The triangle has the same inner products as all the timing's shells, in few columns.
        block = part.left @ np.transpose(np.linalg.qr(weighted.T, mode="r"))
        scores = np.hstack([scores, low_rank(block, TOLERANCE * part.scale / 8)[0]])
        if scores.shape[1] > MOST_COLUMNS:
            scores = low_rank(scores, TOLERANCE * part.scale / 8)[0]
        parts.append(part)
    tolerance = TOLERANCE * parts[0].scale
    coordinates, values, _ = np.linalg.svd(scores, full_matrices=False)
    coordinates = coordinates[:, : rank(coordinates * values, tolerance)]

    terms = max(part.right.shape[2] for part in parts)
    table = np.zeros((len(share), terms, coordinates.shape[1]))
    for part in parts:
        functions = np.tensordot(part.right, part.left.T @ coordinates, (0, 0))
        table[part.shells, : part.right.shape[2]] = functions
    # The search skips a shell's trailing zeros, and low b needs few terms.
    reach = np.abs(table) @ np.abs(coordinates).max(axis=0)
    needed = np.cumsum(reach[:, ::-1] ** 2, axis=1)[:, ::-1] > (tolerance / 2) ** 2
    needed[:, 0] = True
    return Basis((table * needed[..., None])[:, : needed.sum(axis=1).max()], shell, coordinates)


def _in_chebyshev_terms(part: Factors) -> Factors:
    orders = part.right.shape[2]
    points = chebpts1(orders)
    legendre = even_legendre(np.sqrt((points + 1) / 2), orders)
    conversion = np.linalg.solve(chebvander(points, orders - 1), legendre).T
    return replace(part, right=part.right @ conversion)


def legendre_table(basis: Basis) -> Floats:
    """shell × order × function"""
    terms = basis.table.shape[1]
    cosine, to_series = projection(terms)
    return np.asarray((chebvander(2 * cosine**2 - 1, terms - 1).T @ to_series).T @ basis.table)


def order_measure(table: Floats, shell: Integers) -> Floats:
    """Times this, a Legendre table's squares sum to the signal's mean square."""
    share = np.bincount(shell, minlength=len(table)) / len(shell)
    return np.asarray(np.sqrt(share[:, None] / (4 * np.arange(table.shape[1]) + 1))[..., None])


def embedding(table: Floats, shell: Integers, coordinates: Floats) -> Floats:
    """Entries as points whose distances are those of their signals, in the root mean square."""
    weighted = (table * order_measure(table, shell)).reshape(-1, table.shape[2])
    squares, axes = np.linalg.eigh(weighted.T @ weighted)
    return np.asarray(coordinates @ axes * np.sqrt(np.maximum(squares, 0)))
