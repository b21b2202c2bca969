"""`spinprint build`: Snakemake on the workflow that ships with the package, from any folder."""

import json
import os
import sys
from pathlib import Path
from typing import NoReturn

from spinprint.inputs.yaml import read_yaml
from spinprint.pipeline.paths import digest, writing

_CORE_FLAGS = ("--cores", "--jobs", "--profile", "--executor", "-c", "-j", "-e")


def workflow_folder() -> Path:
    """The checkout, if the package runs from one; else the copy inside the package."""
    package = Path(__file__).resolve().parents[1]
    checkout = package.parents[1]
    in_checkout = package.parent.name == "src" and (checkout / "Snakefile").exists()
    return checkout if in_checkout else package / "shipped"


def _with_shipped_profiles(flags: list[str]) -> list[str]:
    flags = [
        word for f in flags for word in (f.split("=", 1) if f.startswith("--profile=") else [f])
    ]
    for at, name in enumerate(flags[1:], 1):
        shipped = workflow_folder() / "workflow" / "profiles" / name
        if flags[at - 1] == "--profile" and shipped.is_dir():
            flags[at] = str(shipped)
    return flags


def run_snakemake(config: Path, flags: list[str]) -> NoReturn:
    # Snakemake gets a plain copy: it reads fewer encodings, and a cluster's jobs read it again
    # long after the user may have changed theirs.
    text = json.dumps(read_yaml(config), default=str, ensure_ascii=False)
    copy = Path(".snakemake", "spinprint", f"{digest(text)}.json").absolute()
    with writing(copy) as partial:
        partial.write_text(text, encoding="utf-8")
    cores = [] if any(flag.startswith(_CORE_FLAGS) for flag in flags) else ["--cores", "all"]
    own = ["--snakefile", str(workflow_folder() / "Snakefile"), "--configfile", str(copy), *cores]
    command = [sys.executable, "-m", "snakemake", *_with_shipped_profiles(flags), *own]
    os.execv(sys.executable, command)
