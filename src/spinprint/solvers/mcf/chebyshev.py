"""Chebyshev series of a function that is dear to evaluate, on nodes that nest."""

from collections.abc import Callable, Iterator

import numpy as np

from spinprint.protocols.protocol import Floats


def doubling_series(at: Callable[[Floats], Floats], order: int) -> Iterator[Floats]:
    """Coefficients of cos kθ up to `order`, then twice that, and so on. `at` takes angles θ."""
    values = at(np.linspace(0, np.pi, order + 1))
    while True:
        series = np.fft.irfft(values, axis=0)[: order + 1]
        series[1:-1] *= 2
        yield series
        between = at(np.pi * (np.arange(order) + 0.5) / order)
        values = np.insert(values, range(1, order + 1), between, axis=0)
        order *= 2
