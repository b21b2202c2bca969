"""Gain and outliers in the mean signal of many voxels, volume by volume.

The mean of volume v is taken to be

    y(v) = gain(v) × [level of its shell + anisotropy(direction) + noise].

Each shell's level is free, so nothing is assumed of how the signal decays with b. The anisotropy
is a Gaussian process with the angular spectrum of a stick. Its size and the noise are estimated by
maximum likelihood. The log of the gain is a sum of steps and of a cubic drift, and an outlier is a
volume that is left out. These terms are chosen by stepwise regression: the strongest is added until
none is left, and then those that are not significant are dropped. Testing only at the end keeps
several outliers from hiding each other.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from spinprint.dictionary.legendre import Integers
from spinprint.protocols.directions import B0_S_MM2
from spinprint.protocols.protocol import Floats

DRIFT_ORDERS = 3
# The least changes of gain that are reported. One of 2 % moves a fraction by about 0.013.
LEAST_STEP, LEAST_DRIFT = 0.02, 0.02
# A term is tried from this many standard errors, and kept if chance gives it this rarely.
TRIED_Z, CHANCE = 1.3, 1e-8
# Once there is a drift, a further term of it is kept from this many standard errors.
CURVE_Z = 3.0
# Terms whose χ² differ by less than this explain the data equally well.
RIVAL_CHI2 = 9.0
# No mean is taken to repeat better than this share of itself, or this share of the largest.
STABILITY, FAINTEST = 0.004, 0.002
# Aligned fibres give sharp ridges, whose tails are far longer than a Gaussian's. So the variance of
# the anisotropy counts this many times in a test.
LONG_TAILS = 4.0
# The sizes of the anisotropy that are tried, as its variance over that of the noise.
_RATIOS = 10.0 ** np.arange(-2, 11, 0.5)
_quadrature = cache(legendre.leggauss)


@dataclass(frozen=True)
class Fit:
    means: Floats
    terms: list[int]  # see `Series`
    sizes: Floats  # for a step or a drift its log, and for an outlier its excess
    z: Floats  # each size in standard errors
    gain: Floats  # by volume
    corrected: Floats  # the means divided by the gain
    variance: Floats  # of each contrast

    def ratio(self, term: int) -> float:
        """An outlier's signal over what is expected of it."""
        expected = self.corrected[term] - self.sizes[self.terms.index(term)]
        return float(self.corrected[term] / expected) if expected > 0 else np.inf


