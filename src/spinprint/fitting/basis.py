"""Entries at any direction, in the few functions that they share.

Within a shell (one timing, echo and b) a turned entry is a polynomial in the squared cosine
between gradient and fascicle. Over all shells, a dictionary's polynomials span a few dozen
dimensions. So only those basis functions are turned in a voxel, however many entries there are.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from numpy.typing import NDArray

from spinprint.dictionary.profiles import Profiles
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

Integers = NDArray[np.int64]

# What an entry may lose, beside its signal without gradient: a few roundings of float32, which
# is how it was stored.
TOLERANCE = 1e-7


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
    rank = _rank(coordinates * values, TOLERANCE * np.abs(signal).max() * np.sqrt(count))
    table = (functions[:rank].T * values[:rank])[:, None]
    return Basis(table, np.arange(count), coordinates[:, :rank])


def turning_basis(
    turning: "Dataset",
    entries: Integers,
    index: "DataFrame",
    rows: Integers,
    b_s_mm2: Floats,
) -> Basis:
    """For measurements at `b_s_mm2`, with the timings and echoes of the protocol's `rows`."""
    b_s_mm2 = b_s_mm2.round(6)  # rounding errors should not split a shell
    keys = np.column_stack([turning["timing"].values[rows], turning["echo"].values[rows], b_s_mm2])
    shells, shell = np.unique(keys, axis=0, return_inverse=True)
    amplitude = turning["amplitude"].values[entries].astype(float)
    tolerance = TOLERANCE * amplitude.sum(axis=1).max()
    series = _series(turning, entries, index, amplitude, shells, tolerance / 2)
    return _compress(series, shell.ravel(), len(entries), tolerance)


def _series(
    turning: "Dataset",
    entries: Integers,
    index: "DataFrame",
    amplitude: Floats,
    shells: Floats,
    tolerance: float,
) -> Iterator[Floats]:
    """Each shell's Chebyshev coefficients, entry × term, without the terms that add nothing."""
    for timing in np.unique(shells[:, 0]).astype(int):
        profiles = Profiles(turning, entries, index, timing)
        # This many points fix the product of two profiles.
        points = chebpts1(2 * profiles.degree + 1)
        to_series = np.linalg.inv(chebvander(points, len(points) - 1)).T
        square = (points + 1) / 2
        for _, echo, b in shells[shells[:, 0] == timing]:
            weight = amplitude[:, :, int(echo), None]
            if b == 0:
                yield weight.sum(axis=1)
                continue
            values = profiles.at(np.full_like(square, b), square)
            series = np.sum(weight * values, axis=1) @ to_series
            yield series[:, : _rank(series, tolerance)]


def _compress(series: Iterable[Floats], shell: Integers, entries: int, tolerance: float) -> Basis:
    """Grow the span one shell at a time, so that the turned dictionary is never held whole."""
    span = np.zeros((entries, 0))
    blocks: list[Floats] = []
    for block in series:
        rest = block - span @ (span.T @ block)
        if not blocks or np.einsum("ik,ik->i", rest, rest).max() > tolerance**2:
            vectors, values, _ = np.linalg.svd(rest, full_matrices=False)
            added = vectors[:, : _rank(vectors * values, tolerance / 2)]
            known = span.shape[1]
            span = np.hstack([span, np.linalg.qr(np.hstack([span, added]))[0][:, known:]])
        blocks.append(block.T @ span)
    table = np.zeros((len(blocks), max(map(len, blocks)), span.shape[1]))
    for rows, block in zip(table, blocks, strict=True):
        rows[: len(block), : block.shape[1]] = block

    share = np.sqrt(np.bincount(shell) / len(shell))
    weighted = (table * share[:, None, None]).reshape(-1, span.shape[1])
    _, values, rotation = np.linalg.svd(weighted, full_matrices=False)
    coordinates = span @ rotation.T
    rank = _rank(coordinates * values, tolerance)
    return Basis(table @ rotation[:rank].T, shell, coordinates[:, :rank])


def _rank(scores: Floats, tolerance: float) -> int:
    """How many leading columns leave no row a remainder longer than `tolerance`."""
    tail = np.cumsum(scores[:, ::-1] ** 2, axis=1).max(axis=0)
    return max(1, int(np.count_nonzero(tail > tolerance**2)))
