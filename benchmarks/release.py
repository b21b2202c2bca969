"""Whole builds at equal `standard_error`, by this checkout and by the first release.

Arguments choose among the builds, and --own leaves the release out. Cells need SPINPRINT_DATA.
"""

import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from builds import RELEASE, ROOT, build, release_python
from timing import TIMING, WATER

from spinprint.inputs.yaml import read_yaml

PROTOCOL = {"shells_s_mm2": [0, 1000, 3000], "directions": 30} | TIMING
CROSSINGS = {
    "kind": "crossing",
    "radius_um": [1, 1.5, 2, 2.5, 3],
    "fraction": [0.6, 0.7],
    "angle_deg": [45, 90],
}
CELLS = {
    "microglia": {"kind": "swc", "file": "826_5_3.swc"},
    "neuron": {"kind": "mesh", "file": "neuron-model.stl", "unit_um": 1e6},
}


def config_of(substrate, error):
    return {
        "output": "built",
        "protocols": {"shells": PROTOCOL},
        "substrates": {"tissue": substrate | WATER},
        "simulation": {"standard_error": error, "backend": "cpu"},
    }


def cells():
    for name, cell in CELLS.items():
        data = os.environ.get("SPINPRINT_DATA")
        if path := data and next(Path(data).resolve().rglob(cell["file"]), None):
            yield name, cell | {"file": str(path)}
        else:
            print(f"{name} left out: SPINPRINT_DATA holds no {cell['file']}")


def configs():
    for name, cell in cells():
        yield name, config_of(cell, 0.002)
    yield "crossings", config_of(CROSSINGS, 0.0007)
    yield "default", read_yaml(ROOT / "config" / "config.yaml")


def timed(config, python):
    with TemporaryDirectory() as folder:
        return build(config, folder, python)


if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if word != "--own"]
    for name, config in configs():
        if name not in (chosen or [name]):
            continue
        ours = timed(config, sys.executable)
        print(f"{name}: {ours}", flush=True)
        if "--own" not in sys.argv:
            # The release has no `method: auto`.
            hybrid = config | {"simulation": config["simulation"] | {"method": "hybrid"}}
            theirs = timed(hybrid, release_python())
            share = ours.cpu_s / theirs.cpu_s
            print(f"  {RELEASE}: {theirs}; ours is {share:.0%} of its CPU time", flush=True)
