"""The rule that all tables share.

Named columns win, in any order and with their units. Text columns are ignored. A header that cannot
be understood is an error. A table without one comes as bare numbers, which its reader must find
plausible for the layout that it assumes.
"""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spinprint.inputs.cells import (
    SEPARATORS,
    is_blank,
    is_comment,
    is_numeric,
    split_header,
    split_line,
    split_rows,
)
from spinprint.inputs.errors import InputError
from spinprint.inputs.headings import Column, identify, spell_unit
from spinprint.inputs.text import (
    COMMENT,
    Table,
    check_rows,
    is_number,
    parse_numbers,
    parse_table,
    read_lines,
)

log = logging.getLogger("spinprint")

HEADER_LINES = 500  # how far down a header is looked for
_COUNTER = re.compile(
    r"(?i)(?:.*[\W_])?(?:id|index|idx|no|nr|n|number|label|row|name)(?:[\W_].*)?|"
)
# What a spreadsheet or ImageJ's Summarize puts below a table.
_SUMMARY = re.compile(
    r'(?i)[\s"]*(?:\d*"?[\s,;]"?)?'
    r'(?:(?:grand )?totals?|sum|mean|average|median|sd|std|min|max)\b[:"\s,;]'
)

Lines = dict[int, str]  # by their numbers, from 1


@dataclass(frozen=True)
class Columns(Table):
    """`named` is empty if the file has no header. Only then are `rows` to be read."""

    named: dict[str, NDArray[np.float64]] = field(default_factory=dict)  # in the reader's units
    text: dict[str, list[str]] = field(default_factory=dict)
    with_unit: frozenset[str] = frozenset()  # the keys whose headings state a unit
    lead: list[float] = field(default_factory=list)  # lone numbers above the table
    headings: list[str] = field(default_factory=list)
    transposed: bool = False  # named rows; `lines` then counts columns
    unused: list[str] = field(default_factory=list)  # the headings of other columns of numbers

    def locate(self, row: int) -> str:
        return f"{self.path}, {'column' if self.transposed else 'line'} {self.lines[row]}"

    def need(self, *keys: str) -> NDArray[np.float64]:
        """Row × these columns."""
        if missing := [key for key in keys if key not in self.named]:
            raise InputError(
                f"{self.path}: the header '{', '.join(self.headings):.120}' does not name "
                f"{' or '.join(missing)}; expected {', '.join(keys)}"
            )
        return np.column_stack([self.named[key] for key in keys])


def read_columns(
    path: str | Path, columns: Mapping[str, Column], max_rows: int | None = None
) -> Columns:
    """A table whose header, if it has one, may name `columns`."""
    path = Path(path)
    source = read_lines(path)
    lines = {n: line for n, line in enumerate(source, 1) if not is_blank(line)}
    top: Lines = {}
    for number, line in islice(lines.items(), HEADER_LINES):
        top[number] = line
        if len(words := split_line(line, "")) > 1 and all(map(is_number, words)):
            break
    reader = _Reader(path, columns, lines, top, max_rows)
    return reader.named_columns() or reader.named_rows() or reader.bare(source)


