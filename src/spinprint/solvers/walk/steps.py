"""The step rule: the longest step whose bias in a compartment's signal stays within a budget.

The constants are fits to walks at several steps, rounded up; `spinprint validate steps` repeats
that measurement.
"""

from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from spinprint.protocols import Profile
from spinprint.solvers.walk.schedule import BRIEF

# Between cylinders, the signal is too high by up to THROAT ℓ³/(r² gap) + SLIT ℓ⁴/(r gap)².
THROAT, SLIT = 0.018, 0.0012
# Elsewhere it errs by up to these times (ℓ/r)³: in a pore, and among spheres per f/(1 − f)^1.5.
PORE = 0.07
SPHERES = 0.025
# Walls that leak or relax add up to this times (ℓ/r)².
ACTIVE = 0.06
# No step is longer than this many radii, where a formula chooses it and where a pilot does.
LONGEST, LONGEST_PILOTED = 0.5, 4.0
FEWEST_STEPS = 32
# An edge with water over an angle α about it leaves a bias in ℓ^(2π/α). This is for 300°, as at
# a neck between beads. An edge that is rounded within a step's length counts as sharp.
CREASED = 1.2
# kernel/step.h's longer step, over the root mean square.
STRETCH = 1.239


@dataclass(frozen=True)
class Throats:
    """The gaps between neighbouring cylinders, and the harmonic mean of the radii about each."""

    radius: np.ndarray
    gap: np.ndarray

    def bias(self, step: float, most_decay: float) -> float:
        """A throat conducts as √(gap/r), and a step of ℓ loses a share of that which grows with
        ℓ²/(r gap) until all is lost. A signal falls by at most 1/e per unit of ln D, and by less
        if bD is too small to get there: so cylinders that touch ask for no endless refinement."""
        gap = self.gap + 1e-9 * self.radius
        conductance = np.sqrt(gap / self.radius)
        coarseness = step**2 / (self.radius * gap)
        excess = np.e * coarseness * (THROAT * step / self.radius + SLIT * coarseness)
        lost = float(np.mean(conductance * excess / np.hypot(1, excess)))
        return lost * min(1 / (np.e * float(conductance.mean())), 4 * most_decay)


@dataclass(frozen=True)
class Walls:
    """What the step rule knows of a geometry, in its own unit of length."""

    radius: float = inf  # of the typical wall
    fraction: float = 0.0
    closed: bool = False
    throats: Throats | None = None
    # Set where no formula is known and a pilot must choose: the least power of ℓ in the bias.
    pilot_order: float | None = None
    voxel: float = inf  # the side of a staircase's steps

    @classmethod
    def regular(cls, radius: float, fraction: float, spacing: float) -> "Walls":
        return cls(
            radius, fraction, throats=Throats(np.array([radius]), np.array([spacing - 2 * radius]))
        )

    def bias(self, step: float, most_decay: float, sides: set[bool], active: bool) -> float:
        """For walkers that reach these sides of the walls; True is inside."""
        relative = step / self.radius
        inner = PORE * relative**3 if self.closed or True in sides else 0.0
        if self.closed or False not in sides:
            outer = 0.0
        elif self.throats is not None:
            outer = self.throats.bias(step, most_decay)
        else:
            outer = SPHERES * relative**3 * self.fraction / (1 - self.fraction) ** 1.5
        return max(inner, outer) + active * ACTIVE * relative**2

    def step(self, budget: float, most_decay: float, sides: set[bool], active: bool) -> float:
        """`most_decay` is the largest bD that the walk serves."""
        if self.radius == inf:
            return inf
        if self.pilot_order:
            return LONGEST_PILOTED * self.radius
        low, high = 1e-6 * self.radius, LONGEST * self.radius
        for _ in range(20):
            middle = sqrt(low * high)
            if self.bias(middle, most_decay, sides, active) <= budget:
                low = middle
            else:
                high = middle
        return low


def gradient_steps(profile: Profile, budget: float) -> float:
    """Steps over one profile for a walk in open space to err by under half of `budget`.

    A path is straight within a step, so it feels only q's mean there, and b falls short by q's
    variance within steps; a signal rises by at most 1/e of that share. And N steps are not quite
    Gaussian, by k (0.15/N² + 0.005/N) where k = T∫q⁴/(∫q²)². The last term is from uneven steps.
    """
    a, b, span = profile.q[:-1], profile.q[1:], np.diff(profile.times_ms)
    second, duration = span @ (a * a + a * b + b * b) / 3, profile.duration_ms
    if not second:
        return FEWEST_STEPS
    fourth = span @ (a**4 + a**3 * b + (a * b) ** 2 + a * b**3 + b**4) / 5
    kurtosis, each = duration * fourth / second**2, budget / 4
    ramps = span > BRIEF * duration  # steps end on the jumps
    rise, shortfall = np.abs(b - a)[ramps], np.e * each * second
    gentle = duration * sqrt(rise**2 @ (1 / span[ramps]) / 12 / shortfall)
    steep = duration * rise.sum() * np.ptp(profile.q) / 4 / shortfall
    gaussian = sqrt(0.15 * kurtosis / each) + 0.005 * kurtosis / each
    return float(max(min(gentle, steep), gaussian, FEWEST_STEPS))
