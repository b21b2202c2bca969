"""A waveform's harmonics as Legendre series about as few axes as will hold them.

By the addition theorem, P_l about an axis a has the harmonics 4π/(2l + 1) · Y_lm(a). So 2l + 1 axes
span a degree, but a nearly symmetric waveform needs far fewer, and a fit's time grows with their
number. They are chosen one by one, each to remove the most of what is left (orthogonal least
squares).
"""

from functools import cache

import numpy as np

from spinprint.dictionary.sphere import degrees, harmonics, orders_of
from spinprint.protocols.directions import Z, spread
from spinprint.protocols.protocol import Floats

CANDIDATES = 300
# An axis whose harmonics lie this near to the span of the others would need large, opposite terms.
NEARLY_DEPENDENT = 0.1


@cache
def _candidates(orders: int) -> tuple[Floats, list[Floats]]:
    """Axes, z first; and for each degree, the harmonics of P_l about them."""
    # A waveform that lies in a plane is often a mirror image of itself in it.
    angle = np.pi * np.arange(60) / 60
    equator = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    axes, degree = np.vstack([Z, equator, spread(CANDIDATES)]), degrees(orders)
    values = harmonics(axes, orders) * 4 * np.pi / (2 * degree + 1)
    return axes, [values[:, degree == 2 * k] for k in range(orders)]


def layers_of(series: Floats, judged: Floats) -> tuple[Floats, Floats]:
    """The axes (layer × 3), and the Legendre coefficients (shell × layer × order × function).

    `series` is shell × harmonic × function. What is left of a shell's series, times any row of
    `judged` (entry × function), has a length of at most 1.
    """
    orders = orders_of(series.shape[1])
    axes, about = _candidates(orders)
    wanted = [series[:, degrees(orders) == 2 * k] for k in range(orders)]
    chosen, inner = [0], judged.T @ judged
    # For each degree: what the chosen axes leave of the series, and of each candidate.
    left, fresh = [x.copy() for x in wanted], [x / np.linalg.norm(x[0]) for x in about]
    used: list[list[int]] = [[] for _ in range(orders)]
    while True:
        for k in range(orders):
            if (length := np.linalg.norm(fresh[k][chosen[-1]])) > NEARLY_DEPENDENT:
                unit = fresh[k][chosen[-1]] / length
                left[k] -= unit[:, None] * (unit @ left[k])[:, None]
                fresh[k] -= np.outer(fresh[k] @ unit, unit)
                used[k].append(len(chosen) - 1)
        rest = np.concatenate(left, axis=1)
        if np.sum(judged @ (rest.mT @ rest) * judged, axis=2).max() <= 1:
            break
        gain = np.zeros(len(axes))
        for own, candidates in zip(left, fresh, strict=True):
            squares, power = np.sum(candidates**2, axis=1), np.sum(own @ inner @ own.mT, axis=0)
            removed = np.sum(candidates @ power * candidates, axis=1)
            gain += removed / np.where(squares > NEARLY_DEPENDENT**2, squares, np.inf)
        if not gain.max() > 0:  # every degree is spanned
            break
        chosen.append(int(gain.argmax()))
    table = np.zeros((len(series), len(chosen), orders, series.shape[2]))
    for k, layers in enumerate(used):
        table[:, :, k][:, layers] = np.linalg.pinv(about[k][chosen][layers].T) @ wanted[k]
    return axes[chosen], table
