"""A table of signals with a row for each sample, as spectroscopy gives them."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spinprint.inputs.cells import is_blank, is_comment, is_numeric, split_line, split_rows
from spinprint.inputs.errors import InputError
from spinprint.inputs.text import check_rows, parse_numbers, read_lines
from spinprint.model.results import Results, Role
from spinprint.protocols.protocol import Floats
from spinprint.scans.names import File
from spinprint.scans.tables import csv_text

MOST_SAMPLES = 1_000_000
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_NAMING = re.compile(
    r"(?i)(?:.*[\W_])?(?:name|sample|id|subject|voxel|roi|group|label|index)s?|unnamed: \d+|"
)


def is_table(path: File) -> bool:
    return Path(path).suffix.lower() in (".csv", ".tsv", ".txt")


@dataclass(frozen=True)
class Samples:
    labels: dict[str, list[str]]  # the columns that are not signals, under their headings
    signals: Floats  # sample × measurement; NaN where a cell is empty
    lines: list[int]

    def table(self, results: Results) -> str:
        """The labels, and then the results under the names that their maps would have."""
        columns = dict(_columns(results))
        head = [f"{name}_given" if name in columns else name for name in self.labels]
        rows = zip(*self.labels.values(), *columns.values(), strict=True)
        return csv_text([*head, *columns], rows)


def _columns(results: Results) -> Iterator[tuple[str, np.ndarray]]:
    for name, variable in results.variables.items():
        values = variable.values
        if values.ndim == 1:
            yield name, values
        elif variable.role in (Role.DIRECTION, Role.VECTOR):
            for k, axis in np.ndindex(values.shape[1:]):
                yield f"{name}_{'xyz'[axis]}_{k}", values[:, k, axis]
        else:
            yield from ((f"{name}_{k}", column) for k, column in enumerate(values.T))


def read_samples(file: File, b_s_mm2: Floats) -> Samples:
    """The table's signals must be as many as these b-values, and in their order."""
    from spinprint.inputs.strings import Strings

    path, count = Path(file), len(b_s_mm2)
    rows = _read_rows(path, count)
    width = max(map(len, rows.values()))
    rows = {number: cells + [""] * (width - len(cells)) for number, cells in rows.items()}
    head = next(iter(rows.values()))
    has_header = _is_header(head, b_s_mm2)
    rows = {number: cells for number, cells in rows.items() if not (has_header and cells == head)}
    if not rows:
        raise InputError(f"{path}: has no rows under its header")
    columns = list(zip(*rows.values(), strict=True))
    measured = _signal_columns(path, head if has_header else None, columns, count)
    body = []
    for number, cells in rows.items():
        numbers = ["nan" if cells[k].lower() in _MISSING else cells[k] for k in measured]
        if bad := [cell for cell in numbers if not is_numeric(cell) or ";" in cell]:
            raise InputError(f"{path}, line {number}: '{bad[0]:.40}' is not a number")
        body.append(";".join(numbers))
    values, _ = parse_numbers(path, Strings.of(body), list(rows), decimal_comma=True)
    signals = values.reshape(len(rows), count)
    labels: dict[str, list[str]] = {}
    for k in sorted(set(range(width)) - set(measured)):
        heading = (head[k].lstrip("#% ") if has_header else "") or "name"
        if any(columns[k]):
            labels[f"{heading}_{k + 1}" if heading in labels else heading] = list(columns[k])
    return Samples(labels, signals, list(rows))


