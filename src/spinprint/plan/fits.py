"""What can be known to be wrong with a config's `fit:` and `fit_defaults:` before any job."""

from inspect import signature
from pathlib import Path

from spinprint.dictionary.probes import Timings
from spinprint.dictionary.rotation import has_tables
from spinprint.inputs.errors import InputError
from spinprint.inputs.models import nearest
from spinprint.model.equation import MAX_ENTRIES, check_rotation
from spinprint.model.options import Options
from spinprint.protocols import Protocol
from spinprint.protocols.protocol import S_MM2
from spinprint.scans.regions import REGIONS
from spinprint.scans.scan import check_scan
from spinprint.scans.spec import FitDefaults, FitSpec
from spinprint.substrates.grid import Grid


def check_defaults(
    defaults: FitDefaults, protocols: dict[str, Protocol], grids: dict[str, Grid]
) -> None:
    """Refuse a `fit_defaults` with which none of the protocols could be fitted."""
    if not defaults.given():
        return
    _check_entries(defaults, "fit_defaults", grids, has_peaks=False)
    refusals = []
    for name, protocol in protocols.items():
        try:
            return _check_rotation(defaults, "fit_defaults", name, protocol, grids, has_peaks=False)
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def check_fits(
    fit: FitSpec, protocols: dict[str, Protocol], grids: dict[str, Grid], made_later: bool
) -> None:
    """With `made_later`, a missing file is left to the rules of the workflow that imports ours."""
    if fit.protocol is None and len(protocols) > 1:
        raise InputError(f"fit.protocol is missing; choose from {', '.join(protocols)}")
    name = fit.protocol or next(iter(protocols))
    if name not in protocols:
        raise InputError(f"fit.protocol: there is no '{name}'; {nearest(name, protocols)}")
    has_peaks = any(subject.peaks for subject in fit.subjects.values())
    _check_entries(fit, "fit", grids, has_peaks)
    _check_rotation(fit, "fit", name, protocols[name], grids, has_peaks)
    if any(subject.regions for subject in fit.subjects.values()) and REGIONS in fit.subjects:
        raise InputError(f"fit.subjects: '{REGIONS}' is the name of the study's own table")
    checked = signature(check_scan).parameters
    for subject in fit.subjects:
        if not made_later or all(Path(file).exists() for file in fit.files(subject)):
            scan = {key: value for key, value in fit.arguments(subject).items() if key in checked}
            check_scan(protocols[name].b_ms_um2 / S_MM2, **scan, has_defaults=fit.has_defaults)


def _check_entries(options: Options, where: str, grids: dict[str, Grid], has_peaks: bool) -> None:
    for key, names in {"substrate": options.substrate or [], "pools": options.pools}.items():
        for name in names:
            if name not in grids:
                raise InputError(f"{where}.{key}: there is no '{name}'; {nearest(name, grids)}")
    if conflict := options.conflict(list(grids), has_peaks):
        raise InputError(f"{where}: {conflict}")
    tried = sum(grids[name].size for name in {*options.tissue(list(grids)), *options.pools})
    if tried > MAX_ENTRIES:
        raise InputError(
            f"{where}: {tried:,} entries are past a fit's limit of {MAX_ENTRIES:,}; "
            f"name fewer with {where}.substrate"
        )


def _check_rotation(
    options: Options,
    where: str,
    name: str,
    protocol: Protocol,
    grids: dict[str, Grid],
    has_peaks: bool,
) -> None:
    symmetries = [
        (substrate, symmetry)
        for substrate in options.tissue(list(grids))
        for symmetry in _symmetries(grids[substrate])
    ]
    try:
        check_rotation(symmetries, name, options, has_tables(Timings(protocol)), has_peaks)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _symmetries(grid: Grid) -> set[str]:
    if isinstance(grid.kind.symmetry, str):
        return {grid.kind.symmetry}
    # A mask's depends on its file, which may not be there yet.
    return {entry.symmetry for entry in grid.entries() if Path(vars(entry)["file"]).exists()}
