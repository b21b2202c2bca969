"""What the launcher and the step rule need to know of a geometry."""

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

    def starts(self, rng: np.random.Generator, count: int, inside: bool) -> np.ndarray | None:
        """Uniform points, from the grid's corner; None where the kernel draws its own."""
        return None

    def escaped(self, ends: np.ndarray, inside: bool) -> np.ndarray:
        """Which walkers ended beyond a wall, where the kernel does not check that itself."""
        return np.zeros(len(ends), bool)
