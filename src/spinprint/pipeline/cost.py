"""Rough time and memory of each task, from the size of its work. No result depends on them."""

from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.pipeline.tasks import Exact, Walked
from spinprint.solvers.walk.accuracy import wall_step
from spinprint.solvers.walk.steps import gradient_steps, likely_walls
from spinprint.substrates.base import Morphometry

# On one core with AVX2, in two dimensions; three take twice as long. A cell's rate allows for its
# pilot, and a mask's for its much finer steps.
STEPS_S = {"voxels": 2e7, "extent_um": 5e7, "elements": 1.6e8, "regular": 3.5e8}
COSINES_S = 3e9
WINDOWS_GAIN = {1: 3.0, 3: 1.7}  # by the number of images
START_S = 0.4
BASE_MB = 400
# A walk is split into jobs of about this much work, but no more than MOST_PARTS.
PART_S = 1800.0
MOST_PARTS = 256
MOST_CORE_YEARS = 100
# On a cluster, shorter jobs are grouped: each would wait longer in the queue than it runs.
SMALL_S = 60.0


@dataclass(frozen=True)
class Cost:
    seconds: float  # on one core
    memory_mb: int

    @property
    def parts(self) -> int:
        return min(ceil(self.seconds / PART_S), MOST_PARTS)

    def share(self, fraction: float) -> "Cost":
        return replace(self, seconds=START_S + self.seconds * fraction)


def geometry_cost(morphometry: Morphometry, file: str | None) -> Cost:
    elements, file_mb = (
        morphometry.get("elements", 0),
        Path(file).stat().st_size / 1e6 if file else 0,
    )
    memory = BASE_MB + 4e-3 * elements + min(10 * file_mb, 16000)
    return Cost(START_S + 2e-5 * elements + 0.1 * file_mb, ceil(memory))


def dictionary_cost(entries: int, measurements: int) -> Cost:
    """Of writing it, or of reporting on it."""
    return Cost(2 + entries * (1e-4 + 2e-7 * measurements), ceil(2 * BASE_MB + 3e-3 * entries))


def fit_cost(entries: int, measurements: int, dwi: str) -> Cost:
    voxels = Path(dwi).stat().st_size / measurements
    return Cost(3 + voxels * 2e-3 * (entries / 800) ** 2, ceil(5 * BASE_MB + 2e-2 * entries))


def exact_cost(task: Exact, morphometry: Morphometry) -> Cost:
    protocol = task.protocol
    pieces = sum(len(profile.q) for profile in protocol.profiles)
    turning = len(protocol) if protocol.profile.shape[1] > 1 else 1
    solves = len(task.pores) * (30 if "elements" in morphometry else 1)
    return Cost(START_S + solves * (4e-3 + 1e-4 * pieces * turning**0.5), 2 * BASE_MB)


def walk_cost(task: Walked, morphometry: Morphometry) -> Cost:
    protocol, medium, target = task.protocol, task.need.medium, task.target(morphometry)
    substrate, groups = task.substrate, task.groups()
    dimensions = 2 if substrate.symmetry == "axial" else 3
    steps = float(target.time_steps or 0) * len(groups)
    if not steps:
        ratio = morphometry.get("surface_to_volume_per_um", 0) * substrate.length_unit(
            medium.inside
        )
        walls = likely_walls(
            ratio, morphometry.get("fraction", 0) * (substrate.permeable or not medium.inside)
        )
        step = wall_step(walls, medium, task.scalings, protocol, target.bias)
        time = max(scaling.pace for scaling in task.scalings) * protocol.end_ms.max()
        paces = np.log2(task.scalings[0].pace / task.scalings[-1].pace) + 1
        steps = 2 * dimensions * time / step**2 + paces / 2 * gradient_steps(
            protocol.profiles[0], target.bias
        )
    kind = next((key for key in STEPS_S if key in morphometry), "regular")
    images = 3 if kind == "regular" and dimensions == 2 else 1
    signals = len(task.scalings) * len(protocol)
    walking = steps / STEPS_S[kind] * (dimensions - 1)
    if substrate.permeable or task.scalings[0].lossy:
        walking *= 2
    elif target.repeats(images):
        walking /= WINDOWS_GAIN[images]
    each = walking + signals * images / COSINES_S
    index_mb = 1.5e-3 * morphometry.get("elements", 0) + 1.3e-6 * morphometry.get("voxels", 0)
    memory = BASE_MB + 3e-4 * signals + index_mb + (600 if kind != "regular" else 0)
    return Cost(START_S + 5e-3 * len(groups) + each * target.likely_walkers(images), ceil(memory))


def refuse_endless(task: Walked, morphometry: Morphometry) -> None:
    years = walk_cost(task, morphometry).seconds / 3.15e7
    if years > MOST_CORE_YEARS:
        raise InputError(
            f"{task.label}: this walk would take about {years:,.0f} core-years, and the limit is "
            f"{MOST_CORE_YEARS}. Raise standard_error, or check the sizes' units."
        )
