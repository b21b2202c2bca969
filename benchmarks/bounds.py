"""Whether the solver's stated error bounds its true one, on seeded random cases.

Each case is solved at 0.001, 0.0001 and 0.00002, as far as its time allows. The last stands for the
truth, and walkers check it where that takes seconds. The arguments are the first seed and the one
after the last (0 and 40).
"""

import logging
import signal
import sys
import tempfile
from pathlib import Path
from time import process_time

import numpy as np

import spinprint
from spinprint.inputs.errors import InputError
from spinprint.plan.tasks import Families, Plan
from spinprint.protocols import read_protocol
from spinprint.solvers.settings import Simulation
from spinprint.substrates.kinds import substrate_of

BOUNDS, WALKERS = (1e-3, 1e-4, 2e-5), 0.002
MOST_ERRORS = 4.5
LONGEST_SOLVES_S, LONGEST_WALK_S = 25, 6


def nearly_touching(rng, radius, folder):
    """Four cylinders, each grown until a gap of 1e-2 to 1e-8 of its radius is left."""
    centres = (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) + rng.uniform(0.2, 0.8, (4, 2))) * 2
    apart = np.linalg.norm((centres[:, None] - centres + 2) % 4 - 2, axis=2) + 9 * np.eye(4)
    radii = apart.min(axis=1) / 2
    for at in range(4):
        radii[at] = (apart[at] - radii).min() * (1 - 10 ** rng.uniform(-8, -2))
    path = Path(folder, f"{rng.integers(2**60)}.csv")
    rows = np.column_stack([centres, radii]) * radius
    np.savetxt(path, rows, delimiter=",", header="x_um,y_um,radius_um", comments="")
    return {"file": str(path), "box_um": 4 * radius}


def case(seed, folder):
    rng = np.random.default_rng(seed)
    kind = ("hexagonal", "gamma", "square", "cylinder_list")[seed % 4]
    diffusivity, radius = rng.uniform(0.5, 3), 0.5 * 16 ** rng.uniform()
    density = 1 - 0.8 * rng.uniform() ** 3
    if kind == "cylinder_list":
        spec = nearly_touching(rng, radius, folder)
    elif kind == "gamma":
        spec = {"shape": 4, "scale_um": radius / 4, "count": 8, "fraction": 0.78 * density}
    else:
        spec = {"radius_um": radius, "fraction": density * (0.785 if kind == "square" else 0.906)}
    if rng.uniform() < 0.3:
        spec["permeability_um_ms"] = 10 ** rng.uniform(-3, -1)
        spec["intra_diffusivity_um2_ms"] = diffusivity * rng.choice([0.5, 1])
    if rng.uniform() < 0.3:
        spec["relaxivity_um_ms"] = 10 ** rng.uniform(-3, -1.7)
    big = rng.uniform(10, 60)
    small = big * rng.choice([0, 0.1, 0.6])
    time = big - small / 3
    # Exchange between two diffusivities needs a table in two b-values, which takes minutes at 100.
    most = 100 if spec.get("intra_diffusivity_um2_ms", diffusivity) == diffusivity else 15
    b = min(most ** rng.uniform() ** 0.5 / diffusivity, (10 / radius) ** 2 * time)
    protocol = {"shells_s_mm2": [b * 100, b * 1000], "directions": 5}
    protocol |= {"small_delta_ms": small, "big_delta_ms": big}
    label = f"{kind:13} q·r {(b / time) ** 0.5 * radius:4.1f}  bD {b * diffusivity:3.0f}"
    return spec | {"kind": kind, "diffusivity_um2_ms": diffusivity}, protocol, label


def walk_seconds(substrate, protocol):
    entry = substrate_of(substrate)
    families = Families([entry], Simulation(standard_error=WALKERS, backend="cpu"), 0)
    tasks = Plan(families, read_protocol(protocol)).tasks
    return sum(task.cost(entry.morphometry(entry.build(0))).seconds for task in tasks)


def give_up(*_):
    raise TimeoutError("out of time")


def solves(substrate, protocol):
    runs = []
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, LONGEST_SOLVES_S)
    try:
        for bound in BOUNDS:
            runs.append(spinprint.simulate(substrate, protocol, method="pde", standard_error=bound))
    except (InputError, TimeoutError) as reason:
        print(f"    stopped at {bound:g}: {reason}")
    signal.setitimer(signal.ITIMER_PROF, 0)
    return runs


def compare(substrate, protocol):
    """The largest true error over the stated one, and the walkers' distance in standard errors."""
    ratio = distance = np.nan
    if not (runs := solves(substrate, protocol)):
        return ratio, distance
    truth = runs.pop()
    for run in runs:
        stated = run.standard_error + truth.standard_error + 1e-7
        ratio = np.fmax(ratio, float((abs(run.signal - truth.signal) / stated).max()))
    if walk_seconds(substrate, protocol) <= LONGEST_WALK_S:
        walked = spinprint.simulate(substrate, protocol, standard_error=WALKERS, threads=1)
        beyond = (abs(walked.signal - truth.signal) - WALKERS / 2).clip(min=0)
        distance = float((beyond / (walked.standard_error + 1e-9)).max())
    return ratio, distance


def main(first=0, end=40):
    logging.getLogger("spinprint").setLevel(logging.ERROR)
    found = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, end):
            (substrate, protocol, label), began = case(seed, folder), process_time()
            found.append(compare(substrate, protocol))
            verdict = "{:.2f} of the stated error; walkers {:.1f} off".format(*found[-1])
            print(f"{seed:3} {label}  {process_time() - began:5.1f} s  {verdict}", flush=True)
    (ratio, distance), (compared, walked) = np.nanmax(found, axis=0), np.isfinite(found).sum(axis=0)
    print(f"{compared} of {end - first} compared, at worst at {ratio:.2f} of the stated error")
    print(f"{walked} walked, at worst {distance:.1f} standard errors off")
    return not (ratio <= 1 and distance <= MOST_ERRORS)


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
