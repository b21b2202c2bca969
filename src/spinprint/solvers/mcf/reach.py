"""What wide pores cost MCF under a protocol, told without solving."""

from functools import lru_cache
from math import inf, sqrt

import numpy as np

from spinprint.protocols import Protocol
from spinprint.solvers.mcf.batches import FEW, Batch, shared_batches
from spinprint.solvers.mcf.pores import SPAN
from spinprint.solvers.mcf.truncation import Pore, Solver, TooWide
from spinprint.substrates.base import Parameters

# Pores below both of these need few modes.
SAFE_QR, SAFE_DIFFUSION_LENGTHS = 30.0, 150.0
# A pack is not built yet. Its widest radius is taken as so many mean radii.
WIDEST = 3.0


@lru_cache(8)
def _extremes(protocol: Protocol) -> tuple[float, float]:
    """Bounds on the largest q, and on the shortest time."""
    peaks = np.array([np.abs(profile.q).max() for profile in protocol.profiles])
    q_rad_um = np.linalg.norm(protocol.q_rad_um, axis=2) * peaks[protocol.profile]
    return float(q_rad_um.sum(axis=1).max()), float(protocol.duration_ms.min())


def _seconds(pore: Pore, batch: Batch) -> float:
    """Fitted to solves on one core, from degree 25 to 100."""
    try:
        degree = Solver(pore, batch, np.zeros(1)).degree
    except TooWide:
        return inf
    if pore.dimension == 1:
        return 0.0
    histories, pieces, axes = batch.steps_rad_um.shape
    if batch.scales is not None:
        histories = 2 * FEW
    harmonics = 1 if axes == 1 else 2 if pore.dimension == 2 else degree / 2 * (axes - 1)
    scale_s = 1.3 if pore.dimension == 2 else 0.5  # a disk's truncation settles later
    return scale_s * (degree / 100) ** 3.5 * sqrt(pieces) * (1 + histories / 8) * harmonics


def wide_solves(pore: Parameters, mean_radius_um: float | None, protocol: Protocol) -> list[float]:
    """The seconds of each solve with many modes, for what `Substrate.pore` describes."""
    diffusivity = pore["diffusivity_um2_ms"]
    sides = pore.get("size_um") or (0, 0, pore.get("length_um", 0))
    walls = [(1, side / 2, axis, axis + 1) for axis, side in enumerate(sides) if side]
    if radius_um := pore.get("radius_um") or WIDEST * (mean_radius_um or 0):
        dimension = 3 if pore["kind"] in ("sphere", "spheres") else 2
        walls.append((dimension, radius_um, 0, 3 if pore["kind"] == "crossing" else dimension))
    (q_rad_um, time_ms), seconds = _extremes(protocol), []
    for dimension, radius_um, first_axis, end_axis in walls:
        safe_um = SAFE_DIFFUSION_LENGTHS * sqrt(diffusivity * time_ms)
        if q_rad_um * radius_um < SAFE_QR and radius_um < safe_um:
            continue
        if dimension == 1:
            radius_um = min(radius_um, SPAN * sqrt(2 * diffusivity * protocol.end_ms.max()) / 2)
        one = Pore(dimension, radius_um, diffusivity, 0.0)
        seconds += [
            _seconds(one, batch) for batch in shared_batches(protocol, first_axis, end_axis)
        ]
    return seconds
