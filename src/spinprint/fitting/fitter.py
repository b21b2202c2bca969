"""Fitting voxels in blocks, on several threads, by whichever method the model needs."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from numbers import Integral

import numpy as np

from spinprint.fitting.advice import Misfits, warn_of_weights
from spinprint.fitting.directions import Estimator, check_axes
from spinprint.fitting.mixture import Mixture
from spinprint.fitting.noise import Noise
from spinprint.fitting.search import Columns, Levels, Search
from spinprint.inputs.errors import InputError
from spinprint.model.equation import Equation
from spinprint.model.options import MOST_FASCICLES
from spinprint.model.prediction import Predictor
from spinprint.model.results import Results, Role, Variable
from spinprint.protocols.protocol import Floats
from spinprint.solvers.walk.cpu import available_threads


def _count_threads(threads: int | None) -> int:
    if threads is None:
        return available_threads()
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads: should be a whole number from 1, not {threads!r}")
    return int(threads)


def _described(columns: Columns) -> Results:
    fixed = {"direction": Role.DIRECTION, "odf": Role.ODF, "m0": Role.M0}
    fixed |= dict.fromkeys(["rmse", "r2", "sigma", "misfit"], Role.QUALITY)
    ends = {"_sd": Role.SD, "_mean": Role.MEAN, "_at_edge": Role.AT_EDGE}
    ends |= {"weight": Role.WEIGHT, "entry": Role.ENTRY}
    variables = {}
    for name, values in columns.items():
        end = next((end for end in ends if name.endswith(end)), "")
        role = fixed.get(name) or ends.get(end, Role.PARAMETER)
        value = name.removesuffix(end) if end.startswith("_") else None
        variables[name] = Variable(values, role, values.ndim > 1 and name != "odf", value)
    return Results(variables)


class Fitter:
    """No block depends on another, or on the number of threads."""

    def __init__(self, model: Equation, peaks: int | None, threads: int | None) -> None:
        """`peaks` is how many directions a voxel will come with, or None if none will."""
        from threadpoolctl import ThreadpoolController

        self.model, self.gradients, options = model, model.gradients, model.options
        self._threads = _count_threads(threads)
        most = MOST_FASCICLES[options.model]
        self._estimates = peaks is None and model.has_axis and most > 1
        self._fascicles = (most if self._estimates else 1) if peaks is None else peaks
        self._libraries = ThreadpoolController()
        if self._estimates or (options.model == "odf" and model.has_axis):
            check_axes(model.gradients, "give peaks" if most > 1 else "use model powder")
        self._noise = Noise(model.gradients, model.group)
        self._estimator = Estimator(model) if self._estimates and options.on_grid else None
        self._method: Search | Mixture
        if options.on_grid:
            self._method = Search(model)
            # Short enough that an interruption is answered within about a second.
            pairs = len(model.tissue.entries) ** max(1, self._fascicles)
            self._block = int(np.clip(10**9 // pairs, 1, 128))
        else:
            self._method, self._block = Mixture(model, self._noise, self._estimates), 64
        self.misfits = Misfits(model, self._noise)
        warn_of_weights(model)

    def __call__(
        self,
        signals: Floats,
        peaks: Floats | None,
        sigma: Floats,
        advance: Callable[[int], None] = lambda voxels: None,
    ) -> Results:
        """Results by name, one row a voxel. `advance` is told how many more voxels are done."""
        usable = np.flatnonzero(np.isfinite(signals).all(axis=1) & (signals > 0).any(axis=1))
        advance(len(signals) - len(usable))

        def fit_block(rows: np.ndarray) -> tuple[Columns, Floats]:
            return self._fit(signals[rows], None if peaks is None else peaks[rows], sigma[rows])

        columns = self.columns(len(signals))
        blocks = [usable[k : k + self._block] for k in range(0, len(usable), self._block)]
        pool = ThreadPoolExecutor(self._threads)
        with self._libraries.limit(limits=1), warnings.catch_warnings():
            # In background noise, deconvolution can swap two constraints for ever. Either will do.
            warnings.filterwarnings("ignore", "maximum number of iterations exceeded")
            try:
                for rows, (found, allowed) in zip(blocks, pool.map(fit_block, blocks), strict=True):
                    for name, column in found.items():
                        columns[name][rows] = column
                    self.misfits.count(signals[rows], sigma[rows], found, allowed)
                    advance(len(rows))
            finally:
                pool.shutdown(cancel_futures=True)
        return columns

    def columns(self, count: int) -> Results:
        """The results for `count` voxels that are not fitted."""
        none, _ = self._fit(np.empty((0, len(self.model.water))), None, np.empty(0))
        return _described(none).left_out(count)

    @cached_property
    def predict(self) -> Predictor:
        """From results to their signals, voxel × measurement."""
        return Predictor(self.model)

    def _fit(self, signals: Floats, peaks: Floats | None, sigma: Floats) -> tuple[Columns, Floats]:
        """The results, and the largest misfit that chance allows in each voxel."""
        levels = Levels(sigma.copy(), np.full(len(sigma), np.inf))
        if (unknown := np.isnan(sigma)).any():
            magnitudes = self.model.options.noise == "rician"
            levels.sigma[unknown], levels.freedom[unknown] = self._noise(
                signals if unknown.all() else signals[unknown], magnitudes
            )
        found = self._method(signals, self._directions(signals, peaks), levels)
        allowed = np.sqrt(levels.allowed(found.pop("freedom")))
        order = np.argsort(-found["weight"], axis=1, kind="stable") if self._estimates else None
        for name, column in found.items():
            if column.ndim > 1 and name != "odf":
                if order is not None:
                    column = column[np.arange(len(order))[:, None], order]
                found[name] = column[:, : self._fascicles]
        return found, allowed

    def _directions(self, signals: Floats, peaks: Floats | None) -> Floats:
        if self._estimator and len(signals):
            return self._estimator(signals)
        directions = np.zeros((len(signals), 2 if self.model.options.on_grid else 3, 3))
        if peaks is None:
            # Entries without a direction stay as they were built, along z.
            directions[:, 0, 2] = self.model.options.model != "powder"
            return directions
        length = np.hypot.reduce(peaks, axis=2, keepdims=True)
        present = np.isfinite(length) & (length > 0)
        np.divide(peaks, length, out=directions[:, : peaks.shape[1]], where=present)
        return directions
