from dataclasses import dataclass
import numpy as np
@dataclass(frozen=True)
class Throats:
    radius: np.ndarray
    gap: np.ndarray
@dataclass(frozen=True)
class Walls:
    radius: float = np.inf
    fraction: float = 0
    closed: bool = False
    throats: Throats | None = None
    pilot_order: float | None = None
