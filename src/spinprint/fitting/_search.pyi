from enum import Enum

import numpy as np
from numpy.typing import NDArray

from spinprint.fitting.problem import Problem

RANK_MULTIPLE: int
ENTRY_MULTIPLE: int

def search(
    table: NDArray[np.float64],
    terms: NDArray[np.int64],
    shell: NDArray[np.int64],
    gradient: NDArray[np.float64],
    coordinates: NDArray[np.float64],
    water: NDArray[np.float64],
    values: NDArray[np.float64],
    coarseness: NDArray[np.float64],
    signal: NDArray[np.float64],
    direction: NDArray[np.float64],
    deviation: NDArray[np.float64] | None,
    own_water: NDArray[np.float64],
    sigma: NDArray[np.float64],
    explained: NDArray[np.float64],
    entry: NDArray[np.int64],
    weight: NDArray[np.float64],
    residual: NDArray[np.float64],
    moments: NDArray[np.float64],
) -> None:
    """Fills entry, weight, residual and moments. kernel/search/problem.hpp describes them."""

class Orientation(Enum):
    parallel = 0
    dispersed = 1
    odf = 2
    powder = 3

class Posterior:
    def __init__(self, problem: Problem) -> None: ...
    def fit(self, *arrays: np.ndarray | None) -> None:
        """The arrays of `Batch` in kernel/posterior/problem.hpp, in its order."""
