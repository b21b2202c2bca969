"""Fitting an array of voxels."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spinprint.fitting.directions import Estimator
from spinprint.fitting.gradients import Table, numbers, read_gradients
from spinprint.fitting.model import Model, build_model
from spinprint.fitting.search import Columns, Search
from spinprint.inputs.errors import InputError
from spinprint.protocols.protocol import Floats
from spinprint.solvers.walk.cpu import available_threads

if TYPE_CHECKING:
    from xarray import Dataset

MAX_FASCICLES = 2
# What a voxel that cannot be fitted holds; NaN in everything else.
UNFITTED = {"entry": -1, "weight": 0, "direction": 0, "csf_weight": 0, "m0": 0}


def fit(
    d: Any,
    signals: ArrayLike,
    protocol: str | None = None,
    peaks: ArrayLike | None = None,
    csf: bool = False,
    *,
    bval: Table | None = None,
    bvec: Table | None = None,
    sigma: ArrayLike | None = None,
    substrate: str | Sequence[str] | None = None,
    threads: int | None = None,
) -> "Dataset":
    """The entries, one a fascicle, and the non-negative weights that fit each voxel best.

    `signals` is voxel × measurement. `peaks` is voxel × fascicle × 3 in the gradients' axes, with
    zeros or NaN where absent; without it, directions are estimated. `bval` and `bvec` are the
    scan's own table, as arrays or FSL files. `sigma` is the noise level, for all voxels or for
    each; without it, each voxel's residual gives one. `substrate` names the substrates to try.

    The result has `entry`, `weight`, `direction`, and each varied parameter with its `_mean` and
    `_sd`, per voxel and fascicle; and `csf_weight`, `m0`, `rmse`, `r2` and `sigma` per voxel.
    A fascicle that is absent or gets no weight has entry −1 and NaN parameters.
    """
    import xarray

    values = np.atleast_2d(numbers(signals, "signals"))
    if values.ndim != 2:
        raise InputError(f"signals: expected voxel × measurement, not shape {values.shape}")
    vectors = None if peaks is None else _check_peaks(numbers(peaks, "peaks"), len(values))
    noise = check_sigma(sigma)
    if noise.shape not in ((), (len(values),)):
        raise InputError(f"sigma: expected one number or one a voxel, not shape {noise.shape}")
    model = build_model(
        d,
        protocol,
        substrate,
        read_gradients(bval, bvec),
        count=values.shape[1],
        where="signals",
        csf=csf,
        has_peaks=vectors is not None,
    )
    fitter = Fitter(model, None if vectors is None else vectors.shape[1], threads)
    columns = fitter(values, vectors, np.broadcast_to(noise, len(values)))
    dimensions = ("voxel", "fascicle", "axis")
    return xarray.Dataset(
        {name: (dimensions[: column.ndim], column) for name, column in columns.items()},
        attrs={"protocol": model.protocol},
    )


def check_sigma(sigma: ArrayLike | None) -> Floats:
    """The noise level as an array; NaN if it is not given."""
    if sigma is None:
        return np.array(np.nan)
    noise = numbers(sigma, "sigma")
    if (bad := ~(np.isfinite(noise) & (noise > 0))).any():
        raise InputError(f"sigma: should be above 0 and finite, not {noise[bad][0]:g}")
    return noise


def _check_peaks(peaks: Floats, count: int) -> Floats:
    if peaks.shape == (count, 3):
        peaks = peaks[:, None]
    elif count == 1 and peaks.ndim < 3 and peaks.shape[-1:] == (3,):
        peaks = peaks.reshape(1, -1, 3)
    if peaks.ndim != 3 or peaks.shape[::2] != (count, 3):
        raise InputError(
            f"peaks: expected voxel × fascicle × 3 for {count} voxels, not shape {peaks.shape}"
        )
    if peaks.shape[1] > MAX_FASCICLES:
        raise InputError(f"peaks: {peaks.shape[1]} fascicles a voxel; at most two can be fitted")
    return peaks


def _count_threads(threads: int | None) -> int:
    if threads is None:
        return available_threads()
    if not isinstance(threads, Integral) or threads < 1:
        raise InputError(f"threads: should be a whole number from 1, not {threads!r}")
    return int(threads)


def _heavier_first(columns: Columns) -> Columns:
    swap = columns["weight"][:, 1] > columns["weight"][:, 0]
    for column in columns.values():
        if column.ndim > 1:
            column[swap] = column[swap, ::-1]
    return columns


class Fitter:
    """Fits voxels in blocks. No block depends on another, or on the number of threads."""

    def __init__(self, model: Model, peaks: int | None, threads: int | None) -> None:
        """`peaks` is how many directions a voxel will come with, or None if none will."""
        from threadpoolctl import ThreadpoolController

        self._threads = _count_threads(threads)
        self._search = Search(model)
        self._estimator = Estimator(model) if peaks is None and model.has_axis else None
        self._fascicles = (MAX_FASCICLES if self._estimator else 1) if peaks is None else peaks
        # Short enough that an interruption is answered within about a second.
        pairs = len(model.entries) ** max(1, self._fascicles)
        self._block = int(np.clip(10**9 // pairs, 1, 64))
        self._libraries = ThreadpoolController()

    def __call__(
        self,
        signals: Floats,
        peaks: Floats | None,
        sigma: Floats,
        advance: Callable[[int], None] = lambda voxels: None,
    ) -> Columns:
        """Results by name, one row a voxel. `advance` is told how many more voxels are done."""
        usable = np.flatnonzero(np.isfinite(signals).all(axis=1) & (signals > 0).any(axis=1))
        advance(len(signals) - len(usable))

        def fit_block(rows: np.ndarray) -> Columns:
            return self._fit(signals[rows], None if peaks is None else peaks[rows], sigma[rows])

        columns = self.columns(len(signals))
        blocks = [usable[k : k + self._block] for k in range(0, len(usable), self._block)]
        pool = ThreadPoolExecutor(self._threads)
        with self._libraries.limit(limits=1), warnings.catch_warnings():
            # In background noise, deconvolution can swap two constraints for ever. Either will do.
            warnings.filterwarnings("ignore", "maximum number of iterations exceeded")
            try:
                for rows, found in zip(blocks, pool.map(fit_block, blocks), strict=True):
                    for name, column in found.items():
                        columns[name][rows] = column
                    advance(len(rows))
            finally:
                pool.shutdown(cancel_futures=True)
        return columns

    def columns(self, count: int) -> Columns:
        """The results for `count` voxels that are not fitted."""
        none = self._fit(np.empty((0, len(self._search.model.water))), None, np.empty(0))
        return {
            name: np.full((count, *column.shape[1:]), UNFITTED.get(name, np.nan), column.dtype)
            for name, column in none.items()
        }

    def _fit(self, signals: Floats, peaks: Floats | None, sigma: Floats) -> Columns:
        found = self._search(signals, self._directions(signals, peaks), sigma)
        if self._estimator:
            found = _heavier_first(found)
        return {k: v[:, : self._fascicles] if v.ndim > 1 else v for k, v in found.items()}

    def _directions(self, signals: Floats, peaks: Floats | None) -> Floats:
        if self._estimator and len(signals):
            return self._estimator(signals)
        directions = np.zeros((len(signals), MAX_FASCICLES, 3))
        if peaks is None:
            directions[:, 0, 2] = 1  # entries stand as they were built, along z
            return directions
        length = np.hypot.reduce(peaks, axis=2, keepdims=True)
        present = np.isfinite(length) & (length > 0)
        np.divide(peaks, length, out=directions[:, : peaks.shape[1]], where=present)
        return directions
