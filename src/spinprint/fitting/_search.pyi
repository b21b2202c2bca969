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
    signal: NDArray[np.float64],
    direction: NDArray[np.float64],
    sigma: NDArray[np.float64],
    entry: NDArray[np.int64],
    weight: NDArray[np.float64],
    residual: NDArray[np.float64],
    moments: NDArray[np.float64],
    baseline: bool,
) -> None:
    """Fills entry, weight, residual and moments. kernel/problem.hpp describes every array."""
