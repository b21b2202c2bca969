"""Entries at any direction, in the few functions that they share.

Within a shell (one waveform, echo and b) a rotated entry is a Legendre series in the cosine between
gradient and fascicle. Over all shells, a dictionary's series span a few dozen
dimensions. So only those basis functions are rotated in a voxel, however many entries there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from spinprint.dictionary.harmonics import harmonic_factors
from spinprint.dictionary.legendre import (
    TOLERANCE,
    Integers,
    even_legendre,
    legendre_factors,
    low_rank,
    rank,
)
from spinprint.dictionary.shells import Shells
from spinprint.dictionary.sphere import Y0
from spinprint.model.gradients import Gradients
from spinprint.model.layers import layers_of
from spinprint.protocols.directions import Z
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from spinprint.dictionary.reader import Dictionary

# Columns held before they are compressed again: this bounds memory under many timings.
MOST_COLUMNS = 512
# A waveform's lack of symmetry is left out where it adds less than this to an entry, beside its
# signal without gradient and in the root mean square over orientations; or less than this share of
# the entry's standard error. About this many entries are checked.
ASYMMETRY, ASYMMETRY_SHARE, ASYMMETRY_SAMPLE = 3e-4, 0.5, 200


@dataclass(frozen=True)
class Basis:
    """Entry i along u gives Σ_t Σ_l P_2l(u · axes[t, m]) table[shell[m], t, l] · coordinates[i].

    A gradient with an axis of symmetry needs one layer t, and any other needs several. The
    coordinates' columns are orthonormal, and the functions come in falling order of their share in
    the entries.
    """

    table: Floats  # shell × layer × order × function
    shell: Integers  # measurement
    axes: Floats  # layer × measurement × 3
    coordinates: Floats  # entry × function

    def take(self, rows: Integers) -> "Basis":
        return replace(self, shell=self.shell[rows], axes=self.axes[:, rows])

    def shares(self) -> Floats:
        """Each shell's share of the measurements."""
        return np.bincount(self.shell, minlength=len(self.table)) / len(self.shell)

    def weighted(self) -> Floats:
        """The table, scaled so that an entry's squares sum to about its mean square signal."""
        orders = 4 * np.arange(self.table.shape[2]) + 1
        return self.table * np.sqrt(self.shares()[:, None] / orders)[:, None, :, None]


def standing_basis(signal: Floats, shell: Integers | None = None) -> Basis:
    """For entries (entry × shell) that no direction changes. A shell may be one measurement."""
    count = signal.shape[1]
    coordinates, values, functions = np.linalg.svd(signal, full_matrices=False)
    kept = rank(coordinates * values, TOLERANCE * np.abs(signal).max() * np.sqrt(count))
    table = (functions[:kept].T * values[:kept])[:, None, None]
    shell = np.arange(count) if shell is None else shell
    return Basis(table, shell, np.zeros((1, len(shell), 3)), coordinates[:, :kept])


def linear_basis(
    dictionary: "Dictionary", protocol: str, entries: Integers, rows: Integers, at: Gradients
) -> Basis:
    """For gradients with one axis, which have the timings and echoes of the protocol's `rows`."""
    shell, factors = legendre_factors(dictionary, protocol, entries, at.b_s_mm2, rows)
    share = np.sqrt(np.bincount(shell) / len(shell))
    parts, scores = [], np.zeros((len(entries), 0))
    for part in factors:
        weighted = (part.right * share[part.shells, None]).reshape(len(part.right), -1)
        # The triangle has the same inner products as all the timing's shells, in few columns.
        block = part.left @ np.transpose(np.linalg.qr(weighted.T, mode="r"))
        scores = np.hstack([scores, low_rank(block, TOLERANCE * part.scale / 8)[0]])
        if scores.shape[1] > MOST_COLUMNS:
            scores = low_rank(scores, TOLERANCE * part.scale / 8)[0]
        parts.append(part)
    coordinates, values, _ = np.linalg.svd(scores, full_matrices=False)
    coordinates = coordinates[:, : rank(coordinates * values, TOLERANCE * parts[0].scale)]
    orders = max(part.right.shape[2] for part in parts)
    table = np.zeros((len(share), 1, orders, coordinates.shape[1]))
    for part in parts:
        functions = np.tensordot(part.right, part.left.T @ coordinates, (0, 0))
        table[part.shells, 0, : part.right.shape[2]] = functions
    return Basis(table, shell, at.direction[None], coordinates)