@dataclass(frozen=True)
class _Reader:
    path: Path
    columns: Mapping[str, Column]
    lines: Lines  # all that are not blank
    top: Lines  # those down to the first row of numbers alone
    max_rows: int | None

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
            comment, most = is_comment(self.lines[number]), 2 * known >= len(headings)
            prose = separator == " " and not most
            if comment and prose:
                continue
            numbers = [n for n, line in self.lines.items() if n > number and not _remark(line)]
            headings = self.add_units(headings, numbers)
            if start := self.first_row(headings, separator, numbers, exact=comment or prose):
                return self.under(headings, number, numbers, *start)
            if not comment and most and known > 1 and numbers:
                self.under(headings, number, numbers, 0, self.separator(numbers[0], separator))
        return None

    def separator(self, number: int, usual: str) -> str:
        return next((s for s in (usual, *SEPARATORS) if s in self.lines[number]), usual)

    def add_units(self, headings: list[str], numbers: list[int]) -> list[str]:
        """Take a row of units off the top of the table, and into the headings."""
        cells = split_header(self.lines[numbers[0]])[0] if numbers else []
        units = {unit for column in self.columns.values() for unit in column.units} - {"1"}
        spelt = set(map(spell_unit, cells))
        if any(map(is_numeric, cells)) or not (units & spelt or spelt == {""}):
            return headings
        if len(cells) > len(headings) or (
            len(cells) < len(headings) and not _parted(self, numbers)
        ):
            return headings
        numbers.pop(0)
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
        self, headings: list[str], usual: str, numbers: list[int], exact: bool
    ) -> tuple[int, str] | None:
        """The first row that suits a header, and its separator."""
        wanted = self.numeric(headings)
        for at, number in enumerate(numbers[:10]):
            line = self.lines[number]
            for separator in dict.fromkeys((usual, *SEPARATORS)):
                cells = split_line(line, separator)
                if len(cells) == len(headings) + 1 and _has_row_names(self.lines, numbers, line):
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

    def under(
        self, headings: list[str], header: int, numbers: list[int], at: int, separator: str
    ) -> Columns:
        above = [n for n, line in self.top.items() if n < header and not is_comment(line)]
        titles, lead = [], []
        for number in above + numbers[:at]:
            words = split_line(self.lines[number], "")
            if len(headings) > 1 and words and all(map(is_number, words)):
                lead += self.lone_number(number)
            elif number > header and len(split_line(self.lines[number], separator)) >= len(
                headings
            ):
                at = numbers.index(number)  # a damaged first row
                break
            else:
                titles.append(self.lines[number].replace('"', "").strip(" \t,;"))
        numbers = numbers[at:]
        while (
            len(numbers) > 1
            and _SUMMARY.match(self.lines[numbers[-1]])
            and not _SUMMARY.match(self.lines[numbers[0]])
        ):
            log.warning("%s, line %d: is left out as a summary.", self.path, numbers.pop())
        check_rows(self.path, len(numbers), self.max_rows)
        body = [self.lines[n] for n in numbers]
        rows = dict(split_rows(self.path, body, numbers, separator))
        count, last = len(headings), self.known(headings)[-1]
        # Free text at the end of a row may be absent, or hold the separator.
        free = last < count - 1 and not any(
            is_numeric(cells[count - 1]) for cells in rows.values() if len(cells) >= count
        )
        for number, cells in rows.items():
            short = len(cells) < count and (
                separator in " " or self.lines[number].count(separator) < count - 1
            )
            if len(cells) <= last or (not free and (len(cells) > count or short)):
                raise InputError(
                    f"{self.path}, line {number}: has {len(cells)} cells, but the header on "
                    f"line {header} has {count}"
                )
        return self.collect(headings, rows, titles, lead, transposed=False)

    def lone_number(self, number: int) -> list[float]:
        line = COMMENT.sub("", self.lines[number]).strip(' \t,;"')
        (row,) = parse_numbers(self.path, [line], [number], decimal_comma=True)
        if len(row) > 1:
            raise InputError(f"{self.path}, line {number}: has other columns than the rest")
        return row

    def named_rows(self) -> Columns | None:
        """A table that was transposed together with its header."""
        if len(self.lines) > len(self.top):
            return None
        lines = {n: line for n, line in self.lines.items() if not is_comment(line)}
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
            return self.collect(headings, dict(enumerate(rest, 2)), titles, [], transposed=True)
        return None

    def collect(
        self,
        headings: list[str],
        rows: dict[int, list[str]],
        titles: list[str],
        lead: list[float],
        transposed: bool,
    ) -> Columns:
        places: dict[str, tuple[int, str]] = {}
        first, unused = next(iter(rows.values())), []
        for i, heading in enumerate(headings):
            if (match := identify(heading, self.columns)) is None:
                if any(map(is_numeric, first[i : i + 1])) and not _COUNTER.fullmatch(heading[:100]):
                    log.info("%s: the column '%.40s' is not used.", self.path, heading)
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
            key: [cells[i] for cells in rows.values()]
            for key, (i, _) in places.items()
            if self.columns[key].text
        }
        numeric = {key: place for key, place in places.items() if key not in text}
        body = [";".join([cells[i] for i, _ in numeric.values()]) for cells in rows.values()]
        body = [COMMENT.sub("", line) if "#" in line or " " in line else line for line in body]
        for number, line in zip(rows, body, strict=True):
            if line.count(";") != len(numeric) - 1 or ";;" in f";{line.strip()};":
                place = f"{'column' if transposed else 'line'} {number}"
                raise InputError(f"{self.path}, {place}: a cell is empty, or is not one number")
        values = parse_numbers(self.path, body, list(rows), decimal_comma=True)
        matrix = Table(self.path, values, list(rows), []).matrix()
        if matrix.shape[1] != len(numeric):
            raise InputError(f"{self.path}: a cell is empty, or is not one number")
        with np.errstate(over="ignore"):
            named = {
                key: column * self.columns[key].units.get(unit, 1.0)
                for column, (key, (_, unit)) in zip(matrix.T, numeric.items(), strict=True)
            }
        stated = frozenset(key for key, (_, unit) in places.items() if unit)
        return Columns(
            self.path,
            values,
            list(rows),
            titles,
            named,
            text,
            stated,
            lead,
            headings,
            transposed,
            unused,
        )

    def bare(self, source: list[str]) -> Columns:
        table = parse_table(self.path, self.without_text(source), max_rows=self.max_rows)
        skip = next((i for i, row in enumerate(table.rows[:4]) if len(row) > 1), 0)
        width, start = len(table.rows[skip]), table.lines[skip]
        above = [
            n for n in self.top if n < table.lines[0] and not self.top[n].startswith("VERSION")
        ]
        if table.lines[skip : skip + 2] == [start, start]:  # rows that each start with a name
            self.refuse_header(start, table.header[-1])
        for number in above[-1:] if width > 1 else []:
            line = self.lines[number]
            headings, separator = split_header(line)
            if len(list(filter(None, headings))) != width or any(map(is_numeric, headings)):
                continue
            if separator != " " and (not is_comment(line) or " " not in "".join(headings)):
                self.refuse_header(number, line)
            alike = len(self.lines[start].split()) == width
            if separator == " " and alike and not is_comment(line) and number + 1 in self.lines:
                self.refuse_header(number, line)
            log.info(
                "%s, line %d: '%.60s' is read as a title, not as the columns' names.",
                *(self.path, number, line),
            )
        lead = [row[0] for row in table.rows[:skip]]
        return Columns(self.path, table.rows[skip:], table.lines[skip:], table.header, lead=lead)

    def refuse_header(self, number: int, line: str) -> None:
        raise InputError(
            f"{self.path}, line {number}: the header '{line.strip():.80}' is not understood. "
            f"Name the columns among {', '.join(self.columns)}; or, if it is a title, "
            "remove it"
        )

    def without_text(self, source: list[str]) -> list[str]:
        """The lines without the columns that hold words in every row."""
        numbers = [n for n, line in self.top.items() if not is_comment(line)]
        if not numbers or all(map(is_number, split_line(self.top[numbers[-1]], ""))):
            return source
        numbers = [n for n, line in self.lines.items() if not is_comment(line)]
        last = self.lines[numbers[-1]]
        separator = next((s for s in SEPARATORS[:3] if s in last), " ")
        pattern = list(map(_is_word, split_line(last, separator)))
        rows = {n: split_line(self.lines[n], separator) for n in numbers}
        rows = {n: cells for n, cells in rows.items() if list(map(_is_word, cells)) == pattern}
        if pattern.count(False) < 2 or not any(pattern):
            return source
        labels = {cells[0] for cells in rows.values()}
        named_rows = len(labels) == len(rows) <= len(self.columns) and pattern[0]
        if named_rows and not any(re.search(r"\d", label) for label in labels):
            self.refuse_header(min(rows), ", ".join(cells[0] for cells in rows.values()))
        for number in numbers:
            if number < min(rows) and len(split_header(self.lines[number])[0]) == len(pattern):
                self.refuse_header(number, self.lines[number])
        source = source.copy()
        for number, cells in rows.items():
            source[number - 1] = ";".join(cell for cell in cells if not _is_word(cell))
        return source


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not is_number(cell)


def _remark(line: str) -> bool:
    return not line[0].isdigit() and is_comment(line)


def _parted(reader: _Reader, numbers: list[int]) -> bool:
    """Whether a row's cells keep their places when some are empty."""
    return split_header(reader.lines[numbers[0]])[1] != " "


def _has_row_names(lines: Lines, numbers: list[int], line: str) -> bool:
    """R's write.table puts "1", "2", … before the rows, and no heading above them."""
    return line.startswith('"1"') and lines[numbers[-1]].startswith(f'"{len(numbers)}"')
