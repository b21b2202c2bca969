"""Results as CSV, in which a user's text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

import numpy as np

# A spreadsheet would run a cell that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def csv_text(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Text is quoted and numbers are not. NaN is an empty cell."""
    lines = (",".join(map(_cell, row)) for part in ([head], rows) for row in part)
    return "".join(f"{line}\n" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, str):
        return '"{}"'.format(("'" * value.startswith(_FORMULA) + value).replace('"', '""'))
    if isinstance(value, float | np.floating):
        return f"{value:.7g}" if np.isfinite(value) else ""
    return str(int(value))  # type: ignore[call-overload]


def looks_like_a_number(text: str) -> bool:
    """Whether a spreadsheet that ignores quotes would show it otherwise, as it shows 007 as 7."""
    plain = re.fullmatch(r"[1-9]\d{0,10}|0", text)
    return not plain and bool(re.fullmatch(r"[\d.+-]+(?:[eE][+-]?\d+)?", text))


def read_back(text: str) -> list[dict[str, float]]:
    """The rows of a table of numbers that `csv_text` wrote."""
    rows = csv.DictReader(io.StringIO(text))
    return [{name: _number(cell) for name, cell in row.items()} for row in rows]


def _number(cell: str) -> float:
    return int(cell) if cell.lstrip("-").isdigit() else float(cell or "nan")
