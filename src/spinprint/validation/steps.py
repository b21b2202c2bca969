"""The signal's bias against the step's length, and where the automatic choice lies on it."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from spinprint.validation.hybrid import GAMMA
from spinprint.validation.study import Check, Options, Outcome, Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# bD, on both sides of where a hindered signal is the most sensitive.
DECAYS = (1, 2, 4, 8)
# The fitted bias may pass its bound by this many of its own standard errors.
MOST_ERRORS = 2


@dataclass(frozen=True)
class Case:
    substrate: Row
    big_delta_ms: float  # long enough to pass several gaps, or to cross the pore
    dimensions: int
    method: str = "hybrid"
    diffusivity_um2_ms: float = 2


CASES = {
    "dense lattice": Case({"kind": "hexagonal", "radius_um": 3, "fraction": 0.87}, 40, 2),
    # Only D t / r² matters, and slow water spares these thin axons an absurd gradient.
    "gamma pack": Case(GAMMA, 20, 2, diffusivity_um2_ms=0.1),
    "pore": Case({"kind": "cylinder", "radius_um": 5}, 25, 2, "monte_carlo"),
    "sphere pack": Case(
        {"kind": "spheres", "shape": 16, "scale_um": 0.125, "fraction": 0.6, "count": 100}, 10, 3
    ),
}


@dataclass(frozen=True)
class Size:
    asked: float  # the standard error that sets the automatic step
    precision: float  # the standard error of each run, as a share of that
    multiples: tuple[float, ...]  # of the automatic step's length
    cases: tuple[str, ...] = tuple(CASES)


QUICK = Size(0.004, 0.15, (0.7, 1.4, 2))
FULL = Size(0.001, 0.15, (0.5, 0.7, 1.4, 2))


def _sweep(case: Case, size: Size, options: Options) -> tuple[list[Row], Row]:
    substrate = case.substrate | {"diffusivity_um2_ms": case.diffusivity_um2_ms}
    protocol = {
        "shells_s_mm2": [1000 * decay / case.diffusivity_um2_ms for decay in DECAYS],
        "directions": [[1, 0, 0]],
        "small_delta_ms": case.big_delta_ms / 4,
        "big_delta_ms": case.big_delta_ms,
    }
    simulate = partial(options.simulate, substrate, protocol, method=case.method)
    # Given `walkers`, `standard_error` still chooses the step.
    pilot = simulate(standard_error=size.asked, walkers=2048)
    walkers = round(2048 * (pilot.standard_error.values.max() / (size.precision * size.asked)) ** 2)
    automatic = simulate(standard_error=size.asked, walkers=walkers)
    chosen = int(automatic.time_steps[0])
    counts = {max(round(chosen / multiple**2), 1) for multiple in size.multiples} - {chosen}
    runs = {chosen: automatic} | {n: simulate(walkers=walkers, time_steps=n) for n in counts}

    steps = np.array(sorted(runs, reverse=True))
    signals = np.concatenate([runs[n].signal.values for n in steps], dtype=float)
    errors = np.concatenate([runs[n].standard_error.values for n in steps], dtype=float)
    # signal = limit + bias (ℓ/ℓ_automatic)², for each measurement.
    fit = np.linalg.pinv(np.column_stack([np.ones(len(steps)), chosen / steps]))
    (limits, biases), spreads = fit @ signals, np.sqrt(fit[1] ** 2 @ errors**2)
    worst = np.argmax(np.abs(biases))
    spread_um2 = 2 * case.dimensions * case.diffusivity_um2_ms * 1.25 * case.big_delta_ms
    points = [
        {
            "automatic": n == chosen,
            "time_steps": n,
            "step_um": np.sqrt(spread_um2 / n),
            "b_s_mm2": automatic.b_s_mm2.values[worst].round(),
            "signal": signal[worst],
            "bias": signal[worst] - limits[worst],
            "standard_error": error[worst],
        }
        for n, signal, error in zip(steps, signals, errors, strict=True)
    ]
    return points, {
        "time_steps": chosen,
        "step_um": np.sqrt(spread_um2 / chosen),
        "walkers": walkers,
        "bias": biases[worst],
        "bias_error": spreads[worst],
        "bound": size.asked / 2,
    }


def run(size: Size, options: Options) -> Outcome:
    points: list[Row] = []
    fits: list[Row] = []
    for name in size.cases:
        swept, fit = _sweep(CASES[name], size, options)
        points += [{"substrate": name} | point for point in swept]
        fits.append({"substrate": name} | fit)
    checks = [
        Check(
            f"{fit['substrate']}: bias at the automatic step",
            abs(fit["bias"]),
            high=fit["bound"] + MOST_ERRORS * fit["bias_error"],
        )
        for fit in fits
    ]
    return Outcome({"": points, "automatic": fits}, checks, partial(_draw, points, fits))


def _draw(points: list[Row], fits: list[Row], figure: "Figure") -> None:
    figure.set_size_inches(3.8 * len(fits), 3.8)
    axes = figure.subplots(1, len(fits), squeeze=False)[0]
    for ax, fit in zip(axes, fits, strict=True):
        own = [point for point in points if point["substrate"] == fit["substrate"]]
        step, bias, error = np.array(
            [(p["step_um"], p["bias"], p["standard_error"]) for p in own]
        ).T
        lengths = np.linspace(0, step.max())
        ax.axhspan(-fit["bound"], fit["bound"], color="0.9", label="half the error asked")
        ax.plot(
            lengths, fit["bias"] * (lengths / fit["step_um"]) ** 2, "k", lw=1, label="fit in ℓ²"
        )
        ax.errorbar(step, bias, error, fmt="o", label="measured")
        ax.axvline(fit["step_um"], color="C3", ls=":", label="automatic")
        ax.set(title=fit["substrate"], xlabel="step ℓ (µm)", ylabel="bias of the signal")
    axes[0].legend()
