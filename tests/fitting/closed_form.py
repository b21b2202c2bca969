"""A stand-in dictionary whose entries have a closed form, and brute force to check a fit against.

The true signal at any direction never passes through the stored profiles.
"""

from copy import copy
from itertools import product
from pathlib import Path
from types import MappingProxyType

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import nnls

from spinprint.protocols.directions import spread
from spinprint.protocols.protocol import GAMMA_RAD_S_T

SMALL_DELTA_MS = 12.9
Z = np.array([0.0, 0.0, 1.0])


def table(shells=(1000, 3000, 5000), count=20, b0=4):
    b = np.concatenate([np.zeros(b0), np.repeat(shells, count)])
    axes = spread(count * len(shells))
    by_shell = [axes[k :: len(shells)] for k in range(len(shells))]
    return b, np.concatenate([np.zeros((b0, 3)), *by_shell])


def random_axes(rng, *shape):
    vectors = rng.normal(size=(*shape, 3))
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def crossing(rng, count, low_deg=40, high_deg=90):
    first = random_axes(rng, count)
    across = np.cross(first, random_axes(rng, count))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    angle = np.radians(rng.uniform(low_deg, high_deg, (count, 1)))
    return np.stack([first, np.cos(angle) * first + np.sin(angle) * across], axis=1)


def water(b):
    return np.exp(-3e-3 * b)


class ClosedForm:
    """Cylinders in the Gaussian phase approximation, in a hindered space with some kurtosis."""

    path = Path("closed-form")
    protocols = ("scan",)
    attrs = MappingProxyType({"build": "closed-form"})
    varied = ("radius_um", "fraction")

    def __init__(
        self,
        radii=(0.5, 1, 2, 3, 4, 5, 6, 7),
        fractions=(0.3, 0.45, 0.6, 0.75),
        gradients=None,
        big_delta_ms=21.8,
        echo_time_ms=80.0,
        t2_ms=np.nan,
        symmetry="axial",
        substrate="axons",
    ):
        self.b, self.direction = gradients or table()
        self.big_delta_ms = np.broadcast_to(big_delta_ms, self.b.shape)
        self.echo_time_ms = np.broadcast_to(echo_time_ms, self.b.shape)
        self.index = pd.DataFrame(product(radii, fractions), columns=self.varied, dtype=float)
        self.index = self.index.assign(substrate=substrate, symmetry=symmetry, t2_intra_ms=t2_ms)
        self.index["intra_fraction"] = self.index["fraction"]

    def _column(self, name):
        return self.index[name].to_numpy()[:, None]

    def _across(self, b, big_delta_ms):
        """entry × compartment × point, for b in ms/µm²."""
        r, f = self._column("radius_um"), self._column("fraction")
        long_pulse = 7 / 48 * r**4 / (2 * SMALL_DELTA_MS * (big_delta_ms - SMALL_DELTA_MS / 3))
        hindered = 2 / (1 + f) * (1 - f**2 * r / 12)
        slow = 0.5 * f
        extra = (1 - slow) * np.exp(-b * hindered) + slow * np.exp(-b * hindered / (1 + r / 3))
        return np.stack([np.exp(-b * long_pulse / (1 + long_pulse)), extra], axis=1)

    def _amplitude(self, echo_time_ms):
        f = self._column("fraction")
        decay = np.exp(-np.nan_to_num(echo_time_ms / self._column("t2_intra_ms")))
        return np.stack([f * decay, (1 - f) * decay**2], axis=1)

    def turned(self, axis, gradients=None):
        """entry × measurement, along one axis or one for each entry"""
        b, direction = gradients or (self.b, self.direction)
        rows = slice(None) if len(b) == len(self.b) else [-1]
        square = (axis @ direction.T) ** 2 * (self._column("symmetry") != "isotropic")
        across = self._across(b * 1e-3 * (1 - square), self.big_delta_ms[rows])
        amplitude = self._amplitude(self.echo_time_ms[rows])
        return np.sum(amplitude * across, axis=1) * np.exp(-2e-3 * b * square)

    def mixtures(self, entries, weights, peaks, gradients=None):
        """`weights` has a column for each fascicle, then one for free water."""
        signals = weights[:, -1:] * water(gradients[0] if gradients else self.b)
        for k in range(entries.shape[1]):
            chosen = copy(self)
            chosen.index = self.index.iloc[entries[:, k]]
            signals += weights[:, k, None] * chosen.turned(peaks[:, k], gradients)
        return signals

    def residuals(self, signal, peaks, csf):
        """The residual sum of squares of every entry, or every pair, by SciPy's NNLS."""
        turned = [self.turned(peak) for peak in peaks]
        extra = [water(self.b)] * csf
        rss = [
            nnls(np.column_stack([*atoms, *extra]), signal)[1] ** 2 for atoms in product(*turned)
        ]
        return np.reshape(rss, [len(self.index)] * len(peaks))

    def __getitem__(self, name):
        small_s, big_s = SMALL_DELTA_MS * 1e-3, self.big_delta_ms * 1e-3
        rows = {
            "b_s_mm2": self.b,
            "gradient_t_m": np.sqrt(self.b * 1e6 / (big_s - small_s / 3)) / GAMMA_RAD_S_T / small_s,
            "small_delta_ms": np.full(len(self.b), SMALL_DELTA_MS),
            "big_delta_ms": self.big_delta_ms,
            "echo_time_ms": self.echo_time_ms,
            "transverse_ms": self.echo_time_ms,
        }
        return xr.Dataset(
            {key: ("measurement", values) for key, values in rows.items()}
            | {"direction": (("measurement", "axis"), self.direction)}
            | {"signal": (("entry", "measurement"), self.turned(Z).astype("f4"))}
            | {"standard_error": (("entry", "measurement"), 0 * self.turned(Z))}
        )

    def turning(self, name):
        timings, timing = np.unique(self.big_delta_ms, return_inverse=True)
        echoes, echo = np.unique(self.echo_time_ms, return_inverse=True)
        largest = np.array([self.b[timing == k].max() for k in range(len(timings))])
        nodes = 1.15 * largest[:, None] * (1 - np.cos(np.linspace(0, np.pi, 25))) / 2
        across = np.stack(
            [self._across(b * 1e-3, t) for b, t in zip(nodes, timings, strict=True)], 2
        )
        along = np.broadcast_to(np.exp(-2e-3 * nodes), across.shape)
        dimensions = ("entry", "compartment", "timings", "node")
        return xr.Dataset(
            {
                "across": (dimensions, across.astype("f4")),
                "along": (dimensions, along.astype("f4")),
                "amplitude": ((*dimensions[:2], "echoes"), self._amplitude(echoes)),
                "node_b_s_mm2": (dimensions[2:], nodes),
                "timing": ("measurement", timing),
                "echo": ("measurement", echo),
            }
        )
