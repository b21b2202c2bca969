"""The step rule: the longest step whose bias in a compartment's signal stays within a budget.

The constants are fits to walks at several steps, rounded up; `spinprint validate steps` repeats
that measurement.
"""

from dataclasses import dataclass
from math import inf, pi, sqrt

import numpy as np

from spinprint.protocols import Profile

# Between cylinders, the signal is too high by up to THROAT ℓ²/(r gap).
THROAT = 0.023
# Elsewhere it errs by up to these times (ℓ/r)²: in a pore, and among spheres per f/(1 − f)^1.5.
PORE = 0.125
SPHERES = 0.045
# Walls that leak or relax add up to this times (ℓ/r)².
ACTIVE = 0.03
# No step is longer than this many radii: beyond it the bias is no longer of second order.
LONGEST = 0.5
FEWEST_STEPS = 32


@dataclass(frozen=True)
class Throats:
    """The gaps between neighbouring cylinders, and the harmonic mean of the radii about each."""

    radius: np.ndarray
    gap: np.ndarray

    def bias(self, step: float, most_decay: float) -> float:
        """A throat conducts as √(gap/r), and a step of ℓ loses a share of that which grows as
        ℓ²/(r gap) until all is lost. A signal falls by at most 1/e per unit of ln D, and by less
        if bD is too small to get there: so cylinders that touch ask for no endless refinement."""
        gap = self.gap + 1e-9 * self.radius
        conductance = np.sqrt(gap / self.radius)
        excess = np.e * THROAT * step**2 / (self.radius * gap)
        lost = float(np.mean(conductance * excess / np.hypot(1, excess)))
        return lost * min(1 / (np.e * float(conductance.mean())), 4 * most_decay)


@dataclass(frozen=True)
class Walls:
    """What the step rule knows of a geometry, in its own unit of length."""

    radius: float = inf  # of the typical wall
    fraction: float = 0.0
    closed: bool = False
    throats: Throats | None = None
    # Set where no formula is known and a pilot must choose: the power of ℓ in the bias.
    pilot_order: float | None = None

    @classmethod
    def regular(cls, radius: float, fraction: float, spacing: float) -> "Walls":
        return cls(
            radius, fraction, throats=Throats(np.array([radius]), np.array([spacing - 2 * radius]))
        )

    def bias(self, step: float, most_decay: float, sides: set[bool], active: bool) -> float:
        """For walkers that reach these sides of the walls; True is inside."""
        relative = (step / self.radius) ** 2
        inner = PORE * relative if self.closed or True in sides else 0.0
        if self.closed or False not in sides:
            outer = 0.0
        elif self.throats is not None:
            outer = self.throats.bias(step, most_decay)
        else:
            outer = SPHERES * relative * self.fraction / (1 - self.fraction) ** 1.5
        return max(inner, outer) + active * ACTIVE * relative

    def step(self, budget: float, most_decay: float, sides: set[bool], active: bool) -> float:
        """`most_decay` is the largest bD that the walk serves."""
        if self.radius == inf:
            return inf
        if self.pilot_order:
            return self.radius  # where the pilot starts
        low, high = 1e-6 * self.radius, LONGEST * self.radius
        for _ in range(20):
            middle = sqrt(low * high)
            if self.bias(middle, most_decay, sides, active) <= budget:
                low = middle
            else:
                high = middle
        return low


def likely_walls(surface_to_volume: float, fraction: float) -> Walls:
    """A lattice as dense and as fine as a geometry that is not at hand, for estimates of time."""
    if not surface_to_volume:
        return Walls()
    radius = 2 / surface_to_volume
    if not 0 < fraction < 1:
        return Walls(radius, closed=True)
    return Walls.regular(radius, fraction, 2 * radius * sqrt(pi / sqrt(12) / min(fraction, 0.9)))


def gradient_steps(profile: Profile, budget: float) -> float:
    """Steps over one profile for a sum of fixed-length steps to pass for a Gaussian.

    In open space N steps leave the signal E too low by at most E (bD)² k/3N, where k = T∫q⁴/(∫q²)²,
    and E (bD)² never passes 4/e².
    """
    a, b, span = profile.q[:-1], profile.q[1:], np.diff(profile.times_ms)
    second = span @ (a * a + a * b + b * b) / 3
    fourth = span @ (a**4 + a**3 * b + (a * b) ** 2 + a * b**3 + b**4) / 5
    kurtosis = profile.duration_ms * fourth / second**2 if second else 0.0
    return max(4 / np.e**2 / 3 * float(kurtosis) / budget, FEWEST_STEPS)
