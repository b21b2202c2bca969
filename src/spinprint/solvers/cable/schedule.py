"""A waveform as kicks of the phase, with spells of diffusion between them.

A spell of length t applies exp(−tDM⁻¹K), for the mass matrix M and the stiffness K, as a polynomial
in w = (M + τK)⁻¹M. While the gradient is on, that is the trapezoidal rule 2w − 1 between two half
kicks. It gives even the fastest modes their true response to a steady gradient, so that thin
branches need no short steps. While the gradient is off, one spell of higher degree covers the gap.
"""

from collections.abc import Iterator
from functools import lru_cache
from math import ceil
from typing import NamedTuple

import numpy as np

from spinprint.protocols.protocol import Floats
from spinprint.solvers.cable.waveforms import Waveform

# The share of b that steps may lose by holding q at its mean.
LOST_B = 0.0015
# The most that one trapezoidal step may hold: of b, and of b·D.
STEP_SHARE, STEP_DECAY = 0.08, 1.5
# With τ = 0.19 tD, this polynomial in w is within 1.4e-4 of the exponential for every mode.
GAP_DEGREE, GAP_TAU = 8, 0.19


class Schedule(NamedTuple):
    kicks: Floats  # kick × (the change of each term's profile, then a share of the local decay)
    spells: Floats  # spell × (τ in µm², the degree, then coefficients from the highest power down)
    events: np.ndarray  # event × (a kick or −1, its sign, then a spell or −1)

    @property
    def solves(self) -> int:
        spells = self.events[:, 2]
        return int(self.spells[spells[spells >= 0], 1].sum())


class _Step(NamedTuple):
    before: Floats  # the change of the profiles from the step's start to their mean
    duration_ms: float
    after: Floats  # and from their mean to its end
    gap: bool = False


def _gap_polynomial() -> Floats:
    w = (1 - np.cos(np.linspace(0, np.pi, GAP_DEGREE + 1))) / 2
    return np.polyfit(w, np.append(0, np.exp((1 - 1 / w[1:]) / GAP_TAU)), GAP_DEGREE)


def _steps(waveform: Waveform, most_share: float) -> Iterator[_Step]:
    """Long pieces are cut evenly, and runs of short ones are joined."""
    durations, changes = waveform.pieces
    starts = np.cumsum(changes, axis=0) - changes
    q, dq = starts @ waveform.unit_vectors, changes @ waveform.unit_vectors
    shares = durations * np.sum(q**2 + q * dq + dq**2 / 3, axis=1)
    # n steps over a piece lose ramp³ / n² of b. For a given loss in all, the steps are fewest
    # if each piece's n is in proportion to its ramp.
    ramp = np.cbrt(durations * np.sum(dq**2, axis=1) / 12)
    needed = np.maximum(ramp * np.sqrt(ramp.sum() / LOST_B), shares / most_share)
    flat = np.abs(changes).max(axis=1) <= 1e-12 * np.abs(changes).max()

    def joined(run: list[int]) -> Iterator[_Step]:
        if run:
            mean = np.average(starts[run] + changes[run] / 2, axis=0, weights=durations[run])
            end = starts[run[-1]] + changes[run[-1]]
            yield _Step(mean - starts[run[0]], durations[run].sum(), end - mean)
            run.clear()

    run: list[int] = []
    for piece, (duration, change) in enumerate(zip(durations, changes, strict=True)):
        gap = flat[piece] and (duration > 0.02 * durations.sum() or needed[piece] > 0.5)
        if gap or not duration or needed[piece] + needed[run].sum() > 1:
            yield from joined(run)
        if gap or not duration:
            yield _Step(change, duration, 0 * change, gap)
        elif needed[piece] > 1:
            count = ceil(needed[piece])
            yield from [_Step(change / (2 * count), duration / count, change / (2 * count))] * count
        else:
            run.append(piece)
    yield from joined(run)


@lru_cache(maxsize=256)
def schedule_of(waveform: Waveform, diffusivity_um2_ms: float) -> Schedule:
    decay = waveform.b_ms_um2.max() * diffusivity_um2_ms
    steps = list(_steps(waveform, min(STEP_SHARE, STEP_DECAY / decay)))
    changes = np.array([(step.before, step.after) for step in steps]).reshape(2 * len(steps), -1)
    # Motion within a piece dephases water while the gradient is on.
    sizes = np.linalg.norm(changes @ waveform.unit_vectors, axis=1)
    signs = np.sign(changes[np.arange(len(changes)), np.abs(changes).argmax(axis=1)])
    signs[sizes <= 1e-10 * sizes.max()] = 0
    # Kicks that are equal up to their sign share their factors, which are dear to compute.
    kicks, kick = _distinct(np.column_stack([changes * signs[:, None], sizes / sizes.sum()]))
    kick[signs == 0] = -1

    trapezoid = np.pad([1.0, 2, -1], (0, GAP_DEGREE - 1))
    forms = {False: np.append(0.5, trapezoid), True: np.r_[GAP_TAU, GAP_DEGREE, _gap_polynomial()]}
    # A narrow pulse stirs up fast modes, which the trapezoidal rule would not damp.
    damped = [s.gap or (k > 0 and not steps[k - 1].duration_ms) for k, s in enumerate(steps)]
    durations = np.array([step.duration_ms for step in steps])
    lengths, spell = _distinct(np.column_stack([durations / durations.max(), damped]))
    spells = np.array([forms[bool(form)] for form in lengths[:, 1]])
    spells[:, 0] *= lengths[:, 0] * durations.max() * diffusivity_um2_ms
    events = np.column_stack([kick, signs, np.full(len(kick), -1)]).astype(np.int32)
    events[::2, 2] = np.where(durations > 0, spell, -1)
    return Schedule(kicks, spells, events)


def _distinct(rows: Floats) -> tuple[Floats, np.ndarray]:
    """The rows that differ by more than rounding, and which of them each row is."""
    rounded = np.round(rows / np.maximum(np.abs(rows).max(axis=0), 1e-300), 10) + 0.0
    first, which = np.unique(rounded, axis=0, return_index=True, return_inverse=True)[1:]
    return rows[first], which.ravel()
