"""Signals within a bound. Each source of error is refined by itself, and their estimates add up.

| source        | refined by                 | estimate                                       |
|---------------|----------------------------|------------------------------------------------|
| mesh          | the polynomials' order     | the change with one order more                 |
| basis         | rounds of `enrich`         | the residual, and the last round's change      |
| time          | halving the steps          | the last halving's change                      |
| azimuth       | more nodes                 | how far the others missed the last nodes       |
| strength      | more nodes in b            | the error for free water                       |
"""

import logging
from math import sqrt
from typing import NamedTuple

import numpy as np

from spinprint.protocols import Protocol
from spinprint.solvers.pde.azimuths import Azimuths
from spinprint.solvers.pde.cell import LEAST_GAP, Cell, Unsolved
from spinprint.solvers.pde.enrich import enrich
from spinprint.solvers.pde.mesh import Resolution, mesh_of
from spinprint.solvers.pde.operators import Operators, operators_of
from spinprint.solvers.pde.reduced import Model
from spinprint.solvers.pde.sweeps import Sweep, sweeps_of
from spinprint.solvers.pde.water import Water, bands

logger = logging.getLogger("spinprint.pde")

# Shares of the bound.
MESH, BASIS, TIME, AZIMUTH = 0.45, 0.1, 0.15, 0.25
PHASE = 3.0  # the most that k·x changes along an element, in radians
ROUNDING = 1e-7  # of a stored signal
HIGHEST_ORDER, MOST_HALVINGS, MOST_AZIMUTHS = 9, 9, 129
MOST_VECTORS, BASIS_BYTES = 320, 360e6


class Found(NamedTuple):
    values: np.ndarray  # water × side × history, or × row
    error: np.ndarray  # water


Run = dict[Sweep, Found]


