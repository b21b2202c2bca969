"""Whole builds through Snakemake, by this checkout and by the first release, timed alike.

The release is installed from this repository's history into build/, once. SPINPRINT_RELEASE may
name the Python of an environment that already has it.
"""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "969cd9a"


@dataclass(frozen=True)
class Took:
    wall_s: float
    cpu_s: float
    largest_job_mb: float

    def __str__(self):
        return f"{self.wall_s:.1f} s, {self.cpu_s:.1f} s of CPU, {self.largest_job_mb:.0f} MB"


def release_python(commit=RELEASE):
    if given := os.environ.get("SPINPRINT_RELEASE"):
        return given
    folder = ROOT / "build" / f"release-{commit}"
    python = folder / "bin" / "python"
    if not (folder / "bin" / "spinprint").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        source = f"git+{ROOT.as_uri()}@{commit}"
        subprocess.run([python, "-m", "pip", "install", "--quiet", source], check=True)
    return str(python)


def build(config, folder, python=sys.executable, cores=2, flags=()):
    """Build `config` with `folder` as the working directory."""
    Path(folder, "config.yaml").write_text(json.dumps(config))
    command = [python, "-m", "spinprint", "build", "config.yaml", "--cores", str(cores), *flags]
    log, start = Path(folder, "build.log"), perf_counter()
    with log.open("wb") as file:
        process = subprocess.Popen(command, cwd=folder, stdout=file, stderr=file)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(log.read_text())
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Took(perf_counter() - start, usage.ru_utime + usage.ru_stime, megabytes)
