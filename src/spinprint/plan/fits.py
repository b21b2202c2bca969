"""What can be known to be wrong with a config's `fit:` section before any job."""

from inspect import signature
from pathlib import Path

from spinprint.dictionary.probes import Timings
from spinprint.dictionary.rotation import has_tables
from spinprint.inputs.errors import InputError
from spinprint.inputs.models import nearest
from spinprint.model.equation import MAX_ENTRIES, check_rotation
from spinprint.protocols import Protocol
from spinprint.protocols.protocol import S_MM2
from spinprint.scans.scan import check_scan
from spinprint.scans.spec import FitSpec
from spinprint.substrates.grid import Grid


def check_fits(
    fit: FitSpec, protocols: dict[str, Protocol], grids: dict[str, Grid], made_later: bool
) -> None:
    """With `made_later`, a missing file is left to the rules of the workflow that imports ours."""
    if fit.protocol is None and len(protocols) > 1:
        raise InputError(f"fit.protocol is missing; choose from {', '.join(protocols)}")
    protocol = fit.protocol or next(iter(protocols))
    if protocol not in protocols:
        raise InputError(f"fit.protocol: there is no '{protocol}'; {nearest(protocol, protocols)}")
    for key, names in {"substrate": fit.substrate or [], "pools": fit.pools}.items():
        for name in names:
            if name not in grids:
                raise InputError(f"fit.{key}: there is no '{name}'; {nearest(name, grids)}")
    has_peaks = any(subject.peaks for subject in fit.subjects.values())
    if conflict := fit.conflict(list(grids), has_peaks):
        raise InputError(f"fit: {conflict}")
    tried = sum(grids[name].size for name in {*fit.tissue(list(grids)), *fit.pools})
    if tried > MAX_ENTRIES:
        raise InputError(
            f"fit: {tried:,} entries are past a fit's limit of {MAX_ENTRIES:,}; "
            "name fewer with fit.substrate"
        )
    symmetries = [
        (name, symmetry)
        for name in fit.tissue(list(grids))
        for symmetry in _symmetries(grids[name])
    ]
    tabled = has_tables(Timings(protocols[protocol]))
    try:
        check_rotation(symmetries, protocol, fit, tabled, has_peaks)
    except InputError as error:
        raise InputError(f"fit: {error}") from None
    checked = signature(check_scan).parameters
    for subject in fit.subjects:
        if not made_later or all(Path(file).exists() for file in fit.files(subject)):
            scan = {key: value for key, value in fit.arguments(subject).items() if key in checked}
            check_scan(protocols[protocol].b_ms_um2 / S_MM2, **scan)


def _symmetries(grid: Grid) -> set[str]:
    if isinstance(grid.kind.symmetry, str):
        return {grid.kind.symmetry}
    # A mask's depends on its file, which may not be there yet.
    return {entry.symmetry for entry in grid.entries() if Path(vars(entry)["file"]).exists()}
