"""Averages over orientations: of entries, and the weights that average a shell's measurements."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spinprint.dictionary.legendre import Integers, powder_average
from spinprint.dictionary.shells import find_shells
from spinprint.inputs.errors import InputError
from spinprint.model.gradients import Gradients
from spinprint.model.tensors import tensor_signals
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from xarray import Dataset

    from spinprint.dictionary.reader import Dictionary

# A shell with more directions than this is averaged with equal weights.
MOST_WEIGHTED = 320
# Without tables, an entry's average serves b-values this close to the protocol's.
NEAR, NEAR_S_MM2 = 0.02, 15.0
# Where an average over a shell's directions misses the true one by more, the user is told.
POOR_AVERAGE = 0.02

log = logging.getLogger("spinprint")


@dataclass(frozen=True)
class Measurements:
    protocol: str
    b_s_mm2: Floats
    rows: Integers  # of the protocol, with each one's timing and echo
    groups: Integers  # for every row of the protocol


def powder_signals(d: "Dictionary", entries: Integers, at: Measurements) -> tuple[Floats, Integers]:
    """entry × distinct measurement, and which of those each measurement is."""
    group = at.groups[at.rows]
    keys = np.column_stack([group, at.b_s_mm2.round(6)])
    _, first, place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    b, rows = at.b_s_mm2[first], at.rows[first]
    signals = np.empty((len(entries), len(first)))
    symmetry = d.index["symmetry"].to_numpy()[entries]
    for members in (symmetry == "none", symmetry != "none"):
        if not members.any():
            continue
        try:
            signals[members] = powder_average(d, at.protocol, entries[members], b, rows)
        except InputError:
            signals[members] = _without_tables(d, entries[members], at, b, rows)
    return signals, place.ravel()


def has_several_axes(stored: "Dataset") -> bool:
    if "b_tensor_s_mm2" not in stored:
        return False
    values = np.linalg.eigvalsh(stored["b_tensor_s_mm2"].values)
    return bool((values[:, 1] > 1e-4 * values[:, 2] + 1e-6).any())


def _without_tables(
    d: "Dictionary", entries: Integers, at: Measurements, b_s_mm2: Floats, rows: Integers
) -> Floats:
    """From what is stored at the protocol's own measurements."""
    stored, index = d[at.protocol].isel(entry=entries), d.index.iloc[entries]
    name, listed = index["substrate"].iloc[0], stored["b_s_mm2"].values.astype(float)
    values = stored["signal"].values.astype(float)
    if (oriented := (index["symmetry"] != "isotropic").to_numpy()).any():
        name = index["substrate"][oriented].iloc[0]
        if "powder" not in stored and has_several_axes(stored):
            average = np.full_like(values, np.nan)
        elif "powder" in stored:
            average = stored["powder"].values.astype(float)
        else:
            direction = np.nan_to_num(stored["direction"].values.astype(float))
            shells = Averages(Gradients(listed, direction, f"protocol '{at.protocol}'"), at.groups)
            shells.warn_if_sparse(f"the stored signals of '{name}'; build the dictionary again")
            average = (values @ shells.weights)[:, shells.shell]
        values[oriented] = average[oriented]
        if np.isnan(values).any():
            raise InputError(
                f"substrate '{name}' has no powder average under protocol '{at.protocol}', "
                "since some of its gradients have several axes; build the dictionary again"
            )
    nearest = rows.copy()
    for k in np.flatnonzero(b_s_mm2 != listed[rows]):
        alike = np.flatnonzero(at.groups == at.groups[rows[k]])
        nearest[k] = alike[np.abs(listed[alike] - b_s_mm2[k]).argmin()]
    if (far := np.abs(listed[nearest] - b_s_mm2) > NEAR * b_s_mm2 + NEAR_S_MM2).any():
        raise InputError(
            f"the powder average of substrate '{name}' is stored only at the b-values of protocol "
            f"'{at.protocol}', and {b_s_mm2[far][0]:g} s/mm² is not one; build the dictionary again"
        )
    return np.asarray(values[:, nearest])


class Averages:
    """Each shell's average over directions, with weights that allow for uneven ones."""

    # The noise, beside the signal without gradient, for which the weights are best.
    NOISE = 0.05

    def __init__(self, gradients: Gradients, group: Integers) -> None:
        self.shell = find_shells(gradients.b_s_mm2, group)
        self.weights = np.zeros((len(group), self.shell.max() + 1))  # measurement × shell
        self._source, self._worst = gradients.source, (0.0, 0.0, 0)
        for k in range(self.weights.shape[1]):
            rows = np.flatnonzero(self.shell == k)
            b = gradients.b_s_mm2[rows]
            weights = np.ones(len(rows))
            deviation = tensor_signals(gradients.take(rows), centred=True)
            if len(rows) <= MOST_WEIGHTED:
                covariance = deviation @ deviation.T / deviation.shape[1]
                weights = np.linalg.solve(covariance + self.NOISE**2 * np.eye(len(rows)), weights)
            self.weights[rows, k] = weights = weights / weights.sum()
            error = float(np.sqrt(np.mean((weights @ deviation) ** 2)))
            self._worst = max(self._worst, (error, float(b.mean()), len(rows)))
        self.repeats = 1 / np.sum(self.weights**2, axis=0)

    def warn_if_sparse(self, what: str) -> None:
        error, b, count = self._worst
        if error > POOR_AVERAGE:
            log.warning(
                "%s: the %d direction(s) at b = %.0f s/mm² are too few to average aligned tissue, "
                "by about %.2f of the signal without gradient. This affects %s",
                *(self._source, count, b, error, what),
            )
