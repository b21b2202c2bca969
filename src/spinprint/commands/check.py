"""The checks of a scan alone, without a fit."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from spinprint.commands.setup import noise_level
from spinprint.inputs.errors import InputError
from spinprint.scans.checks import check_signals
from spinprint.scans.scan import open_scan


def check(**files: Any) -> str:
    """Give a notice for each finding, and return a line that sums them up.

    `files` are the arguments of `open_scan`. All volumes are taken to share their timings.
    """
    scan = open_scan(**files, averaged=True)
    if scan.table is None:
        raise InputError(f"{scan.source}: no bval and bvec lie beside it under its name; give them")
    gradients = scan.table.take(scan.kept)
    with TemporaryDirectory(prefix="spinprint-") as scratch:
        scan.unpack(Path(scratch))
        noise = noise_level(gradients, np.zeros(len(scan.kept), np.int64))
        checked = check_signals(scan, gradients, None, noise)
    checked.tell(scan.source, repaired=False)
    count = len(checked.findings)
    verdict = f"{count} finding{'s' * (count > 1)}" if count else "nothing found"
    return f"{scan.source}: {verdict}" + (f"; {checked.unchecked}" if checked.unchecked else "")
