"""A dictionary made ready for one scan's measurements."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.dictionary.selection import choose_entries, choose_protocol, water_t2_ms
from spinprint.inputs.errors import InputError
from spinprint.model.basis import Basis, rotation_basis, standing_basis
from spinprint.model.gradients import Gradients, check_measurements, check_same, place
from spinprint.model.grids import MAX_AXES, Grids
from spinprint.model.options import Options
from spinprint.model.powder import Measurements, powder_signals, timing_groups
from spinprint.protocols.protocol import S_MM2, Floats

MAX_ENTRIES = 100_000
# Entries whose standard error stands for that of all.
ERROR_SAMPLE = 16

log = logging.getLogger("spinprint")


@dataclass(frozen=True)
class Compartment:
    """All that a fascicle, or a pool, can be."""

    entries: Integers  # their rows in the dictionary's index
    grids: Grids
    basis: Basis


@dataclass(frozen=True)
class Equation:
    options: Options
    protocol: str
    gradients: Gradients
    group: Integers  # measurement: its timing and echo; negative where that is not known
    tissue: Compartment
    pools: dict[str, Compartment]
    water: Floats  # free water's signal; zero if it is left out
    has_axis: bool  # whether a direction changes any entry
    error: float  # the entries' standard error, in the root mean square

    def subset(self, rows: Integers) -> "Equation":
        """The same equation for some of its measurements."""

        def cut(part: Compartment) -> Compartment:
            return replace(part, basis=replace(part.basis, shell=part.basis.shell[rows]))

        own = self.gradients
        return replace(
            self,
            gradients=Gradients(own.b_s_mm2[rows], own.direction[rows], own.source),
            group=self.group[rows],
            tissue=cut(self.tissue),
            pools={name: cut(pool) for name, pool in self.pools.items()},
            water=self.water[rows],
        )


def build_equation(
    dictionary: Any,
    protocol: str | None,
    options: Options,
    own: Gradients | None,
    *,
    measured: tuple[int, str] | None,
    has_peaks: bool,
) -> Equation:
    """The model, or why there is none. `measured` is a count of measurements, and their source."""
    name = choose_protocol(dictionary, protocol)
    known = list(dictionary.index["substrate"].unique())
    pools = {pool: choose_entries(dictionary, pool) for pool in options.pools}
    if conflict := options.conflict(known, has_peaks):
        raise InputError(conflict)
    entries = choose_entries(dictionary, options.tissue(known))
    chosen = np.concatenate([entries, *pools.values()])
    if len(chosen) > MAX_ENTRIES:
        raise InputError(
            f"{dictionary.path}: {len(chosen):,} entries are past the fit's limit of "
            f"{MAX_ENTRIES:,}; name fewer with `substrate`"
        )
    index = dictionary.index.iloc[entries]
    stored, tables = dictionary[name], dictionary.turning(name)
    gradients = listed = Gradients(
        stored["b_s_mm2"].values.astype(float),
        np.nan_to_num(stored["direction"].values.astype(float)),
        f"protocol '{name}'",
    )
    if measured:
        check_measurements(*measured, own, gradients.b_s_mm2)

    averaged = options.model == "powder"
    symmetries = zip(index["substrate"], index["symmetry"], strict=True)
    rotated, notice = check_rotation(symmetries, name, options, tables is not None, has_peaks)
    if notice:
        log.warning("%s", notice)
    rows = np.arange(len(listed.b_s_mm2))
    if own is not None and tables is not None and (rotated or averaged):
        gradients, rows = place(own, listed, tables.isel(entry=chosen))
    elif own is not None:
        check_same(own, listed)
    measurements = Measurements(name, gradients.b_s_mm2, rows, timing_groups(stored, tables))

    def compartment(members: Integers, names: list[str], basis: Basis | None = None) -> Compartment:
        grids = Grids(dictionary.index.iloc[members], names)
        if grids.axes > MAX_AXES and not options.on_grid:
            raise InputError(
                f"{dictionary.path}: {grids.axes} parameters vary, past the limit of {MAX_AXES} "
                "for interpolation; name fewer substrates with `substrate`"
            )
        if basis is None:
            powder, shell = powder_signals(dictionary, members, measurements)
            basis = replace(standing_basis(powder), shell=shell)
        return Compartment(members, grids, basis)

    def pool(members: Integers) -> Compartment:
        values = dictionary.index.iloc[members][list(dictionary.varied)]
        return compartment(members, list(values.columns[values.nunique(dropna=False) > 1]))

    basis = None
    if rotated:
        basis = rotation_basis(dictionary, name, entries, rows, gradients.b_s_mm2)
    elif not averaged:
        basis = standing_basis(stored["signal"].isel(entry=entries).values.astype(float))
    decay = gradients.b_s_mm2 * S_MM2 * options.csf_diffusivity_um2_ms
    decay += stored["transverse_ms"].values[rows] / water_t2_ms(dictionary.index.iloc[chosen])
    return Equation(
        options,
        name,
        gradients,
        measurements.groups[rows],
        compartment(entries, list(dictionary.varied), basis),
        {substrate: pool(members) for substrate, members in pools.items()},
        np.exp(-decay) * options.csf,
        rotated and bool((index["symmetry"] == "axial").any()),
        0.0 if options.on_grid else _standard_error(stored, entries),
    )


def _standard_error(stored: Any, entries: Integers) -> float:
    sample = entries[:: -(-len(entries) // ERROR_SAMPLE)]
    error = np.nan_to_num(stored["standard_error"].isel(entry=sample).values.astype(float))
    return float(np.sqrt(np.mean(error**2)))


def check_rotation(
    symmetries: Iterable[tuple[str, str]],
    protocol: str,
    options: Options,
    has_tables: bool,
    has_peaks: bool,
) -> tuple[bool, str | None]:
    """Whether entries are rotated, and a notice if some that have a direction are not.

    `symmetries` pairs substrates with the symmetries of their entries. What cannot be oriented as
    the options ask is refused.
    """
    if options.model == "powder":
        return False, None
    pairs = dict.fromkeys(symmetries)
    axial, skew = (
        ", ".join(f"'{name}'" for name, symmetry in pairs if symmetry == kind)
        for kind in ("axial", "none")
    )
    if skew and axial and has_tables:
        raise InputError(
            f"substrate {skew} has no axis of symmetry, so it cannot be turned onto a fascicle "
            f"as {axial} can; choose among them with `substrate`, or name it in `pools`"
        )
    if skew:
        reason = f"substrate {skew} has no axis of symmetry"
    elif not has_tables:
        reason = f"protocol '{protocol}' has multi-axis measurements or too many timings"
    else:
        return True, None
    if options.model != "parallel" and (skew or axial):
        raise InputError(
            f"{reason}, so model {options.model} cannot orient the entries; "
            f"use model {'powder' if skew else 'parallel'}"
        )
    if has_peaks:
        raise InputError(
            f"{reason}, so entries cannot be turned onto peaks; "
            "without peaks they are matched as they stand"
        )
    advice = "; model powder averages over orientations" if skew else ""
    notice = f"{reason}, so entries are matched as they stand, in the gradients' axes{advice}"
    return False, notice if skew or axial else None
