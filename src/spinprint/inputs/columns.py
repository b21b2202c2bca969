"""Read a table by the names of its columns. All tables share these rules, at any size.

Named columns may come in any order, each with its unit. Other columns of text are ignored. A header
that cannot be understood is an error. A table without a header is returned as bare numbers, and the
caller must check that they suit the layout that it assumes.
"""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from spinprint.inputs.cells import (
    BLANK,
    SEPARATORS,
    is_comment,
    is_numeric,
    split_header,
    split_line,
)
from spinprint.inputs.errors import InputError
from spinprint.inputs.headings import Column, identify, spell_unit
from spinprint.inputs.text import (
    COMMENT,
    LARGEST,
    Table,
    check_rows,
    is_number,
    parse_numbers,
    parse_table,
    table_lines,
)

if TYPE_CHECKING:
    from spinprint.inputs.rows import Rows
    from spinprint.inputs.strings import Strings

log = logging.getLogger("spinprint")

HEADER_LINES = 500  # how far down a header is looked for
_FILLED = "[^" + "".join(f"\\x{ord(character):02x}" for character in BLANK) + "]"
_COUNTER = re.compile(
    r"(?i)(?:.*[\W_])?(?:id|index|idx|no|nr|n|number|label|row|name)(?:[\W_].*)?|"
)
# Matches the summary rows that a spreadsheet or ImageJ's Summarize puts below a table.
_SUMMARY = re.compile(
    r'(?i)[\s"]*(?:\d*"?[\s,;]"?)?'
    r'(?:(?:grand )?totals?|sum|mean|average|median|sd|std|min|max)\b[:"\s,;]'
)


@dataclass(frozen=True)
class Columns(Table):
    """A table with named columns. If the file has no header, `named` is empty: use `rows` then."""

    named: dict[str, NDArray[np.float64]] = field(default_factory=dict)  # in the reader's units
    text: dict[str, "Strings"] = field(default_factory=dict)
    with_unit: frozenset[str] = frozenset()  # the keys whose headings state a unit
    lead: list[float] = field(default_factory=list)  # lone numbers above the table
    headings: list[str] = field(default_factory=list)
    transposed: bool = False  # named rows; `lines` then counts columns
    unused: list[str] = field(default_factory=list)  # the headings of other columns of numbers

    def locate(self, row: int) -> str:
        return f"{self.path}, {'column' if self.transposed else 'line'} {self.lines[row]}"

    def need(self, *keys: str) -> NDArray[np.float64]:
        """Return these columns as row × column. The table is refused if one is missing."""
        if missing := [key for key in keys if key not in self.named]:
            raise InputError(
                f"{self.path}: the header '{', '.join(self.headings):.120}' does not name "
                f"{' or '.join(missing)}; expected {', '.join(keys)}"
            )
        return np.column_stack([self.named[key] for key in keys])


def read_columns(
    path: str | Path,
    columns: Mapping[str, Column],
    max_rows: int | None = None,
    max_bytes: int | None = None,
) -> Columns:
    """Read a table. `columns` describes the headings to look for, under the caller's own keys."""
    source = table_lines(path, max_bytes)
    filled = np.flatnonzero(source.search(_FILLED)) + 1
    top: dict[int, str] = {}
    for number in filled[:HEADER_LINES].tolist():
        top[number] = source[number - 1]
        if len(words := split_line(top[number], "")) > 1 and all(map(is_number, words)):
            break
    marked = np.flatnonzero(source.search('^[ \t"]*[#%/]'))
    comments = marked[np.fromiter(map(is_comment, source.take(marked)), bool)] + 1
    content = filled[~np.isin(filled, comments)]
    reader = _Reader(Path(path), columns, source, content, top, max_rows)
    turned = reader.named_rows if len(filled) == len(top) else lambda: None
    return reader.named_columns() or turned() or reader.bare()


