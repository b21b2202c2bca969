"""Averages over orientations: of entries, and of a voxel's measurements."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from spinprint.dictionary.legendre import Integers, powder_average
from spinprint.fitting.noise import BLOCK, Noise, tensor_signals
from spinprint.inputs.errors import InputError
from spinprint.model import rician
from spinprint.model.gradients import Gradients
from spinprint.protocols.protocol import Floats

# A shell's b-values lie within this share of its lowest, or this many s/mm².
SHELL_WIDTH, SHELL_S_MM2 = 0.04, 10.0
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


def timing_groups(stored: Any, tables: Any) -> Integers:
    """A number for each timing and echo. It is −1 for a gradient that is not known to share one."""
    if tables is not None:
        keys = np.column_stack([tables["timing"].values, tables["echo"].values])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    names = ("small_delta_ms", "big_delta_ms", "transverse_ms", "echo_time_ms")
    keys = np.column_stack([stored[name].values for name in names]).astype(float)
    plain = stored["b_s_mm2"].values == 0
    known = np.isfinite(keys[:, :2]).all(axis=1) & np.nan_to_num(stored["direction"].values).any(1)
    keys[plain, :2] = 0
    group = np.unique(np.nan_to_num(keys), axis=0, return_inverse=True)[1].ravel()
    return np.where(plain | known, group, -1)


def find_shells(b_s_mm2: Floats, group: Integers) -> Integers:
    shell, count, last, lowest = np.empty(len(group), np.int64), -1, -1, 0.0
    for m in np.lexsort([b_s_mm2, group]):
        if group[m] != last or last < 0 or b_s_mm2[m] > lowest * (1 + SHELL_WIDTH) + SHELL_S_MM2:
            count, last, lowest = count + 1, group[m], b_s_mm2[m]
        shell[m] = count
    return shell


def powder_signals(d: Any, entries: Integers, at: Measurements) -> tuple[Floats, Integers]:
    """entry × distinct measurement, and which of those each measurement is."""
    group = at.groups[at.rows]
    keys = np.column_stack([np.where(group < 0, -1 - at.rows, group), at.b_s_mm2.round(6)])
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


def _without_tables(
    d: Any, entries: Integers, at: Measurements, b_s_mm2: Floats, rows: Integers
) -> Floats:
    """From what is stored at the protocol's own measurements."""
    stored, index = d[at.protocol].isel(entry=entries), d.index.iloc[entries]
    name, listed = index["substrate"].iloc[0], stored["b_s_mm2"].values.astype(float)
    values = stored["signal"].values.astype(float)
    if (oriented := (index["symmetry"] != "isotropic").to_numpy()).any():
        name = index["substrate"][oriented].iloc[0]
        if (at.groups < 0).any() and "powder" not in stored:
            average = np.full_like(values, np.nan)
        elif "powder" in stored:
            average = stored["powder"].values.astype(float)
        else:
            direction = np.nan_to_num(stored["direction"].values.astype(float))
            shells = Shells(Gradients(listed, direction, f"protocol '{at.protocol}'"), at.groups)
            shells.warn_if_sparse(f"the stored signals of '{name}'; build the dictionary again")
            average = (values @ shells.weights)[:, shells.shell]
        values[oriented] = average[oriented]
        if np.isnan(values).any():
            raise InputError(
                f"substrate '{name}' has no powder average under protocol '{at.protocol}', "
                "since some of its gradients have several axes"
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


class Shells:
    """Each shell's average over directions, with weights that allow for uneven ones."""

    # The noise, beside the signal without gradient, for which the weights are best.
    NOISE = 0.05

    def __init__(self, gradients: Gradients, group: Integers) -> None:
        self.shell = find_shells(gradients.b_s_mm2, group)
        self.weights = np.zeros((len(group), self.shell.max() + 1))  # measurement × shell
        self._source, self._worst = gradients.source, (0.0, 0.0, 0)
        for k in range(self.weights.shape[1]):
            rows = np.flatnonzero(self.shell == k)
            b, direction = gradients.b_s_mm2[rows], gradients.direction[rows]
            weights = np.ones(len(rows))
            deviation = tensor_signals(b, direction, centred=True)
            if len(rows) <= BLOCK:
                covariance = deviation @ deviation.T / deviation.shape[1]
                weights = np.linalg.solve(covariance + self.NOISE**2 * np.eye(len(rows)), weights)
            self.weights[rows, k] = weights = weights / weights.sum()
            error = float(np.sqrt(np.mean((weights @ deviation) ** 2)))
            if group[rows[0]] >= 0:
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

    def magnitudes(self, signals: Floats, sigma: Floats, noise: Noise) -> Floats:
        """The mean magnitude that each shell would have if its signal were the same all round.

        The floor lifts weak directions more than strong ones, so it is taken off each in turn.
        """
        scale = np.where(np.isfinite(sigma), sigma, 1e-9 * signals.max(axis=1))[:, None]
        smooth = noise.smooth(signals) / scale
        mean = smooth @ self.weights
        deviation = smooth - mean[:, self.shell]
        # Wiener's filter keeps as much of the anisotropy as noise does not explain.
        by_noise = (rician.variance_at(smooth) * noise.kept) @ self.weights
        real = np.clip(1 - by_noise / (deviation**2 @ self.weights + 1e-30), 0, 1)
        clean = rician.signal_of(mean[:, self.shell] + real[:, self.shell] * deviation)
        even = rician.magnitude(clean @ self.weights, np.ones(1))
        lift = np.where(mean > rician.FLOOR, mean - even, 0)
        return signals @ self.weights - scale * lift
