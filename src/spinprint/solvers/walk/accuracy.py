"""One walk taken to a stated accuracy: a pilot chooses the step and the number of walkers.

The three stages, pilot, parts and finish, may run in one process or in many, with the same bits.
"""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.protocols import Protocol
from spinprint.solvers.base import result_type
from spinprint.solvers.settings import MOST_STEPS, MOST_WALKERS
from spinprint.solvers.walk.launch import Device, Launcher, Tally
from spinprint.solvers.walk.layout import BLOCK
from spinprint.solvers.walk.progress import Progress
from spinprint.solvers.walk.readout import Medium, Readout, Scaling
from spinprint.solvers.walk.schedule import Clock, Taps
from spinprint.solvers.walk.steps import FEWEST_STEPS, Walls, gradient_steps

# Past this share of lost walkers a result is refused, not just reported.
MOST_LOST = 1e-3


@dataclass(frozen=True)
class Target:
    """Bounds on this compartment's own signal, or numbers to use exactly."""

    standard_error: float
    bias: float
    walkers: int | None = None
    time_steps: int | None = None

    def likely_walkers(self, images: int) -> float:
        """A cosine's variance is at most 1/2; its mean over a lattice's turns has about 1/5."""
        variance = {1: 0.5, 2: 0.25, 3: 0.2}.get(images, 0.4)
        return self.walkers or max(variance / self.standard_error**2, BLOCK)

    def repeats(self, images: int) -> bool:
        """Whether to read several windows from each path. That takes about a seventh of the
        walkers, and too few would leave threads idle and the error poorly known."""
        return not (self.walkers or self.time_steps) and self.likely_walkers(images) >= 5 * BLOCK


@dataclass(frozen=True)
class Pilot:
    step: float
    goal: int  # walkers in all
    tally: Tally


def wall_step(
    walls: Walls, medium: Medium, scalings: list[Scaling], protocol: Protocol, bias: float
) -> float:
    """The longest step that the walls allow, by formula."""
    decay = float(protocol.b_ms_um2.max()) * max(r.diffusivity_um2_ms for r in scalings)
    speed = min(medium.inside_speed, 1)
    rate = max(r.relaxivity for r in scalings) + medium.permeability
    sides = {True, False} if medium.permeability else {medium.inside}
    step = walls.step(bias, inf if rate else decay, sides, rate > 0)
    # A contact must take a small share of the magnetisation, or let a small share through.
    return min(step / max(medium.inside_speed, 1), 0.3 * speed / rate if rate else inf)


