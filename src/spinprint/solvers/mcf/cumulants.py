"""Many histories of a turning gradient from the solves of a few.

In a round pore the signal depends on a history through the inner products of its steps alone, and
its logarithm is a power series in them: the cumulant expansion. The turned copies of one waveform
differ in at most six such products, so a polynomial through a few dozen solves gives them all.
"""

from collections.abc import Callable

import numpy as np

from spinprint.protocols.protocol import Floats

# Below this many histories, solving them all takes no longer.
FEWEST_HISTORIES = 150
MOST_COURSES, MOST_NODES = 6, 400
FIRST_DEGREE = 3
# The logarithm of a weaker signal is too rough, and past a zero it has no series.
WEAKEST_SIGNAL = 1e-3
# A direction whose singular value is below this share of the largest is rounding.
ROUNDING = 1e-9


class Polynomials:
    """Nested interpolation in the inner products of some histories, built a degree at a time."""

    def __init__(self, steps: Floats) -> None:
        """`steps` is history × piece × axis."""
        count = len(steps)
        self.most_nodes = min(count // 3, MOST_NODES)
        columns = steps.transpose(0, 2, 1).reshape(-1, steps.shape[1])
        courses = _row_space(np.asarray(np.linalg.qr(columns, mode="r")))
        self.usable = len(courses) <= MOST_COURSES
        vectors = courses[:MOST_COURSES] @ steps
        self._variables = _row_space((vectors @ vectors.mT).reshape(count, -1).T)
        self._orthonormal = self._latest = np.full((1, count), count**-0.5)
        # Each function of this basis is 1 at its own node, and 0 at all the nodes before it.
        self._newton = np.ones((1, count))
        self._nodes = [int(np.abs(steps).sum(axis=(1, 2)).argmin())]
        self._counts = [1]

    def nodes(self, degree: int) -> list[int] | None:
        """The histories that determine a polynomial of this degree; None if they are too many."""
        while len(self._counts) <= degree and self.usable:
            self._raise_degree()
        return self._nodes[: self._counts[degree]] if degree < len(self._counts) else None

    def _raise_degree(self) -> None:
        count = self._variables.shape[1]
        if len(self._variables) * len(self._latest) > 4 * MOST_NODES:
            self.usable = False
            return
        products = count**0.5 * (self._variables[:, None] * self._latest).reshape(-1, count)
        for _ in range(2):  # once leaves rounding errors
            products -= products @ self._orthonormal.T @ self._orthonormal
        _, singular, rows = np.linalg.svd(products, full_matrices=False)
        self._latest = rows[singular > 1e-6]
        if not 0 < len(self._latest) <= self.most_nodes - len(self._nodes):
            self.usable = False
            return
        self._orthonormal = np.vstack([self._orthonormal, self._latest])
        # Each new node is where the new functions are worst predicted by the old ones.
        rest = self._latest - self.through(self._latest[:, self._nodes].T).T
        added = []
        for _ in range(len(rest)):
            row, node = np.unravel_index(np.abs(rest).argmax(), rest.shape)
            added.append(rest[row] / rest[row, node])
            rest -= np.outer(rest[:, node], added[-1])
            self._nodes.append(int(node))
        self._newton = np.vstack([self._newton, *added])
        self._counts.append(len(self._nodes))

    def through(self, values: Floats) -> Floats:
        """history × column: the polynomial with these values at the first nodes."""
        basis = self._newton[: len(values)]
        return basis.T @ np.linalg.solve(basis[:, self._nodes[: len(values)]].T, values)


def _row_space(matrix: Floats) -> Floats:
    _, singular, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[singular > ROUNDING * singular[0]]


def by_cumulants(
    polynomials: Polynomials, solve: Callable[[list[int]], Floats], tolerance: float
) -> Floats | None:
    """history × tail, once one degree predicts the nodes of the next to `tolerance`; else None."""
    degree, signals = FIRST_DEGREE, None
    while (nodes := polynomials.nodes(degree + 1)) is not None:
        new = solve(nodes[0 if signals is None else len(signals) :])
        signals = new if signals is None else np.vstack([signals, new])
        if signals.min() < WEAKEST_SIGNAL:
            break
        known = len(polynomials.nodes(degree) or [])
        coarse, fine = (polynomials.through(np.log(signals[:n])) for n in (known, len(nodes)))
        coarse, fine = np.exp(np.minimum(coarse, 1)), np.exp(np.minimum(fine, 1))
        if np.abs(coarse - fine).max() < tolerance:
            return fine
        degree += 1
    return None
