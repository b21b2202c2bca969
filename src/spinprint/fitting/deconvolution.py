"""The pair search's directions under gradients with one axis, which its released results rest on.

DIPY's constrained spherical deconvolution proposes up to two peaks. Its response is the
dictionary's mean entry at each measurement's own b, so all shells are used at once. The peaks
are then moved off DIPY's grid by least squares, and the Bayesian information criterion decides
how many of them the signal supports.
"""

import warnings
from inspect import unwrap
from threading import Lock

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander
from numpy.polynomial.legendre import leggauss, legvander

from spinprint.fitting.noise import Levels
from spinprint.model import orientations
from spinprint.model.basis import chebyshev_table
from spinprint.model.equation import Equation
from spinprint.protocols.protocol import Floats

RELATIVE_PEAK = 0.1
SEPARATION_DEG = 25.0
# One bundle's dispersion passes for two fascicles up to about this far apart.
SPLIT_DEG = 35.0
# A fascicle is two angles, a weight, and about two parameters that a signal can tell.
FASCICLE_FREEDOM = 5
# Basis functions that stand for a fascicle while it is moved.
FUNCTIONS = 6
STEPS = 4


class Deconvolution:
    def __init__(self, equation: Equation) -> None:
        from dipy.core.sphere import HemiSphere
        from dipy.data import default_sphere, small_sphere
        from dipy.direction import peak_directions
        from dipy.reconst.csdeconv import csdeconv

        # DIPY's check for deprecated arguments takes nearly as long as a deconvolution.
        self._csdeconv, self._peak_directions = unwrap(csdeconv), peak_directions
        # Its many short calls need the GIL, and two threads in them only trade it back and forth.
        self._in_dipy = Lock()
        basis, self._gradient = equation.tissue.basis, equation.gradients.direction
        table = chebyshev_table(basis)
        self._weighted = equation.gradients.weighted()
        axes = self._gradient[self._weighted]

        order = 8 if len(axes) >= 30 else 6
        harmonics, degree = _harmonics(axes, order)
        mean = (table @ basis.coordinates.mean(axis=0))[basis.shell[self._weighted]]
        cosine, weight = leggauss(64)
        response = mean @ chebvander(2 * cosine**2 - 1, mean.shape[1] - 1).T
        # Funk and Hecke: a convolution scales each degree by the response's Legendre moment.
        moments = 2 * np.pi * (response * weight) @ legvander(cosine, order)
        self._design = harmonics * moments[:, degree]
        normal = self._design.T @ self._design
        self._normal = normal + 1e-8 * normal[0, 0] * np.eye(len(normal))
        # Positivity weighs as in DIPY's own model (Tournier et al. 2012).
        constrained = HemiSphere.from_sphere(small_sphere).vertices
        strength = len(degree) * moments[:, 0].mean() / np.sqrt(len(constrained) * 362)
        self._constraint = strength * _harmonics(constrained, order)[0]
        self._sphere = default_sphere
        self._on_sphere = _harmonics(default_sphere.vertices, order)[0]

        # Scaled so that the coefficients of a fascicle as strong as the signal are of order 1.
        leading = table[basis.shell][:, :, :FUNCTIONS]
        leading = leading / np.linalg.norm(leading[:, 0, 0])
        slope = np.zeros_like(leading)
        slope[:, : max(1, leading.shape[1] - 1)] = chebder(leading, axis=1)
        self._table = np.concatenate([leading, slope], axis=2)
        self._water = equation.water / (np.linalg.norm(equation.water) or 1)

    def __call__(self, signals: Floats, levels: Levels, deviation: Floats | None) -> Floats:
        """voxel × 2 × 3: unit vectors, and zeros where absent."""
        count, measurements = signals.shape
        if not count:
            return np.zeros((0, 2, 3))
        signals = signals / np.hypot.reduce(signals, axis=1, keepdims=True)
        with self._in_dipy, warnings.catch_warnings():
            # In background noise, deconvolution can swap two constraints for ever. Either will do.
            warnings.filterwarnings("ignore", "maximum number of iterations exceeded")
            density = np.array([self._deconvolve(signal) for signal in signals])
            pairs, least_deg = zip(*map(self._pair, density), strict=True)
        candidates = np.zeros((3, count, 2, 3))
        rss = np.full((3, count), np.inf)
        if self._water.any():
            rss[0] = 1 - np.maximum(signals @ self._water, 0) ** 2
        strongest = self._sphere.vertices[density.argmax(axis=1), None]
        candidates[1, :, :1], rss[1] = self._refine(signals, strongest)
        candidates[2], rss[2] = self._refine(signals, np.array(pairs))
        cosine = np.sum(candidates[2, :, 0] * candidates[2, :, 1], axis=1)
        rss[2, np.abs(cosine) > np.cos(np.radians(least_deg))] = np.inf
        # No real scan is matched more closely than this, and the few functions do no better.
        criterion = measurements * np.log(np.maximum(rss, 1e-6))
        criterion += np.arange(3)[:, None] * FASCICLE_FREEDOM * np.log(measurements)
        return candidates[criterion.argmin(axis=0), np.arange(count)]

    def _deconvolve(self, signal: Floats) -> Floats:
        series, _ = self._csdeconv(
            signal[self._weighted], self._design, self._constraint, P=self._normal
        )
        return self._on_sphere @ series

    def _pair(self, density: Floats) -> tuple[Floats, float]:
        """The two highest peaks, or the only one split, and how far apart they must end up."""
        found = self._peak_directions(
            density,
            self._sphere,
            relative_peak_threshold=RELATIVE_PEAK,
            min_separation_angle=SEPARATION_DEG,
        )[0][:2]
        if len(found) == 2:
            return found, SEPARATION_DEG
        vertices = self._sphere.vertices
        weight = np.maximum(density - RELATIVE_PEAK * density.max(), 0)
        _, side, middle = np.linalg.eigh((vertices.T * weight) @ vertices)[1].T
        half = np.radians(SPLIT_DEG) / 2
        return np.cos(half) * middle + np.sin(half) * np.array([side, -side]), SPLIT_DEG

    def _refine(self, signals: Floats, start: Floats) -> tuple[Floats, Floats]:
        """Gauss–Newton steps on the directions, with each fascicle's shape fitted beside them."""
        count, fascicles, _ = start.shape
        measurements, terms, functions = len(self._table), *self._table.shape[1:]
        functions //= 2
        size = fascicles * functions
        best, least, directions = start.copy(), np.full(count, np.inf), start
        water = np.broadcast_to(self._water, (count, 1, measurements))
        for step in range(STEPS + 1):
            cosine = directions @ self._gradient.T
            powers = chebvander(2 * cosine.reshape(-1, measurements).T ** 2 - 1, terms - 1)
            turned = (powers @ self._table).transpose(1, 2, 0)
            turned = turned.reshape(count, fascicles, 2, functions, measurements)
            design = np.concatenate([turned[:, :, 0].reshape(count, size, -1), water], axis=1)
            # The ridge is the noise variance, which holds each shape among the dictionary's.
            ridge = np.minimum(least, 1e-2) / measurements + 1e-12
            coefficients = _solve(design, signals, ridge)
            rss = np.sum((signals - (coefficients[:, None] @ design)[:, 0]) ** 2, axis=1)
            better = rss < least
            best[better], least[better] = directions[better], rss[better]
            if step == STEPS:
                break
            shapes = coefficients[:, :size].reshape(count, fascicles, 1, functions)
            slope = 4 * cosine[:, :, None] * (shapes @ turned[:, :, 1])
            tangents = _tangents(directions)
            jacobian = (slope * (tangents @ self._gradient.T)).reshape(count, -1, measurements)
            move = _solve(np.concatenate([design, jacobian], axis=1), signals, ridge)[:, size + 1 :]
            move = np.clip(move, -0.2, 0.2).reshape(count, fascicles, 1, 2)
            directions = directions + (move @ tangents)[:, :, 0]
            directions /= np.linalg.norm(directions, axis=2, keepdims=True)
        return best, least


def _solve(rows: Floats, signals: Floats, ridge: Floats) -> Floats:
    """Each voxel's ridge regression of its signal on its `rows`."""
    normal = rows @ rows.transpose(0, 2, 1) + ridge[:, None, None] * np.eye(rows.shape[1])
    return np.linalg.solve(normal, rows @ signals[:, :, None])[:, :, 0].astype(float)


def _tangents(directions: Floats) -> Floats:
    """Two unit vectors across each direction: … × 2 × 3."""
    first = np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=-1)])
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return np.stack([first, np.cross(directions, first)], axis=-2)


def _harmonics(vectors: Floats, order: int) -> tuple[Floats, np.ndarray]:
    """Even spherical harmonics at unit vectors (vector × harmonic), and each one's degree."""
    return orientations.harmonics(vectors, order // 2 + 1), orientations.degrees(order // 2 + 1)