class Walk:
    def __init__(
        self,
        readout: Readout,
        target: Target,
        seed: tuple[int, int],
        device: Device,
        progress: Progress,
    ) -> None:
        self.readout, self.target = readout, target
        self.seed, self.device, self.progress = seed, device, progress
        self._launched: tuple[float, Clock, Launcher] | None = None

    def clock(self, step: float) -> Clock:
        readout = self.readout
        if self.target.time_steps:
            return Clock.even(readout.ends.max(), self.target.time_steps)
        used = np.unique(readout.protocol.profile)
        steps = [gradient_steps(readout.protocol.profiles[p], self.target.bias) for p in used]
        until = np.outer(readout.paces, (readout.durations_ms + readout.last_delays_ms)[used])
        longest = np.outer(readout.paces, readout.durations_ms[used] / steps)
        end = readout.ends.max()
        by_walls = min(step**2 / (2 * readout.domain.dimensions), end / FEWEST_STEPS)
        if end / by_walls > MOST_STEPS:
            raise InputError(
                f"{self.progress.label}: this accuracy needs {end / by_walls:.1e} time steps, and "
                f"the limit is {MOST_STEPS:.0e}. Raise standard_error, or check the sizes' units."
            )
        taps = Taps.join([readout.moments, readout.losses()[0]])
        return Clock.fitted(taps, np.append(until, end), np.append(longest, by_walls))

    def _launcher(self, step: float) -> tuple[Clock, Launcher]:
        if self._launched is None or self._launched[0] != step:
            self._launched = None  # frees the device first
            clock = self.clock(step)
            self._launched = step, clock, Launcher(self.readout, clock, self.seed, self.device)
        return self._launched[1:]

    def _tally(self, step: float, first: int, end: int, stage: str = "") -> Tally:
        self.progress.begin(stage, end - first)

        def watch(so_far: Tally) -> None:
            self._refuse_lost(so_far, end)
            self.progress(so_far.walkers)

        return self._launcher(step)[1].tally(first, end, watch)

    def _refuse_lost(self, tally: Tally, walkers: int) -> None:
        if tally.lost > max(MOST_LOST * walkers, 1):
            raise InputError(
                f"{self.progress.label}: {tally.lost:,} of {tally.walkers:,} walkers stalled or "
                "left their compartment. Look for surfaces that coincide or gaps of no width."
            )

    def _statistics(self, tally: Tally) -> tuple[np.ndarray, np.ndarray]:
        return self.readout.statistics(tally.sums, tally.walkers)

    def _needed(self, tally: Tally) -> int:
        # The margin covers rounding the stored error to float32.
        needed = (self._statistics(tally)[1].max() / self.target.standard_error) ** 2 * 1.00001
        return min(ceil(needed), MOST_WALKERS)

    def _to_target(self, step: float, tally: Tally, stage: str = "") -> Tally:
        while not self.target.walkers and (needed := self._needed(tally)) > tally.walkers:
            tally += self._tally(step, tally.walkers, _whole_lanes(1.005 * needed), stage)
        return tally

    def _first(self, step: float, stage: str) -> Tally:
        likely = self.target.likely_walkers(len(self.readout.domain.images)) / self.readout.windows
        return self._tally(step, 0, self.target.walkers or BLOCK * ceil(likely / 32 / BLOCK), stage)

    def _piloted_step(self, order: float, longest: float) -> float:
        """Halve a coarse step until the change in the signal tells how fine the last must be."""

        def signals(step: float) -> tuple[np.ndarray, np.ndarray]:
            stage = "choosing the step, "
            tally = self._to_target(step, self._first(step, stage), stage)
            signal, spread = self._statistics(tally)
            return signal, spread / tally.walkers**0.5

        # Steps that the gradient already keeps shorter would show no change.
        step = min(longest, float(self._lengths(longest).max()))
        coarse, coarse_error = signals(step)
        while True:
            step /= 2
            fine, fine_error = signals(step)
            noise = float(np.hypot(coarse_error, fine_error).max())
            change = max(float(np.abs(coarse - fine).max()), 2 * noise)
            if self.target.walkers and change < 4 * noise:
                change = min(change, 8 * self.target.bias)  # too few walkers to see any more
            # Far from the limit the bias falls more slowly than its order says. So allow more for
            # it, twice as much at half a radius, and do not reach far beyond the steps tried.
            bias = change / (2**order - 1) * (1 + 2 * step / self.readout.domain.walls.radius)
            chosen = step * min((self.target.bias / max(bias, 1e-12)) ** (1 / order), 1)
            if chosen >= step / 3 or (change < 4 * noise and chosen >= step / 6):
                return chosen
            coarse, coarse_error = fine, fine_error

    def _lengths(self, step: float) -> np.ndarray:
        clock = self.clock(step)
        return np.sqrt(2 * self.readout.domain.dimensions * np.diff(clock.edges) / clock.counts)

    def step(self) -> float:
        readout, walls = self.readout, self.readout.domain.walls
        if self.target.time_steps:
            return inf
        step = wall_step(
            walls, readout.medium, readout.scalings, readout.protocol, self.target.bias
        )
        return self._piloted_step(walls.pilot_order, step) if walls.pilot_order else step

    def pilot(self) -> Pilot:
        step = self.step()
        if self.target.walkers:
            return Pilot(step, self.target.walkers, self._tally(step, 0, 0))
        tally = self._first(step, "pilot, ")
        # The largest of many variances from few walkers runs high; `finish` makes up any shortfall.
        goal = self._needed(tally) * (1 - 2 / tally.walkers**0.5)
        return Pilot(step, max(_whole_lanes(goal), tally.walkers), tally)

    def part(self, pilot: Pilot, part: int, parts: int) -> Tally:
        first = pilot.tally.walkers
        blocks = ceil((pilot.goal - first) / BLOCK)
        start, end = (
            min(first + BLOCK * (blocks * k // parts), pilot.goal) for k in (part, part + 1)
        )
        return self._tally(pilot.step, start, end)

    def finish(self, pilot: Pilot, parts: list[Tally]) -> np.ndarray:
        """One record of `result_type` for each scaling."""
        tally = self._to_target(pilot.step, sum(parts, pilot.tally))
        self._refuse_lost(tally, tally.walkers)
        readout = self.readout
        results = np.zeros(len(readout.scalings), result_type(len(readout.protocol)))
        results["signal"], spread = readout.statistics(tally.sums, tally.walkers)
        results["error"] = spread / tally.walkers**0.5
        clock = self._launcher(pilot.step)[0]
        (before, _), (steps, cut) = clock.locate(readout.last_starts), clock.locate(readout.ends)
        results["time_steps"] = steps + (cut > 0) - before
        # To a user, a walker is one pass through the protocol, whatever path it was cut from.
        results["walkers"] = tally.walkers * readout.windows
        results["paths"], results["lost"] = tally.walkers, tally.lost
        return results

    def run(self) -> np.ndarray:
        pilot = self.pilot()
        return self.finish(pilot, [self.part(pilot, 0, 1)])


def _whole_lanes(walkers: float) -> int:
    return 128 * ceil(walkers / 128)
