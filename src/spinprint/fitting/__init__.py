"""Estimators: from signals to tissue. They take arrays and give arrays."""

from importlib import import_module

# Earlier releases kept these names here. They are imported only when a program asks for them.
_MOVED = {
    "FitSpec": "scans.spec",
    "Subject": "scans.spec",
    "check_scan": "scans.scan",
    "fit_scan": "commands.fit",
    "fit": "voxel_model",
    "predict": "voxel_model",
}


def __getattr__(name: str) -> object:
    if name in _MOVED:
        return getattr(import_module(f"spinprint.{_MOVED[name]}"), name)
    raise AttributeError(f"module 'spinprint.fitting' has no attribute {name!r}")
