"""The index: row i describes entry i."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from spinprint.substrates.base import COLUMNS, Morphometry, Substrate

if TYPE_CHECKING:
    import pandas as pd


def _parameters(substrate: Substrate) -> dict[str, Any]:
    """One scalar a column: size_um becomes size_x_um, size_y_um and size_z_um."""
    columns: dict[str, Any] = {}
    for key, value in substrate.parameters().items():
        if isinstance(value, tuple):
            columns |= {
                key.replace("_um", f"_{a}_um"): v for a, v in zip("xyz", value, strict=True)
            }
        else:
            columns[key] = value
    return columns


def build_index(entries: Iterable[tuple[str, Substrate, Morphometry, str]]) -> "pd.DataFrame":
    """Each entry comes with its substrate's name first, and its method last."""
    import pandas as pd

    given, derived = [], []
    for name, substrate, morphometry, method in entries:
        given.append({"substrate": name} | _parameters(substrate))
        derived.append(
            [
                substrate.intra_fraction(morphometry),
                *(morphometry.get(column, float("nan")) for column in COLUMNS),
                substrate.volume_fraction(morphometry) or float("nan"),
                method,
                substrate.symmetry,
            ]
        )
    columns = ["intra_fraction", *COLUMNS, "volume_fraction", "method", "symmetry"]
    return pd.DataFrame(given).join(pd.DataFrame(derived, columns=columns))


def varied_parameters(index: "pd.DataFrame") -> list[str]:
    """The numeric parameters that take more than one value. Parameters precede intra_fraction."""
    parameters = index.iloc[:, : list(index.columns).index("intra_fraction")]
    counts = parameters.select_dtypes("number").nunique()
    return list(counts.index[counts > 1])
