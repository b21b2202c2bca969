"""Text and tables of numbers, as editors and spreadsheets save them."""

import codecs
import gc
import re
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spinprint.inputs.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20
LARGEST = 1e50  # so that the powers that readers take do not overflow

# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_PLAIN = str.maketrans(
    dict.fromkeys("−–‐‑‒—﹣－", "-")
    | dict.fromkeys("\u2002\u2003\u2007\u2009\u200a\u202f\u3000", "\xa0")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | dict.fromkeys("“”„‘’", '"')
    | {"，": ",", "；": ";", "．": "."}
)
# A spreadsheet's error values start with # too, and must not vanish as comments.
COMMENT = re.compile(r"#(?!N/A|NV\b|DIV/0!|VALUE!|REF!|NUM!|NAME\?).*|%(?<!\d%).*|//.*")
_EDGES = "".join(filter(str.isspace, map(chr, range(0x3001)))) + ",;[]"
_SEPARATORS = re.compile(r"""[\s,;"'\[\]]+""")
_QUOTED_COMMA = re.compile(r'"[+-]?[\d.]+,[\d.eE+-]+"')
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def check_file(path: str | Path) -> Path:
    """`path`, once it is known to be a file within the size limit."""
    path = Path(path)
    try:
        size = path.stat().st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file (paths start at {Path.cwd()})") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if not path.is_file():
        raise InputError(f"{path}: is {'a folder, ' if path.is_dir() else ''}not a file")
    if size > MAX_TEXT_BYTES:
        raise InputError(f"{path}: {size >> 20} MiB is past the limit of {MAX_TEXT_BYTES >> 20}")
    return path


def read_text(path: str | Path) -> str:
    """A file's text with \\n line ends, whatever its encoding."""
    path = check_file(path)
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: is damaged {error.encoding} text; save it as UTF-8") from None
    if text.startswith("PK\x03\x04"):
        raise InputError(f"{path}: is a workbook or an archive; save it as CSV or plain text")
    if text.startswith("{\\rtf"):
        raise InputError(f"{path}: is rich text; save it as plain text")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if _CONTROL.search(text):
        raise InputError(f"{path}: is a binary file, not text")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Pasted from a page with its fence.
    return re.sub(r"^```\w*[ \t]*$", "", text, flags=re.M) if "```" in text else text


def _decode(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding)
    # Without a mark, UTF-16 shows by the zero byte of each ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if len(data) % 2 == 0 and abs(even - odd) > min(len(data), 4096) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Numbers and keys are ASCII in every legacy code page.
        return data.decode("cp1252", errors="replace")


@dataclass(frozen=True)
class Table:
    """The numbers of a text file. They are finite or NaN."""

    path: Path
    rows: list[list[float]]  # at least one; their lengths may differ
    lines: list[int]  # each row's line in the file, from 1
    header: list[str]  # the lines of words before the numbers, without comments

    def matrix(self) -> NDArray[np.float64]:
        """Row × column; refuses rows of unequal length."""
        widths = np.fromiter(map(len, self.rows), int, len(self.rows))
        usual = int(np.bincount(widths).argmax())
        if (widths != usual).any():
            odd, other = int((widths != usual).argmax()), int((widths == usual).argmax())
            raise InputError(
                f"{self.path}, line {self.lines[odd]}: has {widths[odd]} numbers, "
                f"but line {self.lines[other]} has {usual}"
            )
        return np.array(self.rows)


def read_table(path: str | Path, decimal_comma: bool = False, max_rows: int | None = None) -> Table:
    """Rows of numbers, split by spaces, tabs, commas or semicolons.

    Rows that each start with a name are returned as columns under those names. `decimal_comma`
    settles a file of one column, where 1,5 would be read as two numbers. A file past `max_rows`
    is refused before its numbers are parsed.
    """
    return parse_table(Path(path), read_lines(path), decimal_comma, max_rows)


def read_lines(path: str | Path) -> list[str]:
    """A table's lines, with typographic signs made plain."""
    text = read_text(path)
    return (text if text.isascii() else text.translate(_PLAIN)).split("\n")


def parse_table(
    path: Path, source: list[str], decimal_comma: bool = False, max_rows: int | None = None
) -> Table:
    source = [
        COMMENT.sub("", line) if "#" in line or "%" in line or "/" in line else line
        for line in source
    ]
    blank = _EDGES + "\"'"
    lines = [n for n, line in enumerate(source, 1) if line.strip(blank)]
    body = [source[n - 1] for n in lines]

    start = next((i for i, line in enumerate(body) if all(map(is_number, split_words(line)))), None)
    if start is None:
        return _named_rows(path, body, lines)
    check_rows(path, len(body) - start, max_rows)
    width = len(split_words(body[start]))
    for line, number in zip(body[:start], lines, strict=False):
        _refuse_damaged_row(path, line, number, width)
    rows = parse_numbers(path, body[start:], lines[start:], decimal_comma)
    if start and _has_index(body[start - 1], rows):
        rows = [row[1:] for row in rows]
    return Table(path, rows, lines[start:], [_heading(line) for line in body[:start]])


def check_rows(path: Path, count: int, limit: int | None) -> None:
    if limit is not None and count > limit:
        raise InputError(f"{path}: {count:,} rows are past the limit of {limit:,}")


