"""What the workflow adds to the solvers' own time, beside the last commit without batches.

With --own, that commit is not run. SPINPRINT_RELEASE may name a Python that already has it.
"""

import subprocess
import sys
from tempfile import TemporaryDirectory

import yaml
from builds import ROOT, build, release_python

EARLIER = "70318c0"
PROTOCOL = {
    "shells_s_mm2": [0, 1000, 2000, 3000],
    "directions": 6,
    "small_delta_ms": 10,
    "big_delta_ms": 30,
}


def leaky_cells(scales, fractions, permeabilities):
    """Each entry has its own ratio of permeability to size, and so its own two walks."""
    cells = {
        "kind": "spheres",
        "shape": 20,
        "scale_um": [round(0.2 + 0.31 * i / scales, 5) for i in range(scales)],
        "fraction": [round(0.3 + 0.25 * i / fractions, 5) for i in range(fractions)],
        "count": 200,
        "permeability_um_ms": [
            round(0.005 * 20 ** (i / permeabilities), 6) for i in range(permeabilities)
        ],
        "diffusivity_um2_ms": 2,
    }
    simulation = {"standard_error": 0.005}
    return {"protocols": {"p": PROTOCOL}, "substrates": {"cells": cells}, "simulation": simulation}


def earlier_default():
    show = ["git", "show", f"{EARLIER}:config/config.yaml"]
    return yaml.safe_load(subprocess.run(show, cwd=ROOT, capture_output=True, check=True).stdout)


# Each has its config, its flags, and the most that it may take: a share of the earlier commit's
# processor time, or else seconds.
CASES = {
    "default": (earlier_default, [], 2 / 3),
    "72": (lambda: leaky_cells(4, 3, 6), [], 0.3),
    "1600": (lambda: leaky_cells(20, 5, 16), ["--dry-run"], 5),
}


def timed(config, flags, python):
    with TemporaryDirectory() as folder:
        return build(config, folder, python, flags=flags)


def main():
    missed = []
    for name in [word for word in sys.argv[1:] if word in CASES] or CASES:
        config, flags, most = CASES[name]
        ours = timed(config(), flags, sys.executable)
        print(f"{name} {' '.join(flags)}: {ours}", flush=True)
        if flags:
            missed += [name] * (ours.wall_s >= most)
        elif "--own" not in sys.argv:
            theirs = timed(config(), flags, release_python(EARLIER))
            print(f"  {EARLIER}: {theirs}; ours is {ours.cpu_s / theirs.cpu_s:.0%}", flush=True)
            missed += [name] * (ours.cpu_s > most * theirs.cpu_s)
    return f"missed: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main())
