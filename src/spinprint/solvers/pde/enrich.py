"""A model's basis grows where its own solutions fail the whole equation.

Each round takes a few states u of the model, at times drawn along the histories in use. With A the
whole operator at that time, the implicit step (A + σM)⁻¹ M u joins the basis. The model's own step
leaves a residual r there, and the signal's error is about the time integral of rᴴ (A + σM)⁻¹ r.

A basis made about k = 0, or from uniform water at any number of fixed k, settles on a wrong signal
where k r passes 1: it misses how a ramp shares water among the pockets between cylinders.
"""

from collections.abc import Sequence
from itertools import product
from math import ceil
from typing import NamedTuple, TypeVar

import numpy as np

from spinprint.solvers.pde import _pde
from spinprint.solvers.pde.cell import Unsolved
from spinprint.solvers.pde.reduced import WIDEST, Model
from spinprint.solvers.pde.sweeps import Sweep
from spinprint.solvers.pde.water import Water, spread

T = TypeVar("T")

SAMPLES, DEPTH = 4, 2  # of a round, and vectors from each
# The residual is that before a round's vectors join, and overstates the error after by this much.
GAIN = 8
PROBES = 5  # waters whose signals are watched
NARROW_FILL = 3_000_000  # past this many entries in a factor, two are held at once and not four
# Steps of a sequence that fills the unit cube evenly: 1/g, 1/g², … with g⁸ = g + 1.
STRIDES = 1.0969815577985598 ** -np.arange(1, 8)


class Sample(NamedTuple):
    weights: list[float]  # of the operators' terms and diagonals
    source: tuple[np.ndarray, np.ndarray]  # in the two bases
    response: float  # the model's own gᴴ M (A + σM)⁻¹ M g, to that source g
    time: float  # that it stands for


def enrich(
    model: Model, waters: list[Water], sweeps: list[Sweep], aim: float, quiet: int, first: int
) -> float:
    """Until `quiet` rounds in a row find an error under `aim`. Returns the largest of those.

    `waters` rise in scale. Draws are numbered from `first`, so that two runs that are compared do
    not share what they miss.
    """
    operators, count = model.operators, len(model.operators.mass)
    sources, chains = np.empty((2, SAMPLES, count)), np.empty((2, SAMPLES * DEPTH, count))
    responses, narrow = np.empty(SAMPLES), operators.pattern.fill > NARROW_FILL
    probed, before = spread(waters, PROBES), None
    errors: list[float] = []
    paces = -np.log([water.pace for water in waters])
    for start in range(first, first + model.most, SAMPLES):
        if model.size + SAMPLES * DEPTH > model.most:
            break
        draws = (start + np.arange(SAMPLES))[:, None] * STRIDES % 1
        # Every round spans the scales. The largest has the finest detail, under the strongest
        # gradient; the smallest sees the most of a pack.
        draws[:, 0], draws[0, 1] = [1, (1 + draws[1, 0]) / 2, draws[2, 0] / 2, 0], 1
        wanted = paces.min() + np.ptp(paces) * draws[:, :1]
        drawn = zip(abs(paces - wanted).argmin(axis=1), draws, strict=True)
        samples = [_sample(model, waters[at], _pick(sweeps, draw[2]), draw) for at, draw in drawn]
        for part, basis in enumerate((model.real, model.imaginary)):
            np.matmul([sample.source[part] for sample in samples], basis.rows, out=sources[part])
        weights = np.array([sample.weights for sample in samples])
        matrices = operators.pattern, operators.terms, operators.diagonals, weights, operators.mass
        _pde.krylov(*matrices, sources, chains, responses, narrow, WIDEST)
        missed = abs(responses - [sample.response for sample in samples])
        error = (missed * [sample.time for sample in samples]).max() / GAIN
        if error <= aim and before is None:
            before = _probe(model, probed, sweeps)
        model.add(*chains)
        after = _probe(model, probed, sweeps) if error <= aim else None
        if after is not None:
            error = max(error, abs(after - before).max())
        before, errors = after, [*errors, error] if error <= aim else []
        if len(errors) == quiet:
            return float(max(errors))
    raise Unsolved(f"it needs more than {model.most} basis vectors")


def _pick(items: Sequence[T] | np.ndarray, share: float) -> T:
    return items[min(int(share * len(items)), len(items) - 1)]


def _probe(model: Model, waters: list[Water], sweeps: list[Sweep]) -> np.ndarray:
    """A few signals of each."""
    signals = []
    for water, sweep in product(waters, sweeps):
        some = sweep.by_strength[:: -ceil(len(sweep.vectors) / WIDEST)]
        steps, mirror = sweep.steps(water, 0), sweep.timing.mirror
        signals.append(model.modes(water.walls).signals(water, steps, sweep.vectors[some], mirror))
    return np.hstack(signals)


def _sample(model: Model, water: Water, sweep: Sweep, draw: np.ndarray) -> Sample:
    modes, vector = model.modes(water.walls), sweep.vectors[_pick(sweep.by_strength, draw[1])]
    steps = sweep.steps(water, 1)
    # The signal's error is the product of the residuals of both directions of time.
    if not sweep.timing.mirror and draw[3] < 0.5:
        steps = steps.reversed()
    last = int(draw[4] * len(steps.lengths_ms))
    (u,) = modes.states(water, steps.first(last + 1), vector[None], _pick(modes.sides, draw[5]))
    k = steps.profiles[last, 1] @ vector * water.scale_um
    slow, fast = sweep.timing.rates_ms
    length_ms = steps.lengths_ms[last]
    shift = slow * (max(fast, 1 / length_ms) / slow) ** draw[6] / water.pace
    outer, inner = shift + water.losses @ [k[0] ** 2 + k[1] ** 2, k[2] ** 2, steps.transverse[last]]
    matrix, real = np.diag(modes.rates + outer), len(modes.vectors[0])
    matrix[:real, real:] = sum(part * c for part, c in zip(k, modes.coupling, strict=False))
    matrix[real:, :real] = matrix[:real, real:].T
    if modes.inside.size:
        matrix += (inner - outer) * modes.inside
    after = np.linalg.solve(matrix, u)
    # Scaled so that the step loses no water, which would hide its residual.
    scale = np.linalg.norm(u) / (np.linalg.norm(after) or 1)
    radial = sum(part * axis for part, axis in zip(k, model.axes, strict=False))
    return Sample(
        [radial.real, radial.imag, 1, water.walls[1], outer, inner, water.walls[0]],
        (modes.vectors[0] @ u[:real] * scale, modes.vectors[1] @ u[real:] * scale),
        u @ after * scale**2,
        length_ms * len(steps.lengths_ms) * (1 + abs(sweep.timing.mirror)) * water.pace,
    )
