"""Whether what a job left behind is still there, and whole."""

import json
from pathlib import Path
from typing import Any

from spinprint.dictionary.reader import holds_build
from spinprint.pipeline.jobs import PRODUCTS, Job
from spinprint.pipeline.paths import Paths, seal_holds

_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


def stored_sizes(folder: Path) -> dict[str, int]:
    """Of the files that walks load. The others are the user's to edit or delete."""
    return {path.name: path.stat().st_size for path in folder.glob("*.npz")}


def built_morphometry(result: Path) -> dict[str, Any] | None:
    """What a geometry job found, if its files are whole."""
    try:
        morphometry = json.loads(result.read_bytes())
        return (
            morphometry
            if morphometry["files"].items() <= stored_sizes(result.parent).items()
            else None
        )
    except _UNREADABLE:
        return None


def _product_stands(job: Job, paths: Paths) -> bool:
    if job.stage == "assemble":
        return holds_build(paths.output, job.name)
    if job.stage == "report":
        return paths.report.stat().st_size > 0
    folder = paths.maps(job.work["subject"])
    maps = json.loads((folder / "fit.json").read_bytes())["maps"]
    return all((folder / name).exists() for name in maps)


def is_finished(job: Job, paths: Paths) -> bool:
    result = paths.result(*job.key)
    try:
        if job.stage == "geometry":
            return built_morphometry(result) is not None
        if job.stage in PRODUCTS:
            return "seconds" in json.loads(result.read_bytes()) and _product_stands(job, paths)
        return seal_holds(result)
    except _UNREADABLE:
        return False
