"""A dictionary of random packs beside the first release, and how the solver grows with the count.

With --alone, the release is not run.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from builds import build, release_python
from timing import TIMING

SHELLS = {"shells_s_mm2": [0, 1000, 3000], "directions": 30} | TIMING
PACKS = {
    "kind": "gamma",
    "shape": 4,
    "scale_um": [radius / 4 for radius in (0.4, 0.6, 1, 1.5, 2, 3)],
    "fraction": [0.5, 0.6, 0.7],
    "count": 200,
    "diffusivity_um2_ms": [1.5, 2],
}
CONFIG = {"output": "out", "protocols": {"shells": SHELLS}}
MOST_MB = 1000


def beside_release(config, folder, standard_error):
    """This checkout's share of the processor time that the release takes at 0.001."""
    simulation = {"method": "auto", "standard_error": standard_error}
    ours = build(config | {"simulation": simulation}, folder)
    print(f"auto at {standard_error:g}: {ours}", flush=True)
    if "--alone" in sys.argv:
        return 0
    old = config | {"output": "release", "simulation": {"standard_error": 0.001}}
    release = build(old, folder, release_python())
    print(f"the release at 0.001: {release}; {release.cpu_s / ours.cpu_s:.1f} times the CPU")
    return ours.cpu_s / release.cpu_s


def one_pack(count, folder):
    """Seconds and megabytes of the solver's job."""
    pack = PACKS | {"scale_um": [0.1, 0.25], "fraction": 0.7, "count": count}
    config = CONFIG | {"output": f"{count}", "substrates": {"pack": pack}}
    took = build(config | {"simulation": {"method": "pde"}}, folder)
    (result,) = Path(folder, f"{count}", "work", "pde").glob("*.npy")
    seconds = np.load(result)["seconds"].sum()
    print(f"{count:5} cylinders: {seconds:.1f} s of CPU, {took.largest_job_mb:.0f} MB", flush=True)
    return seconds, took.largest_job_mb


def main():
    with tempfile.TemporaryDirectory() as folder:
        share = beside_release(CONFIG | {"substrates": {"packs": PACKS}}, folder, 0.001)
        (few_s, _), _, (many_s, megabytes) = (one_pack(n, folder) for n in (100, 300, 1000))
    print(f"time grows as the count to the power {np.log10(many_s / few_s):.2f}")
    return share > 1 / 12 or many_s > 20 * few_s or megabytes > MOST_MB


if __name__ == "__main__":
    sys.exit(int(main()))
