"""The signal of some cells under one waveform, along given directions or averaged over all."""

from functools import cache

import numpy as np

from spinprint.protocols.orientations import gauss_cosines, on_cones
from spinprint.protocols.protocol import Floats
from spinprint.simd import instruction_set
from spinprint.solvers.cable.cell import Cell
from spinprint.solvers.cable.schedule import schedule_of
from spinprint.solvers.cable.within import Within
from spinprint.solvers.mcf.chebyshev import doubling_series

# Of the average over directions, and of the interpolation between b-values.
TOLERANCE = 7e-4
# A rule of n cosines has 4n² directions, and is exact for harmonics below the order 4n.
COSINES: tuple[int, ...] = (2, 3, 5, 8, 12, 18, 27)
# Among this many cells the errors of their rules are small and random, and that of a finer rule is
# about a third of its difference from the last. So they start a rule lower.
MANY_CELLS, MANY_CELLS_GAIN = 8, 3
FEWEST_NODES, MOST_NODES = 8, 64


@cache
def _directions(cosines: int, cell: int) -> tuple[Floats, Floats]:
    """A Gauss rule on the half sphere, and its weights. Each cell has it turned another way."""
    cosine, weight = gauss_cosines(cosines)
    turn = np.linalg.qr(np.random.default_rng([cosines, cell]).normal(size=(3, 3)))[0]
    directions = on_cones(cosine, 4 * cosines, 2 * np.pi) @ turn
    return directions, np.repeat(weight, 4 * cosines) / (4 * cosines)


class Signals:
    """Cells count by their volume."""

    def __init__(self, cells: list[Cell], within: Within) -> None:
        self.waveform, self.diffusivity_um2_ms = within.waveform, within.diffusivity_um2_ms
        self._schedule = schedule_of(self.waveform, self.diffusivity_um2_ms)
        self._elements = [cell.elements(within) for cell in cells]
        volumes = np.array([cell.volume_um3 for cell in cells])
        self._weights = volumes / volumes.sum()

    def _of_cell(self, cell: int, vectors: Floats) -> Floats:
        signal = np.empty(len(vectors))
        self._elements[cell].propagate(*self._schedule, vectors, signal, instruction_set())
        return signal

    def along(self, vectors: Floats) -> Floats:
        """For wave vectors of shape measurement × term × 3."""
        return self._weights @ [self._of_cell(k, vectors) for k in range(len(self._elements))]

    def _averaged(self, b_ms_um2: Floats, cosines: int) -> Floats:
        q = np.sqrt(b_ms_um2) * np.linalg.norm(self.waveform.unit_vectors)
        total = np.zeros(len(q))
        for cell, share in enumerate(self._weights):
            directions, weights = _directions(cosines, cell)
            signal = self._of_cell(cell, np.multiply.outer(q, directions).reshape(-1, 1, 3))
            total += share * signal.reshape(len(q), -1) @ weights
        return total

    def _powder_at(self, b_ms_um2: Floats) -> Floats:
        """Each b takes finer rules until two agree: b × (the signal, its error)."""
        found = np.column_stack([np.ones(len(b_ms_um2)), np.where(b_ms_um2 > 0, np.inf, 0)])
        rules, gain = COSINES, 1
        if len(self._elements) >= MANY_CELLS:
            rules, gain = (1, *COSINES), MANY_CELLS_GAIN
        for cosines in rules:
            if not (open := found[:, 1] > TOLERANCE).any():
                break
            signal = self._averaged(b_ms_um2[open], cosines)
            if cosines != rules[0]:
                found[open, 1] = np.abs(signal - found[open, 0]) / gain
            found[open, 0] = signal
        return found

    def powder(self, b_ms_um2: Floats) -> tuple[Floats, float]:
        """The average over all directions of a waveform of one axis, and its numerical error.

        It is a smooth, even function of asinh √(bD), so few b-values give all the others.
        """
        shells, shell = np.unique(b_ms_um2, return_inverse=True)
        if len(shells) <= FEWEST_NODES:
            found = self._powder_at(shells)
            return found[shell, 0], float(found[:, 1].max())
        places = np.arcsinh(np.sqrt(b_ms_um2 * self.diffusivity_um2_ms))
        errors = []

        def at(angles: Floats) -> Floats:
            nodes = np.sinh(places.max() * np.sin(angles / 2)) ** 2 / self.diffusivity_um2_ms
            found = self._powder_at(nodes)
            errors.append(found[:, 1].max())
            return found[:, 0]

        for series in doubling_series(at, FEWEST_NODES):
            if (tail := np.abs(series[-2:]).max()) < TOLERANCE or len(series) > MOST_NODES:
                break
        cosine = 1 - 2 * (places / places.max()) ** 2
        return np.polynomial.chebyshev.chebval(cosine, series), float(max(tail, *errors))
