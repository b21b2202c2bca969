"""The mean of a signal over many radii, by Gauss quadrature of their own distribution."""

from collections.abc import Callable, Iterator

import numpy as np

from spinprint.protocols.protocol import Floats

ORDERS = (2, 3, 5, 8, 12, 18, 27)
TOLERANCE = 2e-6


def _gauss_rules(x: Floats, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Nodes and weights at each of ORDERS, by Lanczos and Golub–Welsch."""
    diagonal: list[float] = []
    beside: list[float] = []
    older, vector, norm = np.zeros_like(x), np.sqrt(weights), 0.0
    while len(diagonal) < ORDERS[-1]:
        following = x * vector - norm * older
        # Not dot products: BLAS splits long ones among its threads, which changes the bits.
        diagonal.append(float((following * vector).sum()))
        following -= diagonal[-1] * vector
        norm = float(np.sqrt((following**2).sum()))
        if len(diagonal) in ORDERS:
            nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
            yield nodes, vectors[0] ** 2
        beside.append(norm)
        older, vector = vector, following / (norm or 1)


def average(signal: Callable[[float], Floats], radii_um: Floats, weights: Floats) -> Floats:
    """The weighted mean of `signal` over distinct, rising radii."""

    def total(radii: Floats, shares: Floats) -> Floats:
        # Widest first: a pore past the size limit is refused before any work.
        return np.sum([w * signal(r) for r, w in zip(radii[::-1], shares[::-1], strict=True)], 0)

    weights = weights / weights.sum()
    logs = np.log(radii_um / radii_um[0])
    rules = _gauss_rules(logs, weights)
    mean, change = np.array(np.inf), np.inf
    for order in ORDERS:
        if len(radii_um) <= max(2 * order, sum(ORDERS[:3])):
            return total(radii_um, weights)
        nodes, shares = next(rules)
        before, mean = mean, total(radii_um[0] * np.exp(nodes.clip(0, logs[-1])), shares)
        earlier, change = change, abs(mean - before).max()
        # Two rules can agree by chance, so the one before them must be near too.
        if change < TOLERANCE and earlier < 50 * TOLERANCE:
            return mean
    halves = logs <= logs[-1] / 2, logs > logs[-1] / 2
    return np.sum([weights[h].sum() * average(signal, radii_um[h], weights[h]) for h in halves], 0)
