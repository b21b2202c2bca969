"""Sampled gradients as a few shared time profiles, up to the rounding of their file."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spinprint.protocols.checks import Locate, refuse
from spinprint.protocols.directions import Z
from spinprint.protocols.protocol import Floats, Profile
from spinprint.protocols.shapes import as_profile

# What is left of q at the end, as a share of its peak, and still counts as rounding: in any
# file, and in one written with few digits.
RESIDUAL = 1e-3
COARSE_RESIDUAL = 1e-2
# A part of q below this share of the whole is left out: signals move by about 1e-5.
NEGLIGIBLE = 3e-5
# Eigenvalues within this share of b make a b-tensor isotropic.
ISOTROPIC = 0.02


class Family(NamedTuple):
    """Waveforms that are linear maps of one another."""

    rows: NDArray[np.intp]
    profiles: tuple[Profile, ...]
    vectors: Floats  # row × term × 3, in the gradient's unit × ms


def last_digit(values: Floats) -> float:
    """The decimal place that `values` were rounded to, or 0 if they show no rounding."""
    distinct = np.unique(np.abs(values))
    # A few round plateaus are exact values, whatever their number of digits.
    for step in 10.0 ** -np.arange(13):
        if np.abs(distinct / step - np.round(distinct / step)).max() < 1e-3:
            rounded = step <= distinct[-1] * (0.02 if len(distinct) > 20 else 1e-3)
            return float(step) if rounded else 0.0
    return 0.0


def refocus(gradient: Floats, digit: float, locate: Locate) -> Floats:
    """Gradients (row × sample × 3, none all zero) without the net area that rounding left."""
    q = gradient.cumsum(axis=1)
    peak = np.linalg.norm(q, axis=2).max(axis=1)
    residual = np.linalg.norm(q[:, -1], axis=1) / peak
    strength = np.linalg.norm(gradient, axis=2)
    # Rounding errors can all add up, since plateaus and symmetric lobes repeat their values.
    rounding = np.sqrt(3) / 2 * digit * np.count_nonzero(strength, axis=1) / peak
    refuse(
        residual > np.clip(rounding, RESIDUAL, COARSE_RESIDUAL),
        locate,
        "the waveform does not refocus: q ends at {:.3g} % of its peak. Give the effective "
        "gradient, whose sign flips at each refocusing pulse",
        100 * residual,
    )
    # In proportion to the gradient, so that pauses and plateaus stay flat.
    share = strength / strength.sum(axis=1, keepdims=True)
    return gradient - share[:, :, None] * q[:, -1:]


def b_tensors(gradient: Floats, dt_ms: float) -> Floats:
    """∫ q qᵀ dt of gradients whose samples are each held for `dt_ms`."""
    middle = gradient.cumsum(axis=1) - gradient / 2
    return dt_ms**3 * (middle.mT @ middle + gradient.mT @ gradient / 12)


def symmetry_axes(gradient: Floats) -> Floats:
    """The eigenvector of each b-tensor whose eigenvalue stands apart, or z if none does."""
    values, vectors = np.linalg.eigh(b_tensors(gradient, 1.0))
    low, middle, high = values.T
    axes = np.where((high - middle >= middle - low)[:, None], vectors[..., 2], vectors[..., 0])
    # A planar waveform never plays along its axis, which then takes its largest part's sign.
    axes *= np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1))
    along = np.einsum("rsx,rx->rs", gradient.cumsum(axis=1), axes)
    axes *= np.where(high - middle >= middle - low, _first_sign(along), 1)[:, None]
    return np.where((high - low < ISOTROPIC * values.sum(axis=1))[:, None], Z, axes) + 0.0


def _first_sign(q: Floats) -> Floats:
    """The sign of each row's first lobe."""
    first = (np.abs(q) >= 0.1 * np.abs(q).max(axis=1, keepdims=True)).argmax(axis=1)
    return np.sign(q[np.arange(len(q)), first])


def families(gradient: Floats, dt_ms: float, digit: float) -> Iterator[Family]:
    """Split refocused gradients (row × sample × 3) by the time courses that they span."""
    size = np.linalg.norm(gradient, axis=(1, 2))
    playing = np.count_nonzero(gradient.any(axis=2), axis=1)
    # Twice the most that rounding can do, since both waveforms of a comparison are rounded.
    noise = np.minimum(digit * np.sqrt(3 * playing), 0.05 * size)
    sample_noise = np.minimum(3 * digit, 0.1 * np.abs(gradient).max(axis=(1, 2)))
    q_singular = np.linalg.svd(gradient.cumsum(axis=1), compute_uv=False)
    q_noise = NEGLIGIBLE * q_singular[:, 0]
    bases, singular, _ = np.linalg.svd(gradient, full_matrices=False)
    rank = np.count_nonzero(
        (singular > noise[:, None] / 2) & (q_singular > q_noise[:, None]), axis=1
    )
    # One number that a family shares spares comparing every pair of unrelated waveforms.
    probe = np.cos(np.arange(gradient.shape[1]) ** 2.0)
    spanned = np.arange(singular.shape[1]) < rank[:, None]
    mark = np.linalg.norm(probe @ bases * spanned, axis=1) / np.linalg.norm(probe)
    blur = 2 * (noise + 3 * NEGLIGIBLE * size) / singular[np.arange(len(rank)), rank - 1]

    left = np.argsort(-size, kind="stable")
    while len(left):
        lead = left[0]
        alike = np.abs(mark[left] - mark[lead]) <= blur[left] + blur[lead]
        near = left[alike & (rank[left] == rank[lead])]
        basis = bases[lead, :, : rank[lead]]
        misfit = gradient[near] - basis @ (basis.T @ gradient[near])
        rounded = np.linalg.norm(misfit, axis=(1, 2)) <= noise[near]
        rounded &= np.abs(misfit).max(axis=(1, 2)) <= sample_noise[near]
        negligible = np.linalg.norm(misfit.cumsum(axis=1), axis=(1, 2)) <= 2 * q_noise[near]
        rows = np.union1d(near[rounded | negligible], [lead])
        yield Family(rows, *_factor(gradient[rows], rank[lead], dt_ms))
        left = left[~np.isin(left, rows)]


def _factor(gradient: Floats, rank: int, dt_ms: float) -> tuple[tuple[Profile, ...], Floats]:
    columns = np.concatenate(gradient, axis=1)
    _, singular, mix = np.linalg.svd(columns, full_matrices=False)
    # Formed from the samples themselves, so that equal samples stay equal.
    basis = columns @ mix[:rank].T / singular[:rank]
    basis *= _first_sign(basis.cumsum(axis=0).T)
    vectors = basis.T @ gradient
    exact, kept = (np.einsum("rxx->r", b_tensors(g, dt_ms)) for g in (gradient, basis @ vectors))
    vectors *= np.sqrt(exact / kept)[:, None, None]
    times_ms = dt_ms * np.arange(len(basis) + 1, dtype=np.float64)
    curves = [as_profile(times_ms, dt_ms * np.append(0, g.cumsum())) for g in basis.T]
    profiles, scales = zip(*curves, strict=True)
    return profiles, vectors * np.array(scales)[:, None]
