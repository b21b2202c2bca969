"""Fitting an array of voxels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from spinprint.dictionary.selection import WATER_DIFFUSIVITY_UM2_MS
from spinprint.fitting.fitter import Fitter
from spinprint.inputs.errors import InputError
from spinprint.model.equation import build_equation
from spinprint.model.gradients import Table, check_sigma, numbers, read_gradients
from spinprint.model.options import MOST_FASCICLES, choose_options
from spinprint.model.prediction import predict as predict
from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from xarray import Dataset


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
    model: str = "parallel",
    noise: str = "gaussian",
    pools: str | Sequence[str] | None = None,
    csf_diffusivity_um2_ms: float = WATER_DIFFUSIVITY_UM2_MS,
) -> "Dataset":
    """The entries, one a fascicle, and the non-negative weights that fit each voxel best.

    `signals` is voxel × measurement. `peaks` is voxel × fascicle × 3 in the gradients' axes, with
    zeros or NaN where absent; without it, directions are estimated. `bval` and `bvec` are the
    scan's own table, as arrays or FSL files. `sigma` is the noise level, for all voxels or for
    each; without it, each voxel gives its own. `substrate` names the substrates to try.

    `model` is parallel, dispersed (Watson's distribution about each fascicle), odf (any
    distribution) or powder (averages over directions). `noise` is gaussian or rician. Each
    substrate in `pools` adds one compartment, averaged over orientations.

    The result has `entry`, `weight`, `direction`, and each varied parameter with its `_mean`,
    `_sd` and `_at_edge`, per voxel and fascicle; and `csf_weight`, `m0`, `rmse`, `r2`, `sigma` and
    `misfit` per voxel. Models add `odi` and `odi_sd`, or `odf`, and each pool its own columns.
    A fascicle that is absent or gets no weight has entry −1 and NaN parameters.
    """
    import xarray

    options = choose_options(model, noise, substrate, pools, csf, csf_diffusivity_um2_ms)
    values = np.atleast_2d(numbers(signals, "signals"))
    if values.ndim != 2:
        raise InputError(f"signals: expected voxel × measurement, not shape {values.shape}")
    vectors = None if peaks is None else _check_peaks(numbers(peaks, "peaks"), len(values), model)
    level = check_sigma(sigma)
    if level.shape not in ((), (len(values),)):
        raise InputError(f"sigma: expected one number or one a voxel, not shape {level.shape}")
    prepared = build_equation(
        d,
        protocol,
        options,
        read_gradients(bval, bvec),
        measured=(values.shape[1], "signals"),
        has_peaks=vectors is not None,
    )
    fitter = Fitter(prepared, None if vectors is None else vectors.shape[1], threads)
    columns = fitter(values, vectors, np.broadcast_to(level, len(values)))
    fitter.misfits.report("signals")
    dimensions = ("voxel", "fascicle", "axis")
    return xarray.Dataset(
        {
            name: (("voxel", "harmonic") if name == "odf" else dimensions[: column.ndim], column)
            for name, column in columns.items()
        },
        attrs={
            "protocol": prepared.protocol,
            "build": d.attrs["build"],
            "options": options.model_dump_json(),
            "rotated": int(prepared.has_axis),
        },
    )


def _check_peaks(peaks: Floats, count: int, model: str) -> Floats:
    if peaks.shape == (count, 3):
        peaks = peaks[:, None]
    elif count == 1 and peaks.ndim < 3 and peaks.shape[-1:] == (3,):
        peaks = peaks.reshape(1, -1, 3)
    if peaks.ndim != 3 or peaks.shape[::2] != (count, 3):
        raise InputError(
            f"peaks: expected voxel × fascicle × 3 for {count} voxels, not shape {peaks.shape}"
        )
    if peaks.shape[1] > MOST_FASCICLES[model] > 1:
        raise InputError(
            f"peaks: {peaks.shape[1]} fascicles a voxel; at most two can be fitted, "
            "or three with model dispersed"
        )
    return peaks
