"""A dictionary made ready for one scan's measurements."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spinprint.dictionary.selection import (
    WATER_DIFFUSIVITY_UM2_MS,
    choose_entries,
    choose_protocol,
    water_t2_ms,
)
from spinprint.fitting.basis import Basis, Integers, rotation_basis, standing_basis
from spinprint.fitting.gradients import Gradients, check_measurements, check_same, place
from spinprint.inputs.errors import InputError
from spinprint.protocols.protocol import S_MM2, Floats

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_ENTRIES = 100_000

log = logging.getLogger("spinprint")


@dataclass(frozen=True)
class Model:
    protocol: str
    basis: Basis
    gradients: Gradients
    water: Floats  # free water's signal; zero if it is left out
    entries: Integers  # their rows in the dictionary's index
    parameters: dict[str, Floats]  # the varied ones, by entry; NaN where an entry has none
    has_axis: bool  # whether a direction changes any entry


def build_model(
    dictionary: Any,
    protocol: str | None,
    substrate: str | Sequence[str] | None,
    own: Gradients | None,
    *,
    count: int,
    where: str,
    csf: bool,
    has_peaks: bool,
) -> Model:
    """The model for the `count` measurements of `where`, or the reason why there is none."""
    name = choose_protocol(dictionary, protocol)
    entries = choose_entries(dictionary, substrate)
    if len(entries) > MAX_ENTRIES:
        raise InputError(
            f"{dictionary.path}: {len(entries):,} entries are past the fit's limit of "
            f"{MAX_ENTRIES:,}; name fewer with `substrate`"
        )
    index = dictionary.index.iloc[entries]
    stored, turning = dictionary[name], dictionary.turning(name)
    gradients = Gradients(
        stored["b_s_mm2"].values.astype(float),
        np.nan_to_num(stored["direction"].values.astype(float)),
        f"protocol '{name}'",
    )
    check_measurements(count, where, own, gradients.b_s_mm2)

    rows = np.arange(count)
    turned = _can_turn(index, name, turning is not None, has_peaks)
    if turned:
        if own is not None:
            gradients, rows = place(own, gradients, turning.isel(entry=entries))
        basis = rotation_basis(dictionary, name, entries, rows, gradients.b_s_mm2)
    else:
        if own is not None:
            check_same(own, gradients)
        basis = standing_basis(stored["signal"].isel(entry=entries).values.astype(float))

    decay = gradients.b_s_mm2 * S_MM2 * WATER_DIFFUSIVITY_UM2_MS
    decay += stored["transverse_ms"].values[rows] / water_t2_ms(index)
    parameters = {key: index[key].to_numpy(float) for key in dictionary.varied}
    return Model(
        name,
        basis,
        gradients,
        np.exp(-decay) * bool(csf),
        entries,
        {key: values for key, values in parameters.items() if not np.isnan(values).all()},
        turned and bool((index["symmetry"] == "axial").any()),
    )


def _can_turn(index: "DataFrame", protocol: str, has_profiles: bool, has_peaks: bool) -> bool:
    """True if the entries are turned, and false if they are matched as they stand."""
    axial, skew = (
        ", ".join(f"'{name}'" for name in index["substrate"][index["symmetry"] == kind].unique())
        for kind in ("axial", "none")
    )
    if skew and axial and has_profiles:
        raise InputError(
            f"substrate {skew} has no axis of symmetry, so it cannot be turned onto a fascicle "
            f"as {axial} can; choose among them with `substrate`"
        )
    if skew:
        reason = f"substrate {skew} has no axis of symmetry"
    elif not has_profiles:
        reason = f"protocol '{protocol}' has multi-axis measurements or too many timings"
    else:
        return True
    if has_peaks:
        raise InputError(
            f"{reason}, so entries cannot be turned onto peaks; "
            "without peaks they are matched as they stand"
        )
    if skew or axial:
        log.warning("%s, so entries are matched as they stand, in the gradients' axes", reason)
    return False
