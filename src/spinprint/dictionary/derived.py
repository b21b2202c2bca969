"""Quantities that users publish, and that follow from an entry's parameters and geometry."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

DERIVED = ("mean_radius_um", "residence_time_ms", "exchange_time_ms")


def derived_parameters(index: "pd.DataFrame") -> "pd.DataFrame":
    """The mean radius, residence time and exchange time of each row of an index of any format.

    The residence time of water inside the walls is V/(κS), for a permeability κ. The exchange time
    is that times the outside's share of the water. Both are infinite where the walls are
    impermeable. A value is NaN where it has no meaning: all three for free water, both times
    without water inside, and the exchange time without water outside.

    `mean_radius_um` can also be a parameter of the config. To find the axes of a grid, use
    `spinprint.dictionary.index.given_parameters`, which has it only where it was given.
    """
    import pandas as pd

    def column(name: str) -> np.ndarray:
        return index[name].to_numpy(float) if name in index else np.full(len(index), np.nan)

    inside = column("intra_fraction")
    rate_per_ms = np.nan_to_num(column("permeability_um_ms")) * column("surface_to_volume_per_um")
    with np.errstate(divide="ignore"):
        residence_ms = np.where(inside > 0, 1 / rate_per_ms, np.nan)
    exchange_ms = residence_ms * np.where(inside < 1, 1 - inside, np.nan)
    values = column("mean_radius_um"), residence_ms, exchange_ms
    return pd.DataFrame(dict(zip(DERIVED, values, strict=True)), index=index.index)
