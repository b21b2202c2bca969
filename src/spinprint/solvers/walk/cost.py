"""A walk's rough time and memory, from the size of its work."""

from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.solvers.base import BASE_MB, START_S, Cost
from spinprint.solvers.walk.accuracy import wall_step
from spinprint.solvers.walk.steps import gradient_steps, likely_walls
from spinprint.substrates.base import Morphometry

if TYPE_CHECKING:
    from spinprint.solvers.walk.task import MonteCarlo

# On one core with AVX2, in two dimensions; three take twice as long. A cell's rate allows for its
# pilot, and a mask's for its much finer steps.
STEPS_S = {"voxels": 2e7, "extent_um": 5e7, "spheres": 4e7, "elements": 1.6e8, "regular": 3.5e8}
COSINES_S = 3e9
WINDOWS_GAIN = {1: 3.0, 3: 1.7}  # by the number of images
MOST_CORE_YEARS = 100


def walk_cost(task: "MonteCarlo", morphometry: Morphometry) -> Cost:
    protocol, medium, target = task.protocol, task.conditions.medium, task.target(morphometry)
    substrate, groups = task.substrate, task.groups()
    dimensions = 2 if substrate.prism else 3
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
    index_mb += 6e-4 * morphometry.get("spheres", 0)
    if morphometry.get("labelled") or getattr(substrate, "boundary", None) == "wall":
        index_mb += 7e-6 * morphometry.get("voxels", 0)
    memory = BASE_MB + 3e-4 * signals + index_mb + (600 if kind != "regular" else 0)
    seconds = START_S + 5e-3 * len(groups) + each * target.likely_walkers(images)
    if (years := seconds / 3.15e7) > MOST_CORE_YEARS:
        raise InputError(
            f"{task.label}: this walk would take about {years:,.0f} core-years, and the limit is "
            f"{MOST_CORE_YEARS}. Raise standard_error, or check the sizes' units."
        )
    return Cost(seconds, ceil(memory))