def solve(
    cell: Cell, waters: list[Water], protocol: Protocol, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Signals, water × side × measurement, and their errors, water × measurement.

    The walls of all `waters` are sealed, and the one side is the outside. Or all are permeable,
    and the sides are the water that starts outside and inside. Raises Unsolved.
    """
    shape = len(waters), 2 if waters[0].permeability_um_ms else 1, len(protocol)
    signals, errors = np.ones(shape), np.zeros(shape[::2])
    for members in bands(waters):
        band = [waters[index] for index in members]
        sweeps = sweeps_of(protocol, band, tolerance)
        for turning in (False, True):
            if some := [sweep for sweep in sweeps if (sweep.azimuths is None) == turning]:
                for sweep, found in Band(cell, band, some, tolerance).solve().items():
                    rows = sweep.rows
                    signals[np.ix_(members, range(shape[1]), rows)] = found.values[..., : len(rows)]
                    errors[np.ix_(members, rows)] = found.error[:, None]
    shared = [(w.slowest_um2_ms, min(w.extra_rate_ms, w.intra_rate_ms)) for w in waters]
    decay = np.exp(-np.array(shared) @ [protocol.b_tensor_ms_um2[:, 2, 2], protocol.transverse_ms])
    return signals * decay[:, None], errors * decay


class Band:
    """Waters that share a mesh and a basis, under sweeps that all turn or all do not."""

    def __init__(
        self, cell: Cell, waters: list[Water], sweeps: list[Sweep], tolerance: float
    ) -> None:
        self.cell, self.waters, self.sweeps, self.tolerance = cell, waters, sweeps, tolerance
        self.azimuths = Azimuths(cell.rotations)
        self._halvings: dict[tuple[Water, Sweep], int] = {}
        self._runs = 0

    def solve(self) -> Run:
        if self.sweeps[0].azimuths is None:
            _, (run,), mesh_error = self._choose_mesh([[1, 1j]])
            found = {sweep: Found(sweep.spread(v), e) for sweep, (v, e) in run.items()}
        else:
            found, mesh_error = self._round_the_axis()
        for sweep, (_, error) in found.items():
            error += mesh_error[sweep] + sweep.error + self._leak(sweep) + ROUNDING
            if not error.max() <= self.tolerance:
                raise Unsolved(f"its error stays at {error.max():.1e}")
        return found

    def _leak(self, sweep: Sweep) -> np.ndarray:
        """What may pass between cylinders that touch. A gap g conducts about √(g/r) / π."""
        conductance = sqrt(LEAST_GAP) * self.cell.edges.touching.mean() / (1 - self.cell.fraction)
        attenuation = sweep.largest_q_rad_um**2 * sweep.timing.duration_ms
        return conductance * attenuation * np.array([w.diffusivity_um2_ms for w in self.waters])

    def _choose_mesh(
        self, directions: list[list[complex]]
    ) -> tuple[Operators, list[Run], dict[Sweep, np.ndarray]]:
        """The lowest order whose runs one order more confirms, those runs, and its error."""
        first = first_order(self.tolerance, bool(self.cell.rotations))
        operators = self._operators(first)
        runs = [self._run(operators, axes) for axes in directions]
        for order in range(first, HIGHEST_ORDER):
            del operators  # two meshes of a large pack would not fit
            operators = self._operators(order + 1)
            finer = [self._run(operators, axes) for axes in directions]
            # To leading order it is a positive form in the direction, so two add up to a bound.
            pairs = list(zip(runs, finer, strict=True))
            error = {
                s: sum(_apart(a[s].values, b[s].values) for a, b in pairs) for s in self.sweeps
            }
            largest = max(e.max() for e in error.values())
            logger.debug("order %d: %d nodes, error %.1e", order + 1, len(operators.mass), largest)
            if largest <= MESH * self.tolerance:
                self.order = order
                return operators, finer, error
            runs = finer
        raise Unsolved(f"its error is still {largest:.1e} on its finest mesh")

    def _round_the_axis(self) -> tuple[Run, dict[Sweep, np.ndarray]]:
        azimuths, sweeps = self.azimuths, self.sweeps
        wanted = {s: azimuths.folded(np.nan_to_num(s.azimuths)) for s in sweeps}
        own = np.unique(np.concatenate([wanted[s][~np.isnan(s.azimuths)] for s in sweeps]))
        few = len(own) <= azimuths.fewest + azimuths.stride
        nodes = (own if len(own) else np.zeros(1)) if few else azimuths.nodes(MOST_AZIMUTHS)
        if few:  # the two that are checked lie as far apart as any
            nodes = np.roll(nodes[::-1], 1)
        operators, runs, mesh_error = self._choose_mesh([[np.exp(1j * a)] for a in nodes[:2]])
        if len(nodes) > 2:
            del operators
            operators = self._operators(self.order)
        missed = {sweep: np.zeros(len(self.waters)) for sweep in sweeps}
        count = len(nodes) if few else azimuths.fewest + azimuths.stride
        while True:
            runs += [self._run(operators, [np.exp(1j * a)]) for a in nodes[len(runs) : count]]
            values = {s: np.stack([run[s].values for run in runs], axis=-1) for s in sweeps}
            if few:
                break
            known = count - azimuths.stride
            weights = azimuths.weights(nodes[:known], nodes[known:count])
            missed = {
                s: _apart(v[..., :known] @ weights, v[..., known:]) for s, v in values.items()
            }
            largest = max(e.max() for e in missed.values())
            logger.debug("%d azimuths: error %.1e", count, largest)
            if largest <= AZIMUTH * self.tolerance:
                break
            if (count := count + azimuths.stride) > MOST_AZIMUTHS:
                raise Unsolved("its signal changes too fast with the gradient's direction")
        found = {}
        for sweep in sweeps:
            if few:
                weights = np.eye(count)[:, abs(wanted[sweep][:, None] - nodes).argmin(axis=1)]
            else:
                weights = azimuths.weights(nodes[:count], wanted[sweep])
            signal = sum(sweep.spread(values[sweep][..., at]) * w for at, w in enumerate(weights))
            found[sweep] = Found(signal, missed[sweep] + np.max([r[sweep].error for r in runs], 0))
        return found, mesh_error

    def _operators(self, order: int) -> Operators:
        water = self.waters[0]
        resolution = resolution_of(order, self.waters, self.sweeps)
        mesh = mesh_of(self.cell, resolution, bool(water.permeability_um_ms))
        return operators_of(mesh, water.inner_ratio)

    def _run(self, operators: Operators, axes: list[complex]) -> Run:
        """With the errors of its basis and of its time steps."""
        most = min(MOST_VECTORS, int(BASIS_BYTES / 16 / len(operators.mass)))
        model = Model(operators, axes, bool(self.waters[0].relaxivity_um_ms), most)
        self._runs += 1
        error = enrich(model, self.waters, self.sweeps, BASIS * self.tolerance, 997 * self._runs)
        logger.debug("%d vectors", model.size)
        runs = [[self._stepped(model, water, s) for s in self.sweeps] for water in self.waters]
        return {
            sweep: Found(np.array([v for v, _ in run]), error + np.array([e for _, e in run]))
            for sweep, run in zip(self.sweeps, zip(*runs, strict=True), strict=True)
        }

    def _stepped(self, model: Model, water: Water, sweep: Sweep) -> tuple[np.ndarray, float]:
        modes, last = model.modes(water.walls), None
        for halvings in range(self._halvings.get((water, sweep), 0), MOST_HALVINGS + 1):
            steps = sweep.steps(water, halvings)
            values = modes.signals(water, steps, sweep.vectors, sweep.timing.mirror)
            if last is not None and (error := abs(values - last).max()) <= TIME * self.tolerance:
                self._halvings[water, sweep] = halvings - 1
                return values, error
            last = values
        raise Unsolved("its time steps do not converge")


def resolution_of(order: int, waters: list[Water], sweeps: list[Sweep]) -> Resolution:
    k = waters[-1].scale_um * max(sweep.largest_q_rad_um for sweep in sweeps)
    rate = max(s.timing.rates_ms[1] for s in sweeps) / min(w.pace for w in waters)
    return Resolution(order, PHASE / (k or 1e-9), 3 * sqrt(min(waters[0].inner_ratio, 1) / rate))


def first_order(tolerance: float, lattice: bool) -> int:
    return 3 + (tolerance < 5e-4) + lattice


def _apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each water."""
    return abs(a - b).reshape(len(a), -1).max(axis=1)
