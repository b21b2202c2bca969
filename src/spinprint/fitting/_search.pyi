from enum import Enum

import numpy as np
from numpy.typing import NDArray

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
    sigma: NDArray[np.float64],
    explained: NDArray[np.float64],
    entry: NDArray[np.int64],
    weight: NDArray[np.float64],
    residual: NDArray[np.float64],
    moments: NDArray[np.float64],
    baseline: bool,
) -> None:
    """Fills entry, weight, residual and moments. kernel/problem.hpp describes every array."""

# kernel/mixture_problem.hpp describes the rest.

class Tissue(Enum):
    parallel = 0
    dispersed = 1
    odf = 2
    powder = 3

class Interpolant:
    def __init__(
        self,
        axes: int,
        grids: list[tuple[list[list[float]], NDArray[np.int64]]],
        values: np.ndarray,
    ) -> None: ...
    def __call__(self, grid: np.ndarray, points: np.ndarray, out: np.ndarray) -> None: ...

class Family:
    def __init__(self, coordinates: Interpolant, *arrays: np.ndarray) -> None: ...

class Mixture:
    def __init__(
        self, tissue: Tissue, fascicles: int, families: list[Family], *rest: np.ndarray | float
    ) -> None: ...
    def fit(self, *arrays: np.ndarray | bool) -> None: ...
