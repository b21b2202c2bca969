"""The decay from motion within one piece of a cell, tabulated against that motion's rate.

Across a branch or in a soma, motion of variance v along an axis is taken to be that in a sphere of
radius √(5v), whose rate is 1/v. Slabs and discs of the same variance differ from it by a few
percent of the exponent. Rates are in µm⁻², so that they hold for any diffusivity.
"""

from functools import cached_property, lru_cache

import numpy as np

from spinprint.protocols.protocol import Floats
from spinprint.solvers import mcf
from spinprint.solvers.cable.waveforms import Waveform

RATE_RANGE = 1e-5, 1e6
RATES = np.geomspace(*RATE_RANGE, 501)
COARSE_RATES = RATES[::10]
# The Gaussian exponents at which MCF is asked for a sphere's signal.
EXPONENTS = np.array([0.4, 0.8, 1.3, 1.9, 2.6, 3.5, 5.0, 7.0])
# In a sphere of more diffusion lengths than this, the wall's effect falls as 1/radius.
WIDEST = 6.0


def _sphere_modes(count: int = 12) -> tuple[Floats, Floats]:
    """Each mode's share of the variance, and its rate times that variance. The last stands for
    all faster ones, so that both the variance and the diffusivity at short times are exact."""
    roots = np.pi * np.arange(1.0, count)
    for _ in range(30):  # the zeros of j₁′, where tan μ = 2μ / (2 − μ²)
        roots = np.pi * np.arange(1, count) - np.arctan2(2 * roots, roots**2 - 2)
    shares, rates = 10 / (roots**2 * (roots**2 - 2)), roots**2 / 5
    rest = 1 - shares.sum()
    return np.append(shares, rest), np.append(rates, (1 - shares @ rates) / rest)


def _one_mode(waveform: Waveform, rates_per_ms: Floats) -> Floats:
    """½ ∬ f_k′(t) f_l′(s) exp(−λ|t − s|) dt ds, for each rate λ: rate × term × term."""
    durations, changes = waveform.pieces
    total = np.zeros((len(rates_per_ms), changes.shape[1], changes.shape[1]))
    memory = np.zeros(total.shape[:2])  # ∫ f′(s) exp(−λ(t − s)) ds
    for duration, change in zip(durations, changes, strict=True):
        z = rates_per_ms[:, None] * duration
        small, safe = z < 1e-3, np.maximum(z, 1e-3)
        first = np.where(small, 1 - z / 2 + z**2 / 6 - z**3 / 24, -np.expm1(-safe) / safe)
        second = np.where(small, 1 / 2 - z / 6 + z**2 / 24 - z**3 / 120, (1 - first) / safe)
        total += change[:, None] * (memory * first + change * second)[:, None]
        memory = memory * np.exp(-z) + change * first
    return (total + total.mT) / 2


class Within:
    """The tables for one waveform and diffusivity."""

    def __init__(self, waveform: Waveform, diffusivity_um2_ms: float) -> None:
        self.waveform, self.diffusivity_um2_ms = waveform, diffusivity_um2_ms
        self.length_um = (diffusivity_um2_ms * waveform.diffusion_time_ms) ** 0.5
        self._curvature: dict[int, Floats] = {}

    @cached_property
    def _tensors(self) -> Floats:
        """In the Gaussian phase approximation, a motion along the axis a decays by the exponent
        rate × Σ (a·q_k)(a·q_l) × this[rate, k, l]."""
        one = _one_mode(self.waveform, RATES * self.diffusivity_um2_ms) / RATES[:, None, None]
        logs, columns = np.log(RATES), one.reshape(len(RATES), -1).T
        total = np.zeros_like(columns)
        for share, factor in zip(*_sphere_modes(), strict=True):
            total += [share * factor * np.interp(logs + np.log(factor), logs, c) for c in columns]
        return total.T.reshape(one.shape)

    @cached_property
    def exponents(self) -> Floats:
        """`_tensors`, for each pair of terms k ≤ l."""
        return np.ascontiguousarray(self._tensors[:, *np.triu_indices(self._tensors.shape[1])])

    @cached_property
    def free_share(self) -> Floats:
        """By rate: a sphere's Gaussian exponent over that of free water."""
        gram = self.waveform.unit_vectors @ self.waveform.unit_vectors.T
        return np.sum(self._tensors * gram, axis=(1, 2)).clip(1e-300) / self.diffusivity_um2_ms

    @cached_property
    def lag(self) -> Floats:
        """By rate: the share of the way to a piece's centroid that entering water does not cover in
        time. It is such that a hop gives the phase the variance that the slower drift would."""
        return 1 - np.sqrt(1 - self.free_share.clip(max=1))[:, None]

    def curvature(self, needed: np.ndarray) -> Floats:
        """For each of COARSE_RATES that is needed, c such that a sphere's true exponent is
        β (1 + c₁t + c₂t² + c₃t³), for a Gaussian exponent β and t = β / (β + 2). Otherwise 0."""
        table = np.zeros((len(COARSE_RATES), 3))
        widest = int(np.searchsorted(COARSE_RATES, 5 / (WIDEST * self.length_um) ** 2))
        for row in np.flatnonzero(needed).tolist():
            solved = min(max(row, widest), len(table) - 1)
            if solved not in self._curvature:
                self._curvature[solved] = self._fit_curvature(COARSE_RATES[solved])
            table[row] = self._curvature[solved] * (COARSE_RATES[row] / COARSE_RATES[solved]) ** 0.5
        return table

    def _fit_curvature(self, rate: float) -> Floats:
        diffusivity = self.diffusivity_um2_ms
        protocol = self.waveform.at(
            EXPONENTS / diffusivity / np.interp(rate, RATES, self.free_share)
        )
        signal = mcf.sphere((5 / rate) ** 0.5, protocol, diffusivity)
        terms = EXPONENTS[:, None] * np.power.outer(EXPONENTS / (EXPONENTS + 2), [1, 2, 3])
        # Gauss–Newton on the signal itself, since its logarithm is wild near a diffraction minimum.
        # The small ridge keeps the fit tame where the signal is too low to hold it.
        found, ridge = np.zeros(3), 1e-7 * np.eye(3)
        for _ in range(12):
            fitted = np.exp(-np.maximum(EXPONENTS + terms @ found, 0.3 * EXPONENTS))
            slopes = fitted[:, None] * terms
            gradient = slopes.T @ (fitted - signal) - ridge @ found
            found += 0.7 * np.linalg.solve(slopes.T @ slopes + ridge, gradient)
        return found


@lru_cache(maxsize=256)
def within(waveform: Waveform, diffusivity_um2_ms: float) -> Within:
    return Within(waveform, diffusivity_um2_ms)
