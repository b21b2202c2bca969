"""Read the tables that `turning` stores."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from numpy.typing import NDArray

from spinprint.protocols.protocol import Floats

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset


class Profiles:
    """One timing's stored profiles, which give each compartment's signal at any b and angle."""

    def __init__(
        self, turning: "Dataset", entries: NDArray[np.int64], index: "DataFrame", timing: int
    ) -> None:
        """`index` describes `entries`."""
        nodes = turning["node_b_s_mm2"].values[timing].astype(float)
        self._isotropic = (index["symmetry"] == "isotropic").to_numpy()
        self._last_s_mm2, self.degree = nodes[-1], len(nodes) - 1
        to_series = np.linalg.pinv(self._chebyshev(nodes))
        self._across, self._along = (
            np.nan_to_num(turning[name][:, :, timing].values[entries].astype(float)) @ to_series
            for name in ("across", "along")
        )

    def _chebyshev(self, b_s_mm2: Floats) -> Floats:
        return chebvander(2 * b_s_mm2 / (self._last_s_mm2 or 1) - 1, self.degree).T

    def _read(self, series: Floats, b_s_mm2: Floats) -> Floats:
        return np.tensordot(series, self._chebyshev(b_s_mm2), 1)

    def at(self, b_s_mm2: Floats, square: Floats) -> Floats:
        """entry × compartment × point, for points with a b and a squared cosine with the axis."""
        values = self._read(self._across, b_s_mm2 * (1 - square))
        values *= self._read(self._along, b_s_mm2 * square)
        values[self._isotropic] = self._read(self._across[self._isotropic], b_s_mm2)
        return values