@dataclass(frozen=True)
class _Reader:
    """Lines are numbered from 1."""

    path: Path
    columns: Mapping[str, Column]
    source: "Strings"  # all lines
    content: np.ndarray  # the numbers of the lines that are neither blank nor comments
    top: dict[int, str]  # the lines that are not blank, down to the first row of numbers alone
    max_rows: int | None

    def line(self, number: int) -> str:
        return self.source[number - 1]

    def known(self, headings: list[str]) -> list[int]:
        return [i for i, cell in enumerate(headings[:200]) if identify(cell, self.columns)]

    def numeric(self, headings: list[str]) -> list[int]:
        found = {i: identify(cell, self.columns) for i, cell in enumerate(headings[:200])}
        return [i for i, match in found.items() if match and not self.columns[match[0]].text]

    def named_columns(self) -> Columns | None:
        headers = []
        for number, line in self.top.items():
            headings, separator = split_header(line[:10_000])
            if not any(map(is_numeric, headings)) and self.numeric(headings):
                headers.append((len(self.known(headings)), number, headings, separator))
        for known, number, headings, separator in sorted(headers, reverse=True)[:5]:
            comment, most = is_comment(self.line(number)), 2 * known >= len(headings)
            prose = separator == " " and not most
            if comment and prose:
                continue
            numbers = self.content[self.content > number]
            if len(numbers) and (with_units := self.add_units(headings, self.line(numbers[0]))):
                headings, numbers = with_units, numbers[1:]
            if start := self.first_row(headings, separator, numbers, exact=comment or prose):
                return self.under(headings, number, numbers, *start)
            if not comment and most and known > 1 and len(numbers):
                self.under(headings, number, numbers, 0, self.separator(numbers[0], separator))
        return None

    def separator(self, number: int, usual: str) -> str:
        return next((s for s in (usual, *SEPARATORS) if s in self.line(number)), usual)

    def add_units(self, headings: list[str], line: str) -> list[str] | None:
        """The headings with the units in the line below them, if that is a row of units."""
        cells, separator = split_header(line)
        units = {unit for column in self.columns.values() for unit in column.units} - {"1"}
        spelt = set(map(spell_unit, cells))
        if any(map(is_numeric, cells)) or not (units & spelt or spelt == {""}):
            return None
        # Between blanks, an empty cell does not keep its place.
        if len(cells) > len(headings) or (len(cells) < len(headings) and separator == " "):
            return None
        cells += [""] * (len(headings) - len(cells))
        pairs = zip(headings, map(spell_unit, cells), strict=True)
        return [self.with_unit(name, unit) for name, unit in pairs]

    def with_unit(self, heading: str, unit: str) -> str:
        stated = (identify(heading, self.columns) or ("", ""))[1]
        if unit and stated not in ("", unit):
            raise InputError(
                f"{self.path}: the column '{heading}' has the unit '{unit:.40}' below it"
            )
        return f"{heading} ({unit})" if unit and not stated else heading

    def first_row(
        self, headings: list[str], usual: str, numbers: np.ndarray, exact: bool
    ) -> tuple[int, str] | None:
        """Find the first row that suits a header.

        Return its index in `numbers` and its separator.
        """
        wanted = self.numeric(headings)
        for at, number in enumerate(numbers[:10]):
            line = self.line(number)
            for separator in dict.fromkeys((usual, *SEPARATORS)):
                cells = split_line(line, separator)
                if len(cells) == len(headings) + 1 and self.has_row_names(numbers, line):
                    headings.insert(0, "")
                    return at, separator
                if not wanted or len(cells) <= wanted[-1]:
                    continue
                spare = cells[len(headings) - 1 :]
                fits = len(cells) == len(headings) or not (exact or any(map(is_numeric, spare[:1])))
                one_each = all(len(cells[i].split()) == 1 for i in wanted) or separator == usual
                if fits and one_each and all(is_numeric(cells[i]) for i in wanted):
                    return at, separator
            if sum(map(is_number, split_line(line, ""))) > 1:
                break
        return None

    def has_row_names(self, numbers: np.ndarray, line: str) -> bool:
        """R's write.table puts "1", "2", … before the rows, and no heading above them."""
        return line.startswith('"1"') and self.line(numbers[-1]).startswith(f'"{len(numbers)}"')

    def under(
        self, headings: list[str], header: int, numbers: np.ndarray, at: int, separator: str
    ) -> Columns:
        """The table under a header, whose first row is on line `numbers[at]`."""
        above = [n for n, line in self.top.items() if n < header and not is_comment(line)]
        titles, lead = [], []
        for number in above + numbers[:at].tolist():
            words = split_line(self.line(number), "")
            if len(headings) > 1 and words and all(map(is_number, words)):
                lead += self.lone_number(number)
            elif number > header and len(split_line(self.line(number), separator)) >= len(headings):
                at = int(np.searchsorted(numbers, number))  # a damaged first row
                break
            else:
                titles.append(self.line(number).replace('"', "").strip(" \t,;"))
        rows = self.rows_under(headings, header, self.without_summary(numbers[at:]), separator)
        return self.collect(headings, rows, titles, lead, transposed=False)

    def without_summary(self, numbers: np.ndarray) -> np.ndarray:
        while (
            len(numbers) > 1
            and _SUMMARY.match(self.line(numbers[-1]))
            and not _SUMMARY.match(self.line(numbers[0]))
        ):
            log.warning("%s, line %d: is left out as a summary.", self.path, numbers[-1])
            numbers = numbers[:-1]
        return numbers

    def rows_under(
        self, headings: list[str], header: int, numbers: np.ndarray, separator: str
    ) -> "Rows":
        """These lines as cells. Each row must have the header's number of them."""
        from spinprint.inputs.rows import Rows

        check_rows(self.path, len(numbers), self.max_rows)
        rows = Rows.split(self.path, self.source.take(numbers - 1), numbers, separator)
        count, last = len(headings), self.known(headings)[-1]
        wrong = rows.widths <= last
        # If the last column is free text, it may be absent or contain the separator.
        if last == count - 1 or any(map(is_numeric, rows.column(count - 1).distinct()[0])):
            short = rows.widths < count
            if separator.strip(" "):
                short[short] = (
                    self.source.take(rows.numbers[short] - 1).count(separator) < count - 1
                )
            wrong |= short | (rows.widths > count)
        if wrong.any():
            row = wrong.argmax()
            raise InputError(
                f"{self.path}, line {rows.numbers[row]}: has {rows.widths[row]} cells, but the "
                f"header on line {header} has {count}"
            )
        return rows

    def lone_number(self, number: int) -> list[float]:
        line = COMMENT.sub("", self.line(number)).strip(' \t,;"')
        row = parse_numbers(self.path, self.source.of([line]), [number], True)[0].tolist()
        if len(row) > 1:
            raise InputError(f"{self.path}, line {number}: has other columns than the rest")
        return row

    def named_rows(self) -> Columns | None:
        """Read a table that was transposed together with its header, or return None if it is not
        one.
        """
        from spinprint.inputs.rows import Rows

        lines = {n: line for n, line in self.top.items() if not is_comment(line)}
        for separator in SEPARATORS[:4]:
            rows = {n: split_line(line, separator) for n, line in lines.items()}
            named = [
                n
                for n, cells in rows.items()
                if len(cells) > 1 and self.numeric(cells[:1]) and is_numeric(cells[1])
            ]
            if len(named) < min(2, len(self.columns)):
                continue
            count = len(rows[named[0]])
            for number in named:
                if len(rows[number]) != count:
                    raise InputError(
                        f"{self.path}, line {number}: has {len(rows[number])} cells, "
                        f"but line {named[0]} has {count}"
                    )
            table = [cells for cells in rows.values() if len(cells) == count]
            headings, *rest = map(list, zip(*table, strict=True))
            titles = [lines[n].strip(' \t,;"') for n in lines if n < named[0]]
            check_rows(self.path, len(rest), self.max_rows)
            return self.collect(
                headings, Rows.of(rest, range(2, len(rest) + 2)), titles, [], transposed=True
            )
        return None

    def collect(
        self,
        headings: list[str],
        rows: "Rows",
        titles: list[str],
        lead: list[float],
        transposed: bool,
    ) -> Columns:
        places: dict[str, tuple[int, str]] = {}
        first, unused = list(rows.cells.take(np.arange(rows.widths[0]))), []
        for i, heading in enumerate(headings):
            if (match := identify(heading, self.columns)) is None:
                if any(map(is_numeric, first[i : i + 1])) and not _COUNTER.fullmatch(heading[:100]):
                    log.warning("%s: the column '%.40s' is not used.", self.path, heading)
                    unused.append(heading)
                continue
            key, unit = match
            if key in places:
                raise InputError(
                    f"{self.path}: the columns '{headings[places[key][0]]}' and '{heading}' "
                    f"both name {key}"
                )
            if unit and unit not in (units := self.columns[key].units):
                known = f"; known: {', '.join(units)}" if units else ""
                raise InputError(f"{self.path}: the unit of '{heading}' is not understood{known}")
            places[key] = i, unit
        text = {
            key: rows.column(i).sub(r"\s+(?:#|//|%)\s.*", "").sub("\xa0", " ")
            for key, (i, _) in places.items()
            if self.columns[key].text
        }
        numeric = {key: place for key, place in places.items() if key not in text}
        lines = rows.numbers.tolist()
        matrix = self.floats([rows.column(i) for i, _ in numeric.values()], lines, transposed)
        with np.errstate(over="ignore"):
            named = {
                key: column * self.columns[key].units.get(unit, 1.0)
                for column, (key, (_, unit)) in zip(matrix.T, numeric.items(), strict=True)
            }
        stated = frozenset(key for key, (_, unit) in places.items() if unit)
        return Columns(
            self.path,
            matrix.ravel(),
            np.full(len(matrix), len(numeric)),
            lines,
            titles,
            named,
            text,
            stated,
            lead,
            headings,
            transposed,
            unused,
        )

    def floats(self, columns: list["Strings"], lines: list[int], transposed: bool) -> np.ndarray:
        """Row × column."""
        plain = [values for column in columns if (values := column.floats()) is not None]
        if len(plain) == len(columns) and not any((abs(v) > LARGEST).any() for v in plain):
            return np.column_stack(plain)
        # There are decimal commas, comments or errors. What a comma means depends on all cells.
        body = [";".join(cells) for cells in zip(*columns, strict=True)]
        body = [COMMENT.sub("", line) if "#" in line or " " in line else line for line in body]
        for number, line in zip(lines, body, strict=True):
            if line.count(";") != len(columns) - 1 or ";;" in f";{line.strip()};":
                place = f"{'column' if transposed else 'line'} {number}"
                raise InputError(f"{self.path}, {place}: a cell is empty, or is not one number")
        numbers = parse_numbers(self.path, self.source.of(body), lines, decimal_comma=True)
        matrix = Table(self.path, *numbers, lines, []).matrix()
        if matrix.shape[1] != len(columns):
            raise InputError(f"{self.path}: a cell is empty, or is not one number")
        return matrix

    def bare(self) -> Columns:
        """A table without a header."""
        table = parse_table(self.path, self.without_text(), max_rows=self.max_rows)
        skip = int((table.widths[:4] > 1).argmax())
        width, start = table.widths[skip], table.lines[skip]
        above = [
            n for n in self.top if n < table.lines[0] and not self.top[n].startswith("VERSION")
        ]
        if table.lines[skip : skip + 2] == [start, start]:  # rows that each start with a name
            self.refuse_header(start, table.header[-1])
        for number in above[-1:] if width > 1 else []:
            line = self.line(number)
            headings, separator = split_header(line)
            if len(list(filter(None, headings))) != width or any(map(is_numeric, headings)):
                continue
            if separator != " " and (not is_comment(line) or " " not in "".join(headings)):
                self.refuse_header(number, line)
            alike = len(self.line(start).split()) == width
            followed = number + 1 in self.top or number + 1 in self.content
            if separator == " " and alike and not is_comment(line) and followed:
                self.refuse_header(number, line)
            log.info(
                "%s, line %d: '%.60s' is read as a title, not as the columns' names.",
                *(self.path, number, line),
            )
        rest = table.numbers[skip:], table.widths[skip:], table.lines[skip:]
        return Columns(self.path, *rest, table.header, lead=table.numbers[:skip].tolist())

    def refuse_header(self, number: int, line: str) -> None:
        raise InputError(
            f"{self.path}, line {number}: the header '{line.strip():.80}' is not understood. "
            f"Name the columns among {', '.join(self.columns)}; or, if it is a title, "
            "remove it"
        )

    def without_text(self) -> "Strings":
        """Return the lines with any column removed that holds words in every row."""
        numbers = [n for n, line in self.top.items() if not is_comment(line)]
        if not numbers or all(map(is_number, split_line(self.top[numbers[-1]], ""))):
            return self.source
        numbers = self.content.tolist()
        last = self.line(numbers[-1])
        separator = next((s for s in SEPARATORS[:3] if s in last), " ")
        pattern = list(map(_is_word, split_line(last, separator)))
        rows = {n: split_line(self.line(n), separator) for n in numbers}
        rows = {n: cells for n, cells in rows.items() if list(map(_is_word, cells)) == pattern}
        if pattern.count(False) < 2 or not any(pattern):
            return self.source
        labels = {cells[0] for cells in rows.values()}
        named_rows = len(labels) == len(rows) <= len(self.columns) and pattern[0]
        if named_rows and not any(re.search(r"\d", label) for label in labels):
            self.refuse_header(min(rows), ", ".join(cells[0] for cells in rows.values()))
        for number in numbers:
            if number < min(rows) and len(split_header(self.line(number))[0]) == len(pattern):
                self.refuse_header(number, self.line(number))
        kept = [";".join(cell for cell in cells if not _is_word(cell)) for cells in rows.values()]
        return self.source.replaced(np.array(list(rows)) - 1, kept)


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not is_number(cell)