def waveform_basis(
    dictionary: "Dictionary", protocol: str, entries: Integers, shells: Shells
) -> Basis:
    """For any waveform. Its harmonics of each degree l become a sum of P_l about a few axes."""
    factors = harmonic_factors(dictionary, protocol, entries, shells)
    coordinates = factors.coordinates
    # The extremes of each function, and an even sample, stand for all entries.
    even = np.arange(0, len(entries), -(-len(entries) // ASYMMETRY_SAMPLE))
    sample = np.unique(np.concatenate([even, coordinates.argmin(0), coordinates.argmax(0)]))
    error = dictionary[protocol]["standard_error"].isel(entry=entries[sample]).values
    scale = Y0 * np.abs(factors.table[:, 0] @ coordinates[sample].T).max()
    tolerance = np.maximum(ASYMMETRY * scale, ASYMMETRY_SHARE * np.nan_to_num(error).max(axis=1))
    judged = Y0 * coordinates[sample] / tolerance[:, None]

    groups = [np.flatnonzero(shells.group == group) for group in np.unique(shells.group)]
    found = [layers_of(factors.table[members], judged) for members in groups]
    layers = max(len(own) for own, _ in found)
    table = np.zeros((len(shells), layers, factors.orders, coordinates.shape[1]))
    axes = np.tile(Z, (len(shells), layers, 1))
    for members, (own_axes, own_table) in zip(groups, found, strict=True):
        axes[members, : len(own_axes)], table[members, : len(own_axes)] = own_axes, own_table
    turned = np.einsum("mab,mtb->tma", shells.rotation, axes[shells.shell])
    return Basis(table, shells.shell, turned, coordinates)


def join_bases(bases: Sequence[Basis]) -> Basis:
    """The same entries under one set of measurements after another."""
    if len(bases) == 1:
        return bases[0]
    scores = np.hstack([embedding(basis) for basis in bases])
    coordinates, values, _ = np.linalg.svd(scores, full_matrices=False)
    scale = np.linalg.norm(scores, axis=1).max()
    coordinates = coordinates[:, : rank(coordinates * values, TOLERANCE * scale)]
    layers, orders = np.max([basis.table.shape[1:3] for basis in bases], axis=0)
    tables, shell, axes, count = [], [], [], 0
    for basis in bases:
        _, own_layers, own_orders, _ = basis.table.shape
        widths = [(0, 0), (0, layers - own_layers), (0, orders - own_orders), (0, 0)]
        tables.append(np.pad(basis.table @ (basis.coordinates.T @ coordinates), widths))
        axes.append(np.pad(basis.axes, [(0, layers - own_layers), (0, 0), (0, 0)]))
        shell.append(count + basis.shell)
        count += len(basis.table)
    return Basis(np.concatenate(tables), np.concatenate(shell), np.hstack(axes), coordinates)


def chebyshev_table(basis: Basis) -> Floats:
    """(shell and layer) × term × function, in Chebyshev polynomials of 2 cos² − 1.

    The search skips a shell's trailing zeros, and a low b needs few terms.
    """
    orders = basis.table.shape[2]
    points = chebpts1(orders)
    legendre = even_legendre(np.sqrt((points + 1) / 2), orders)
    table = np.linalg.solve(chebvander(points, orders - 1), legendre) @ basis.table
    table = table.reshape(-1, *table.shape[2:])
    reach = np.abs(table) @ np.abs(basis.coordinates).max(axis=0)
    tolerance = TOLERANCE / 2 * np.abs(basis.table[:, 0, 0] @ basis.coordinates[:64].T).max()
    needed = np.cumsum(reach[:, ::-1] ** 2, axis=1)[:, ::-1] > tolerance**2
    needed[:, 0] = True
    return np.asarray((table * needed[..., None])[:, : needed.sum(axis=1).max()])


def embedding(basis: Basis) -> Floats:
    """Entries as points whose distances are those of their signals, in the root mean square."""
    weighted = basis.weighted().reshape(-1, basis.table.shape[3])
    return np.asarray(basis.coordinates @ np.transpose(np.linalg.qr(weighted, mode="r")))
