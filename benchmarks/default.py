"""The default build on two cores, and how much of its time the workflow itself takes."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from spinprint.inputs.yaml import read_yaml


def build_seconds(config, folder):
    Path(folder, "config.yaml").write_text(json.dumps(config))
    command = [sys.executable, "-m", "spinprint", "build", "config.yaml", "--cores", "2"]
    start = perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return perf_counter() - start


if __name__ == "__main__":
    default = read_yaml(Path(__file__).parents[1] / "config" / "config.yaml")
    # The same jobs, store and report, with next to no walking.
    idle = default | {"output": "idle", "simulation": {"walkers": 4, "standard_error": 0.5}}
    with tempfile.TemporaryDirectory() as scratch:
        whole, again, overhead = (build_seconds(c, scratch) for c in (default, default, idle))
    print(f"the default build: {whole:.1f} s; again, with nothing to do: {again:.1f} s")
    print(f"all but the walking: {overhead:.1f} s, {overhead / whole:.0%} of it")
