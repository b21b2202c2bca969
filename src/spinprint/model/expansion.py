"""A basis in the form that the kernels take: a few functions of the measurements for each order."""

from dataclasses import dataclass

import numpy as np

from spinprint.dictionary.legendre import Integers, rank
from spinprint.model.basis import Basis
from spinprint.protocols.protocol import Floats

MOST_ORDERS = 64


@dataclass(frozen=True)
class Expansion:
    """Entry i along u gives scale Σ_t,j coordinates[i, j] functions[j, t, m] P_2l(u · axes[t, m]).

    Function j belongs to the order 2l if starts[l] ≤ j < starts[l + 1].
    """

    functions: Floats  # function × layer × measurement
    starts: Integers
    coordinates: Floats  # entry × function; distances are those of the signals, over `scale`
    scale: float  # the root mean square of the mean entry, over measurements and orientations

    @property
    def orders(self) -> int:
        return len(self.starts) - 1

    def order_sizes(self) -> Floats:
        """The largest root mean square that each order has in any entry, over `scale`."""
        parts = np.split(self.coordinates, self.starts[1:-1], axis=1)
        return np.array([np.linalg.norm(part, axis=1).max() for part in parts])


def expand(
    basis: Basis, tolerance: float, most_orders: int = MOST_ORDERS, most_functions: int = 1000
) -> Expansion:
    """Each order misses no entry by more than `tolerance` times the scale."""
    weighted, count = basis.weighted(), basis.table.shape[3]
    scale = float(np.linalg.norm(weighted @ basis.coordinates.mean(axis=0))) or 1.0
    functions, coordinates = [], []
    for order in range(min(basis.table.shape[2], most_orders)):
        triangle = np.linalg.qr(weighted[:, :, order].reshape(-1, count), mode="r")
        _, sizes, mixing = np.linalg.svd(np.asarray(triangle), full_matrices=False)
        scores = basis.coordinates @ mixing.T * sizes / scale
        kept = min(rank(scores, tolerance), most_functions)
        if order and np.linalg.norm(scores, axis=1).max() < tolerance / 2:
            kept = 0
        own = basis.table[:, :, order] @ (mixing[:kept].T / np.maximum(sizes[:kept], 1e-300))
        functions.append(own[basis.shell].T)
        coordinates.append(scores[:, :kept])
    while not len(functions[-1]):
        del functions[-1], coordinates[-1]
    starts = np.cumsum([0, *map(len, functions)])
    joined = np.ascontiguousarray(np.concatenate(functions))
    return Expansion(joined, starts, np.hstack(coordinates), scale)
