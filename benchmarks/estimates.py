"""The estimate that `simulate` and a build give, beside the processor time that the work takes."""

import logging
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import trimesh
from release import cells
from threadpoolctl import threadpool_limits
from timing import TIMING, WATER

from spinprint.plan.tasks import Families, Plan
from spinprint.protocols import read_protocol
from spinprint.solvers.base import START_S
from spinprint.solvers.settings import Simulation
from spinprint.substrates.grid import Grid

PROTOCOL = {"shells_s_mm2": [0, 1000, 3000], "directions": 30} | TIMING
LATTICE = {"radius_um": [0.5, 1, 2, 4], "fraction": 0.6}
ONE = {"radius_um": 2, "fraction": 0.6}


def cases(folder):
    """Each with a standard error that takes a few seconds."""
    mesh, mask, tracing, spheres = (str(folder / n) for n in ("a.ply", "a.npy", "a.swc", "a.csv"))
    trimesh.creation.icosphere(4, 4).export(mesh)
    np.save(mask, ((np.indices((50,) * 3) - 24.5) ** 2).sum(axis=0) < 400)
    arms = 30 * np.r_[np.eye(3), -np.eye(3)]
    rows = [[1, 1, 0, 0, 0, 4, -1]] + [[n, 3, *end, 0.6, 1] for n, end in enumerate(arms, 2)]
    np.savetxt(tracing, rows)
    z = np.arange(0, 40, 0.25)
    np.savetxt(spheres, np.c_[np.sin(z / 3), 0 * z, z, 1 + 0.3 * np.sin(z)], header="x y z r")
    pack = {"shape": 4, "scale_um": 0.25, "fraction": 0.6, "count": 200}
    return {
        "hexagonal": ({"kind": "hexagonal"} | LATTICE, 0.0007),
        "dense": ({"kind": "hexagonal"} | LATTICE | {"fraction": 0.85}, 0.0005),
        "square": ({"kind": "square"} | LATTICE, 0.001),
        "crossing": ({"kind": "crossing", "angle_deg": 60} | LATTICE, 0.0015),
        "permeable": ({"kind": "hexagonal", "permeability_um_ms": 0.02} | ONE, 0.0015),
        "relaxing": ({"kind": "square", "relaxivity_um_ms": 0.005} | ONE, 0.0006),
        "gamma": ({"kind": "gamma"} | pack, 0.001),
        "spheres": ({"kind": "spheres"} | pack | {"shape": 9, "fraction": 0.5}, 0.0007),
        "axon": (
            {"kind": "axon", "radius_um": 1, "beading": 0.3, "beading_wavelength_um": 8},
            0.003,
        ),
        "sphere_list": ({"kind": "sphere_list", "file": spheres}, 0.003),
        "mesh": ({"kind": "mesh", "file": mesh}, 0.001),
        "mesh, both": ({"kind": "mesh", "file": mesh, "compartment": "both", "box_um": 10}, 0.003),
        "mask": ({"kind": "mask", "file": mask, "voxel_um": 0.3}, 0.002),
        "swc": ({"kind": "swc", "file": tracing}, 0.005),
    } | {name: (cell, 0.005) for name, cell in cells()}


def estimated_and_taken(spec, error):
    entries, estimated, taken = Grid(spec | WATER, "").entries(), 0.0, 0.0
    built = entries[0].build(0)
    settings = Simulation(backend="cpu", standard_error=error)
    for task in Plan(Families(entries, settings, 0), read_protocol(PROTOCOL)).tasks:
        morphometry = task.substrate.morphometry(built)
        estimated += task.cost(morphometry).seconds - START_S
        start = process_time()
        task.run(built, morphometry, 1)
        taken += process_time() - start
    return estimated, taken


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(f"{'':14}estimate   taken   ratio")
    with TemporaryDirectory() as folder, threadpool_limits(1):
        for name, case in cases(Path(folder)).items():
            if name in (sys.argv[1:] or [name]):
                estimated, taken = estimated_and_taken(*case)
                print(
                    f"{name:14}{estimated:6.1f} s{taken:6.1f} s{taken / estimated:8.2f}", flush=True
                )