def _read_rows(path: Path, count: int) -> dict[int, list[str]]:
    """The cells by line number, from the header or the first row on."""
    numbered = enumerate(read_lines(path), 1)
    lines = {number: line for number, line in numbered if not is_blank(line)}
    if not lines:
        raise InputError(f"{path}: is empty")
    check_rows(path, len(lines) - 1, MOST_SAMPLES)
    first = list(lines.values())[:50]
    widths = {s: max(len(split_line(line, s)) for line in first) for s in ("\t", ";", ",", " ")}
    separator = next((s for s, width in widths.items() if width >= max(count, 2)), None)
    separator = separator or next((s for s, width in widths.items() if width > 1), ",")
    rows = dict(split_rows(path, list(lines.values()), list(lines), separator))
    filled = {number: sum(map(bool, cells)) for number, cells in rows.items()}
    usual = max(Counter(filled.values()).items(), key=lambda pair: pair[0] * pair[1])[0]

    def is_remark(number: int) -> bool:
        """A title, a comment or a footer, as against a row with cells missing."""
        numbers = sum(map(is_numeric, rows[number]))
        if is_comment(lines[number]):
            return filled[number] < usual - 1
        return 2 * filled[number] < usual + 1 and not numbers

    rows = {number: cells for number, cells in rows.items() if cells and not is_remark(number)}
    if not rows:
        raise InputError(f"{path}: holds no table of signals")
    _check_widths(path, rows, lines, separator)
    return rows


def _check_widths(
    path: Path, rows: dict[int, list[str]], lines: dict[int, str], separator: str
) -> None:
    """A row with a cell too few or too many would put its signals under other measurements."""
    first, *others = rows
    if others and len(rows[first]) == len(rows[others[0]]) - 1 and not is_numeric(rows[first][-1]):
        rows[first].insert(0, "")  # R writes no heading over the rows' names
    width = len(rows[first])
    for number in others:
        cells = len(rows[number])
        ends_empty = separator != " " and lines[number].rstrip(' "').endswith(separator)
        if cells > width or (cells < width and not ends_empty):
            raise InputError(
                f"{path}, line {number}: has {cells} cells, but line {first} has {width}"
            )


def _is_header(cells: list[str], b_s_mm2: Floats) -> bool:
    """A row of words is, and so is one of the measurements' numbers or b-values."""
    count = len(b_s_mm2)
    last = [cell for cell in cells[-count:] if cell.lower() not in _MISSING]
    if 2 * sum(map(is_numeric, last)) <= len(last) or (cells[0] and _NAMING.fullmatch(cells[0])):
        return True
    try:
        numbers = np.array([float(cell.replace(",", ".")) for cell in cells[-count:]])
    except ValueError:
        return False
    known = (np.arange(count), np.arange(count) + 1, b_s_mm2, b_s_mm2 / 1000)
    return len(numbers) == count and any(
        np.allclose(numbers, each, rtol=0.02, atol=1e-3 * each.max()) for each in known
    )


def _signal_columns(
    path: Path, head: list[str] | None, columns: list[tuple[str, ...]], count: int
) -> list[int]:
    """The columns that hold the signals, in the order of the measurements."""

    def names_samples(k: int) -> bool:
        cells = [cell for cell in columns[k] if cell.lower() not in _MISSING]
        if 2 * sum(map(is_numeric, cells)) < len(cells):
            return True
        if head is not None:
            return bool(_NAMING.fullmatch(head[k]))
        counts = ([str(n + start) for n in range(len(cells))] for start in (0, 1))
        return k == 0 and len(columns) > count and cells in counts

    measured = [k for k in range(len(columns)) if not names_samples(k)]
    if head is not None:
        # Headings such as m0, m1 and m2 tell the signals from other numbers, and give their order.
        forms = {k: re.sub(r"\d+", "0", head[k]) for k in measured}
        form, members = Counter(forms.values()).most_common(1)[0] if forms else ("", 0)
        if form.count("0") == 1 and (members == count or (members > 2 and form != "0")):
            numbers = {k: int(re.sub(r"\D", "", head[k])) for k in measured if forms[k] == form}
            ranks = sorted(numbers.values())
            if ranks == list(range(ranks[0], ranks[0] + members)) and ranks[0] in (0, 1):
                measured = sorted(numbers, key=numbers.__getitem__)
            elif members == count:
                measured = list(numbers)
    if len(measured) != count:
        advice = "head any other column of numbers 'name', or give the table's own bval and bvec"
        if len(columns[0]) == count:
            advice = "it has that many rows, so transpose it to have a row for each sample"
        raise InputError(
            f"{path}: has {len(measured)} columns of signals, but there are {count} measurements; "
            + advice
        )
    return measured
