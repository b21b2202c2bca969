"""What the launcher and the step rule need to know of a geometry."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spinprint.solvers.walk.steps import Walls


@dataclass
class Domain:
    kernel: str  # its name in kernel/geometries.h
    dimensions: int
    walls: Walls
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # by their field of Job
    size: tuple[float, ...] = (0, 0, 0)
    cells: tuple[int, ...] = (0, 0, 0)
    shape: tuple[float, ...] = (0, 0, 0, 0)
    slack: float = 1e-3
    # Turns and mirrors that leave the geometry as it is. Each makes a walker one more sample.
    images: np.ndarray = field(default_factory=lambda: np.eye(3)[None])
    # Whether the kernel for plain walls can hold walkers inside; the active one always can.
    holds_inside: bool = False
    # False beside mirrors: walkers start in the tissue itself, and later spread into its images.
    stationary: bool = True

    def starts(self, rng: np.random.Generator, count: int, inside: bool) -> np.ndarray | None:
        """Uniform points, from the grid's corner; None where the kernel draws its own.

        One more column, if there is one, gives each walker's tag.
        """
        return None

    def spread(self) -> float:
        """A bound on the standard deviation of the inside's points along any axis."""
        points = self.starts(np.random.default_rng(0), 4096, True)
        assert points is not None
        return 1.1 * float(np.linalg.eigvalsh(np.cov(points[:, :3].T))[-1]) ** 0.5

    def escaped(self, ends: np.ndarray, inside: bool) -> np.ndarray:
        """Which walkers ended beyond a wall, where the kernel does not check that itself."""
        return np.zeros(len(ends), bool)


def accepted(propose: Callable[[int], np.ndarray], count: int) -> np.ndarray:
    """So many rows, from a function that gives those that it accepts of so many tries."""
    found, tried, got = [], 0, 0
    while got < count:
        tries = int(min(1.1 * (count - got) * (tried + 1) / (got + 1) + 16, 2**20))
        found.append(propose(tries))
        tried, got = tried + tries, got + len(found[-1])
    return np.concatenate(found)[:count]
