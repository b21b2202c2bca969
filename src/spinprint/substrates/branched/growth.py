"""Grow a cell's tracing from its numbers.

Every random number belongs to one cell, process and fork, whatever the other parameters are. So a
longer segment, another process or a further bifurcation changes a cell without drawing it anew, and
the signal varies smoothly along a grid.
"""

from dataclasses import dataclass
from math import log1p, radians, sqrt
from statistics import NormalDist

import numpy as np

from spinprint.substrates.cells.swc import Tracing

# Each process takes the one of so many random directions that is farthest from the earlier ones.
CANDIDATES = 8
POINTS_PER_WAVE = 12
_DIRECTIONS, _RADII, _FIRST_LEVEL = range(3)


@dataclass(frozen=True)
class Shape:
    """See docs/branched.md."""

    soma_radius_um: float
    processes: int
    radius_um: float
    bifurcations: int
    segment_length_um: float
    soma_spread: float = 0.0
    radius_spread: float = 0.0
    length_spread: float = 0.0
    branching_angle_deg: float = 60.0
    taper: float = 1.0
    undulation_um: float = 0.0
    undulation_wavelength_um: float = 1.0


def _log_normal(normal: np.ndarray | float, spread: float) -> np.ndarray:
    """Factors with a mean of 1 and this standard deviation."""
    variance = log1p(spread**2)
    return np.exp(sqrt(variance) * np.asarray(normal) - variance / 2)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(np.sum(vectors**2, axis=-1, keepdims=True))


def _across(headings: np.ndarray, random: np.ndarray) -> np.ndarray:
    """Unit vectors at right angles to the headings."""
    return _unit(random - headings * np.sum(random * headings, axis=-1, keepdims=True))


def _first_headings(count: int, rng: np.random.Generator) -> np.ndarray:
    candidates = _unit(rng.normal(size=(count, CANDIDATES, 3)))
    headings = candidates[:, 0].copy()
    for k in range(1, count):
        headings[k] = candidates[k, (candidates[k] @ headings[:k].T).max(axis=1).argmin()]
    return headings


def grow(shape: Shape, seed: tuple[int, ...], cell: int, count: int) -> Tracing:
    """The cell of this number among `count`. Their somas take evenly spaced quantiles."""

    def stream(purpose: int) -> np.random.Generator:
        return np.random.default_rng([*seed, cell, purpose])

    quantile = NormalDist().inv_cdf((cell + 0.5) / count)
    soma_um = shape.soma_radius_um * float(_log_normal(quantile, shape.soma_spread))
    headings = _first_headings(shape.processes, stream(_DIRECTIONS))
    radii = shape.radius_um * _log_normal(
        stream(_RADII).normal(size=shape.processes), shape.radius_spread
    )
    # Point 0 is the soma. Without one it is where the processes meet.
    starts = soma_um * headings
    points, sizes = [np.zeros((1, 3)), starts], [np.array([soma_um or radii.max()]), radii]
    parents, forks = [np.array([-1]), np.zeros(len(starts), int)], 1 + np.arange(len(starts))
    half_angle = radians(shape.branching_angle_deg) / 2

    for level in range(shape.bifurcations + 1):
        # A row for each segment, in the order of the processes.
        random = stream(_FIRST_LEVEL + level).normal(size=(len(starts), 9))
        lengths = shape.segment_length_um * _log_normal(random[:, 0], shape.length_spread)
        segment, along = _points_along(shape, lengths)
        placed = starts[segment] + (along * lengths[segment])[:, None] * headings[segment]
        if shape.undulation_um:
            waves = lengths / shape.undulation_wavelength_um
            sway = _sway(along, waves[segment], np.arctan2(*random[segment, 1:3].T))
            sideways = _across(headings, random[:, 3:6])
            placed += shape.undulation_um * sway[:, None] * sideways[segment]
        rows, tips = sum(map(len, points)) + np.arange(len(segment)), along == 1
        points.append(placed)
        sizes.append(radii[segment] * (1 + (shape.taper - 1) * along))
        parents.append(np.where(np.diff(segment, prepend=-1), forks[segment], rows - 1))

        turn = np.sin(half_angle) * _across(headings, random[:, 6:9])
        headings = np.cos(half_angle) * headings[:, None] + np.stack([turn, -turn], axis=1)
        headings = headings.reshape(-1, 3)
        starts, forks, radii = (a[tips].repeat(2, axis=0) for a in (placed, rows, sizes[-1]))

    joined = np.concatenate(parents)
    is_soma = (joined < 0) & (soma_um > 0)
    return Tracing(np.concatenate(points), np.concatenate(sizes), joined, is_soma)


def _points_along(shape: Shape, lengths_um: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's segment, and its share of the way along it. A straight one has only its end."""
    counts = np.ones(len(lengths_um), int)
    if shape.undulation_um:
        waves = np.maximum(lengths_um / shape.undulation_wavelength_um, 0.5)
        counts = np.ceil(POINTS_PER_WAVE * waves).astype(int)
    segment = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(segment)) - (np.cumsum(counts) - counts)[segment]
    return segment, (number + 1) / counts[segment]


def _sway(along: np.ndarray, waves: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """A sine, less the straight line between its values at the segment's ends."""
    first, last = np.sin(phase), np.sin(phase + 2 * np.pi * waves)
    return np.sin(phase + 2 * np.pi * waves * along) - first - along * (last - first)