def split_words(line: str) -> list[str]:
    return [word for word in _SEPARATORS.split(line) if word]


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _heading(line: str) -> str:
    return line.replace('"', "").replace("\xa0", " ").strip(" \t,;")


def _refuse_damaged_row(path: Path, line: str, number: int, width: int) -> None:
    """A first row with a typing error must not pass for a title."""
    words = split_words(line)
    bad = [word for word in words if not is_number(word)]
    annotated = width > 1 and all(map(is_number, words[:width]))
    if annotated or len(words) > (2 if len(words) == width else 3) * len(bad):
        raise InputError(
            f"{path}, line {number}: '{bad[0]:.40}' is not a number "
            "(start the line with # if it is a title)"
        )


def _has_index(heading: str, rows: list[list[float]]) -> bool:
    """pandas and R write row numbers under an empty heading."""
    return (
        heading.replace('"', "").startswith((",", ";", "\t"))
        and len(split_words(heading)) == len(rows[0]) - 1
        and rows[0][0] in (0, 1)
        and all(row[0] == rows[0][0] + i for i, row in enumerate(rows))
    )


def _named_rows(path: Path, body: list[str], lines: list[int]) -> Table:
    """A table that was transposed together with its header."""
    start = len(body)
    while start and len(words := split_words(body[start - 1])) > 2 and words[0][0].isalpha():
        if not all(map(is_number, words[1:])):
            break
        start -= 1
    for line, number in zip(body[:start], lines, strict=False):
        _refuse_damaged_row(path, line, number, len(split_words(line)))
    if start == len(body):
        raise InputError(f"{path}: holds no rows of numbers" if body else f"{path}: is empty")
    names = [split_words(line)[0] for line in body[start:]]
    rests = [re.sub(r"""^[\s,;"']*[^\s,;]+""", "", line) for line in body[start:]]
    rows = parse_numbers(path, rests, lines[start:], False)
    columns = Table(path, rows, lines[start:], []).matrix().T.tolist()
    header = [*map(_heading, body[:start]), ",".join(names)]
    return Table(path, columns, [lines[start]] * len(columns), header)


def parse_numbers(
    path: Path, body: list[str], lines: list[int], decimal_comma: bool
) -> list[list[float]]:
    text = "\n".join(line.strip(_EDGES) for line in body)

    def refuse(match: re.Match[str] | None, cause: str) -> None:
        if match:
            line = lines[text.count("\n", 0, match.start())]
            raise InputError(f"{path}, line {line}: {cause.format(match.group().strip())}")

    if '"' in text or "'" in text:
        if ";" not in text and _QUOTED_COMMA.search(text):
            text = re.sub(r'("[^"\n]*")|,', lambda match: match.group(1) or ";", text)
            decimal_comma = True
        text = text.replace('"', "").replace("'", "")
        text = "\n".join(line.strip(_EDGES) for line in text.split("\n"))
    if ";" in text:
        decimal_comma = True
        if " " in text or "\xa0" in text:
            text = re.sub(r"[ \xa0](?<=\d.)(?=\d{3}(?:[;,.]|$))", "", text, flags=re.M)
            refuse(re.search(r"\d[ \xa0]+[-+\d]", text), "both blanks and semicolons part numbers")
    elif "," in text and not decimal_comma:
        # Where blanks alone part the numbers, the commas are inside them.
        blanks = any(blank in text for blank in " \t\xa0")
        decimal_comma = blanks and bool(re.search(r"[^\s,][ \t\xa0]+[^\s,]", text))
    if "\xa0" in text and "\t" in text:
        text = re.sub(r"\xa0(?<=\d.)(?=\d{3}\b)", "", text)

    if decimal_comma and "," in text:
        with_comma = re.compile(r"(?<![^\s;])[^\s;,]*,[^\s;]*")
        if "." in text or all(_THOUSANDS.fullmatch(m.group()) for m in with_comma.finditer(text)):
            refuse(
                with_comma.search(text),
                "the comma in '{:.40}' could mark decimals, thousands or columns; "
                "write decimal points, one kind of separator and no thousands marks",
            )
        text = text.replace(",", ".")
    for separator in ",;":
        if separator in text:
            refuse(re.search(f"{separator}[ \t\xa0]*{separator}", text), "a cell is empty")
            text = text.replace(separator, " ")

    return _floats(path, text.split("\n"), lines)


def _floats(path: Path, body: list[str], lines: list[int]) -> list[list[float]]:
    rows = []
    # The collector would search the growing table for cycles over and over.
    collecting = gc.isenabled()
    gc.disable()
    try:
        for line in body:
            rows.append(list(map(float, line.split())))
    except ValueError:
        word = next(word for word in body[len(rows)].split() if not is_number(word))
        raise InputError(f"{path}, line {lines[len(rows)]}: '{word:.40}' is not a number") from None
    finally:
        if collecting:
            gc.enable()
    huge = LARGEST.__lt__
    if any(map(huge, map(abs, chain.from_iterable(rows)))):
        number = next(
            n for n, row in zip(lines, rows, strict=True) if any(map(huge, map(abs, row)))
        )
        raise InputError(f"{path}, line {number}: a number is infinite, or past {LARGEST:g}")
    return rows
