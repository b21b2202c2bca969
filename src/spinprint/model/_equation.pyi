import numpy as np

from spinprint.model.grids import Interpolant

# kernel/equation.hpp describes every array.

def interpolate(
    function: Interpolant, grid: np.ndarray, points: np.ndarray, out: np.ndarray
) -> None: ...
def add_signals(
    axes: np.ndarray,
    functions: np.ndarray,
    starts: np.ndarray,
    watson: np.ndarray,
    voxel: np.ndarray,
    coordinates: np.ndarray,
    direction: np.ndarray,
    alignment: np.ndarray,
    fan: np.ndarray,
    odf: np.ndarray | None,
    signal: np.ndarray,
) -> None: ...
