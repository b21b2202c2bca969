"""A scan joined to a dictionary: checked, repaired if asked, and fitted some voxels at a time."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spinprint.commands.setup import equation_for, noise_level, protocol_table
from spinprint.dictionary.legendre import Integers
from spinprint.fitting.fitter import Fitter
from spinprint.model.options import MOST_FASCICLES, Options
from spinprint.model.results import Results
from spinprint.scans.checks import Checked, check_signals
from spinprint.scans.checks.findings import Repair
from spinprint.scans.gradient_table import match_protocol, warn_of_unused_table
from spinprint.scans.regions import Regions
from spinprint.scans.scan import Voxels, open_scan

log = logging.getLogger("spinprint")


class ScanFitter:
    """At first only headers are read. Call `read` before fitting."""

    def __init__(
        self,
        dictionary: Any,
        protocol: str | None,
        options: Options,
        threads: int | None,
        **files: Any,
    ) -> None:
        """`files` are the arguments of `open_scan`."""
        self._listed = listed = protocol_table(dictionary, protocol)
        has_defaults = bool(dictionary.attrs.get("fit_defaults"))
        self.scan = scan = open_scan(
            **files,
            most_peaks=MOST_FASCICLES[options.model],
            averaged=options.model == "powder",
            protocol_length=None if has_defaults else len(listed.b_s_mm2),
        )
        if scan.table is None:
            warn_of_unused_table(scan.dwi, listed)
        self.source, has_peaks = str(scan.dwi.path), bool(scan.peaks.images)
        match = match_protocol(self.source, scan.dwi.volumes, scan.kept, scan.table, listed)
        self.equation = equation_for(dictionary, protocol, options, match, has_peaks)
        self._peaks, self._threads = scan.peaks.fascicles if has_peaks else None, threads
        self._all = np.arange(len(scan.kept))
        self._repair = Repair(scan.dwi.grid, np.ones(len(scan.kept)))
        self.main = Fitter(self.equation, self._peaks, threads)
        self._fitters = {self._all.tobytes(): self.main}

    def read(self, scratch: Path) -> None:
        """Unpack the files into `scratch`, and refuse values that their headers could not show."""
        scan, gradients = self.scan, self.equation.gradients
        scan.unpack(scratch)
        self.regions = Regions(scan.regions) if scan.regions else None
        if scan.nonlinearity:
            runs = (places for _, places in scan.runs())
            scan.nonlinearity.check(runs, gradients, self._listed.b_s_mm2.max())

        def has_peak(places: Integers) -> np.ndarray:
            return np.asarray(scan.peaks.take(places).any(axis=(1, 2)))

        scan.peaks.settle(lambda count: scan.sample(count, has_peak), gradients)

    def check(self, repair: bool) -> Checked:
        """Look for spoilt data. With `repair`, voxels are fitted as repaired from now on."""
        gradients, group = self.equation.gradients, self.equation.group
        checked = check_signals(self.scan, gradients, group, noise_level(gradients, group))
        if repair:
            self._repair = checked.repair
        return checked

    def parts(self, voxels: Voxels) -> Iterator[tuple[Integers, Voxels, Fitter]]:
        """The voxels that keep the same measurements: their rows, their values and their fitter."""
        gain = self._repair.gain
        for rows, kept in self._repair.groups(voxels.places):
            part = voxels if len(rows) == len(voxels.places) else voxels[rows]
            if len(kept) < len(gain) or np.ptp(gain):
                part = replace(part, signals=part.signals[:, kept] / gain[kept])
            yield rows, part, self._fitter(kept)

    def _fitter(self, kept: Integers) -> Fitter:
        if kept.tobytes() not in self._fitters:
            with unheard():  # the first fitter has given the same notices
                fitter = Fitter(self.equation.subset(kept), self._peaks, self._threads)
            self._fitters[kept.tobytes()] = fitter
        return self._fitters[kept.tobytes()]


def fit_voxels(
    fitter: Fitter, voxels: Voxels, advance: Callable[[int], None] = lambda voxels: None
) -> Results:
    return fitter(voxels.signals, voxels.peaks, voxels.sigma, advance)


@contextmanager
def unheard() -> Iterator[None]:
    """Hold back this thread's notices."""
    thread = threading.get_ident()

    def is_anothers(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(is_anothers)
    try:
        yield
    finally:
        log.removeFilter(is_anothers)