class Series:
    """The regression for one scan's measurements.

    Of n volumes, term v is volume v as an outlier, term n + v is a step of gain from volume v on,
    and the terms from 2n are the drift's polynomials.
    """

    def __init__(
        self, b_s_mm2: Floats, direction: Floats, shell: Integers, times: Integers, means: Floats
    ) -> None:
        """`times` are the volumes' numbers in the scan. `means` give the shells' rough levels."""
        self.count = count = len(shell)
        shells = [np.flatnonzero(shell == k) for k in range(shell.max() + 1)]
        level = np.array([np.median(np.abs(means[rows])) for rows in shells])[shell]
        self._level = level = level / (level.max() or 1)
        # A shell's b-values differ by a few per cent. A typical decay takes out most of that.
        shell_b = (np.bincount(shell, b_s_mm2) / np.bincount(shell))[shell]
        self._even = np.exp((b_s_mm2 - shell_b) * 0.6 / np.maximum(shell_b, 600))

        # Contrasts within shells, in which the anisotropy and the noise are both uncorrelated.
        self.freedom = count - len(shells)
        self._contrasts, self._spectrum = np.zeros((count, self.freedom)), np.zeros(self.freedom)
        at = 0
        for rows in shells:
            if len(rows) > 1:
                power, vectors = _anisotropy(shell_b[rows[0]], direction[rows])
                columns = slice(at, at := at + len(power))
                self._contrasts[rows, columns] = vectors
                self._spectrum[columns] = power * level[rows[0]] ** 2

        time = np.interp(times, (times[0], times[-1]), (-1, 1))
        self._drifts = legendre.legvander(time, DRIFT_ORDERS)[:, 1:]
        self._drifts -= self._drifts[0]
        weighted = self._contrasts * level[:, None]
        steps = np.cumsum(weighted[::-1], axis=0)[::-1]
        self._columns = np.vstack([self._contrasts, steps, self._drifts.T @ weighted]).T
        self._squares = self._columns**2
        self._unsteady = self._squares[:, :count] @ ((STABILITY * level) ** 2 + FAINTEST**2)

    def fit(self, means: Floats, least: float, gain: bool) -> Fit:
        """Find outliers that are off by `least` in their log, and changes of `gain` if asked."""
        from scipy.special import stdtrit

        fit = self.solve(means, [])
        while len(fit.terms) < min(self.count // 3, self.freedom - 3):
            z, large = self._candidates(fit, least, gain)
            best = np.abs(z) * large
            # A volume between two that lost their signal looks too bright, so losses go first.
            volumes, rises = best[: self.count], z[: self.count] > 0
            if volumes[~rises].max(initial=0) >= max(TRIED_Z, volumes.max() / 2):
                volumes[rises] = 0
            if best.max() < TRIED_Z:
                break
            fit = self.solve(means, [*fit.terms, int(best.argmax())])
        for step in self.steps(fit):  # its place may have been chosen before other terms were known
            rivals = self._gains_without(fit, self.count + step)[self.count : 2 * self.count]
            moved = self.count + int(rivals.argmax())
            fit = self.solve(means, [moved if t == self.count + step else t for t in fit.terms])
        while fit.terms:
            strength = np.abs(fit.z) * self._are_large(fit, least)
            needed = np.full(len(strength), -stdtrit(self.freedom - len(fit.terms), CHANCE))
            is_drift = np.array(fit.terms) >= 2 * self.count
            if (strength >= needed)[is_drift].any():
                needed[is_drift] = CURVE_Z
            if (strength >= needed).all():
                break
            fit = self.solve(means, np.delete(fit.terms, (strength / needed).argmin()).tolist())
        return fit

    def outliers(self, fit: Fit) -> list[int]:
        return sorted(term for term in fit.terms if term < self.count)

    def steps(self, fit: Fit) -> list[int]:
        return sorted(t - self.count for t in fit.terms if self.count <= t < 2 * self.count)

    def drift(self, fit: Fit) -> Floats:
        """The drift's part of the gain, which is 1 at the first volume."""
        sizes = np.zeros(DRIFT_ORDERS)
        for term, size in zip(fit.terms, fit.sizes, strict=True):
            if term >= 2 * self.count:
                sizes[term - 2 * self.count] = size
        return np.exp(self._drifts @ sizes)

    def rivals(self, fit: Fit, term: int) -> tuple[Integers, Integers]:
        """The outliers and the steps that would do as well as this term, itself among them."""
        gains = self._gains_without(fit, term)
        alike = gains >= gains[term] - RIVAL_CHI2
        count = self.count
        return np.flatnonzero(alike[:count]), np.flatnonzero(alike[count : 2 * count])

    def solve(self, means: Floats, terms: list[int]) -> Fit:
        """The sizes of these terms, by Newton's method on the normal equations."""
        columns, is_gain = self._columns[:, terms], np.array(terms, int) >= self.count
        shapes = np.array([self._shape(term) for term in terms]).reshape(-1, self.count).T
        sizes, error, values = np.zeros(len(terms)), np.ones(len(terms)), means * self._even
        # Least squares gives the noise its first value, so that large terms do not count as noise.
        variance, gain = np.ones(self.freedom), np.ones(self.count)
        for turn in range(12 if terms else 0):
            corrected = values / gain
            slopes = self._contrasts.T @ (shapes * np.where(is_gain, corrected[:, None], 1))
            weighted = columns.T / variance
            found = np.linalg.pinv(weighted @ slopes) @ weighted @ (corrected @ self._contrasts)
            change = np.where(is_gain, found.clip(-0.7, 0.7), 0)
            sizes = np.where(is_gain, sizes + change, found)
            gain = np.exp(shapes @ (sizes * is_gain))
            residual = (values / gain - shapes @ (sizes * ~is_gain)) @ self._contrasts
            variance = self._variance(residual, values / gain, len(terms))
            if turn > 1 and np.abs(change).max() < 1e-4:
                break
        if terms:
            information = (columns.T / variance) @ columns
            error = np.sqrt(np.abs(np.diag(np.linalg.pinv(information)))) + 1e-300
            error[is_gain] /= self._brightness(values / gain)
        else:
            variance = self._variance(values @ self._contrasts, values, 0)
        return Fit(means, terms, sizes, sizes / error, gain, values / gain, variance)

    def _shape(self, term: int) -> np.ndarray:
        volumes = np.arange(self.count)
        if term >= 2 * self.count:
            return self._drifts[:, term - 2 * self.count]
        return 1.0 * (volumes == term if term < self.count else volumes >= term - self.count)

    def _brightness(self, values: Floats) -> float:
        """The factor from the shells' levels to these means."""
        return float(np.abs(values).sum() / (self._level.sum() or 1)) or 1.0

    def _variance(self, residual: Floats, values: Floats, terms: int) -> Floats:
        shapes = 1 + _RATIOS[:, None] * self._spectrum
        noise = (residual**2 / shapes).sum(axis=1) / max(self.freedom - terms, 1) + 1e-300
        best = (self.freedom * np.log(noise) + np.log(shapes).sum(axis=1)).argmin()
        unsteady = self._unsteady * self._brightness(values) ** 2
        return noise[best] * (1 + LONG_TAILS * (shapes[best] - 1)) + unsteady

    def _scores(self, fit: Fit) -> tuple[Floats, Floats]:
        """The size that each term would have if it were added, and that in standard errors."""
        weights = 1 / fit.variance
        whitened = self._columns[:, fit.terms] * np.sqrt(weights)[:, None]
        known = np.linalg.qr(whitened)[0] * np.sqrt(weights)[:, None]
        overlap, contrasts = known.T @ self._columns, fit.corrected @ self._contrasts
        score = (weights * contrasts) @ self._columns - (contrasts @ known) @ overlap
        whole = weights @ self._squares
        information = whole - np.sum(overlap**2, axis=0)
        information[information <= 1e-9 * whole + 1e-20 * whole.max()] = np.inf
        return score / information, score / np.sqrt(information)

    def _gains_without(self, fit: Fit, term: int) -> Floats:
        """By how much each term would lower χ² in place of this one."""
        others = [t for t in fit.terms if t != term]
        size = fit.sizes[fit.terms.index(term)] * (term >= self.count)
        corrected = fit.corrected * np.exp(size * self._shape(term))
        return self._scores(replace(fit, terms=others, corrected=corrected))[1] ** 2

    def _candidates(self, fit: Fit, least: float, gain: bool) -> tuple[Floats, np.ndarray]:
        sizes, z = self._scores(fit)
        count, large = self.count, np.zeros(len(z), bool)
        expected = fit.corrected - sizes[:count]
        large[:count] = fit.corrected < np.exp(-least) * expected
        large[:count] |= fit.corrected > np.exp(least) * expected
        large[:count] &= expected > 0
        if gain:
            change = np.abs(sizes[count:]) / self._brightness(fit.corrected)
            large[count + 2 : 2 * count - 1] = change[2 : count - 1] > LEAST_STEP / 2
            large[2 * count :] = change[count:] * np.ptp(self._drifts, axis=0) > LEAST_DRIFT / 4
        return z, large

    def _are_large(self, fit: Fit, least: float) -> list[bool]:
        drifts = np.ptp(np.log(self.drift(fit))) >= LEAST_DRIFT

        def is_large(term: int, size: float) -> bool:
            if term < self.count:
                return not np.exp(-least) <= fit.ratio(term) <= np.exp(least)
            return bool(drifts if term >= 2 * self.count else abs(size) >= LEAST_STEP)

        return list(map(is_large, fit.terms, fit.sizes))


def _anisotropy(b_s_mm2: float, direction: Floats) -> tuple[Floats, Floats]:
    """Contrasts among a shell's volumes, and each one's variance over the axes of a stick.

    The variance is relative to the square of the stick's mean signal.
    """
    count, order = len(direction), 40
    centred = np.linalg.qr(np.ones((count, 1)), "complete")[0][:, 1:]
    if b_s_mm2 <= B0_S_MM2:
        return np.zeros(count - 1), centred
    cosine, weights = _quadrature(2 * order)
    stick = np.exp(-min(2.2e-3 * b_s_mm2, 40) * cosine**2)
    means = (weights * stick) @ legendre.legvander(cosine, order)
    spectrum = (2 * np.arange(order + 1) + 1) * (means / means[0]) ** 2
    aimed = direction.any(axis=1)
    covariance = legendre.legval(direction @ direction.T, [0, *spectrum[1:]]) * np.outer(
        aimed, aimed
    )
    power, vectors = np.linalg.eigh(centred.T @ covariance @ centred)
    return power.clip(min=0), centred @ vectors
