"""Planning, assembling and reading a dictionary of 100,000 entries × 500 measurements.

    python benchmarks/scale.py

Each step is a process of its own, timed from its start, as it is in a build. The walks and the MCF
jobs in between are run, with few walkers, but not timed. Exits with 1 if a target is missed.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PROTOCOL = {
    "shells_s_mm2": [1000, 2000, 3000, 5000],
    "directions": 125,
    "small_delta_ms": 12.9,
    "big_delta_ms": 21.8,
}
SIZES = (10_000, 100_000)
MOST_PLAN_S, MOST_ASSEMBLY_MB = 30, 1000


def span(start: float, end: float, count: int) -> list[float]:
    return [round(start + (end - start) * i / count, 6) for i in range(count)]


def substrates(entries: int) -> dict[str, tuple[dict, bool]]:
    """Each case, and whether it is built as well as planned. A T2 needs no job of its own."""
    water, t2 = {"diffusivity_um2_ms": 2}, {"t2_intra_ms": span(50, 100, 100)}
    lattice = {"kind": "hexagonal", "fraction": span(0.3, 0.8, entries // 5000)} | water
    pores = {"kind": "cylinder"} | water
    return {
        "lattices × T2": (lattice | {"radius_um": span(2, 7, 50)} | t2, True),
        "pores × T2": (pores | {"radius_um": span(1, 7, entries // 100)} | t2, True),
        "distinct lattices": (lattice | {"radius_um": span(2, 7, 5000)}, False),
        "distinct pores": (pores | {"radius_um": span(1, 7, entries)}, False),
    }


def measured(*words: str) -> tuple[float, float]:
    """Seconds and peak MB of a Python command."""
    with tempfile.TemporaryFile() as said:
        began = time.perf_counter()
        child = subprocess.Popen([sys.executable, *words], stdout=said, stderr=said)
        _, status, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - began, status
        if status:
            said.seek(0)
            sys.exit(said.read().decode())
    return seconds, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def run_jobs() -> None:
    """All that precedes the assembly."""
    from spinprint.inputs.yaml import read_yaml
    from spinprint.jobs.runner import run_batch
    from spinprint.plan.batches import Batches
    from spinprint.plan.config import Config
    from spinprint.plan.graph import Build
    from spinprint.plan.paths import Paths
    from spinprint.workflow import folder

    build = Build(Config.parse(read_yaml("config.json"), ""), Paths(Path("out")), "cpu")
    batches = Batches(build.jobs, list(build.jobs.values()), build.paths, 1)
    folder.prepare(build, batches)
    for batch in batches.to_run():
        if batch.stage in ("mcf", "walk"):
            run_batch(batch, build.paths, 1)


def read_one() -> None:
    import spinprint

    signal = spinprint.open_dictionary("out")["p"].signal
    signal[0].load()
    began = time.perf_counter()
    signal[len(signal) // 2].load()
    Path("read_ms").write_text(str(1e3 * (time.perf_counter() - began)))


def case(substrate: dict, built: bool) -> list[float]:
    config = {
        "output": "out",
        "protocols": {"p": PROTOCOL},
        "substrates": {"s": substrate},
        "simulation": {"walkers": 64, "time_steps": 20, "backend": "cpu"},
    }
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        Path("config.json").write_text(json.dumps(config))
        row = [measured("-m", "spinprint", "build", "config.json", "--dry-run")[0]]
        if built:
            measured(__file__, "run_jobs")
            row += measured("-m", "spinprint.jobs", "out/work/jobs/assemble/dictionary.json")
            measured(__file__, "read_one")
            row.append(float(Path("read_ms").read_text()))
        os.chdir("/")
    return row


def main() -> int:
    print(
        f"{'case':18}{'entries':>9}{'plan s':>12}{'assemble s':>12}{'peak MB':>12}{'entry ms':>12}"
    )
    missed = []
    for name in substrates(SIZES[0]):
        rows = []
        for entries in SIZES:
            rows.append(case(*substrates(entries)[name]))
            print(f"{name:18}{entries:9,}" + "".join(f"{x:12.1f}" for x in rows[-1]), flush=True)
        small, large = rows
        growth = max(b / a for a, b in zip(small[:2], large[:2], strict=True))
        checks = {"planning time": large[0] < MOST_PLAN_S, "growth": growth <= SIZES[1] / SIZES[0]}
        if len(large) > 1:
            checks |= {"memory": large[2] < MOST_ASSEMBLY_MB, "reading": large[3] < 5 * small[3]}
        missed += [f"{name}: {what}" for what, held in checks.items() if not held]
    print("missed: " + "; ".join(missed) if missed else "every target holds")
    return bool(missed)


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sys.exit({"run_jobs": run_jobs, "read_one": read_one, "": main}["".join(sys.argv[1:])]())
