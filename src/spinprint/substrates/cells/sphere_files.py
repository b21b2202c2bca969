"""Lists of spheres: CATERPillar's, CACTUS's strands, MC/DC's, or a table with a header."""

import logging
import warnings
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from spinprint.inputs.columns import Columns, read_columns
from spinprint.inputs.errors import InputError
from spinprint.inputs.headings import DIAMETER, LENGTH_UM, RADIUS, Column, identify, position
from spinprint.inputs.text import is_number
from spinprint.substrates.cells.files import reading
from spinprint.substrates.cells.spheres import MAX_SPHERES

log = logging.getLogger("spinprint")

MAX_BYTES = 2**30
# A list this large is first tried as a program would write it, which reads ten times as fast.
LARGE_BYTES = 2**19
# A strand's spheres are this many radii apart, and fill all but spacing²/12 of its tube.
SPACING, WIDEST_SPACING = 1 / 8, 1 / 2
_COLUMNS = {axis: position(axis) for axis in "xyz"} | {
    "radius": RADIUS,
    "diameter": DIAMETER,
    "inner": Column("r(?:adius)?in(?:ner)?|in(?:ner)?r(?:adius)?", LENGTH_UM),
    "outer": Column("r(?:adius)?out(?:er)?|out(?:er)?r(?:adius)?", LENGTH_UM),
    "cell": Column("(?:id)?(?:cell|ax|axon|fib(?:re|er)|strand|object|label)(?:id)?", text=True),
    "type": Column("(?:cell)?type", text=True),
    "id": Column("id", text=True),
    # CATERPillar's other columns. Spheres are joined by overlapping, not by their parents.
    "sphere": Column("idsph|sph(?:ere)?id", text=True),
    "branch": Column("idbranch|branchid|componentid", text=True),
    "parent": Column("p|parent", text=True),
}
_CELL_KEYS = ("cell", "type", "id")
# The first headers of CATERPillar name the part of a glial cell as its type.
_GLIAL_PARTS = ("cellsoma", "soma", "process", "branch", "glialsoma", "glialramification")


@dataclass(frozen=True)
class Listed:
    """A file's spheres, in µm."""

    centres_um: np.ndarray
    inner_um: np.ndarray
    outer_um: np.ndarray
    cells: np.ndarray  # all 0 if the file names none
    side_um: float | None = None  # of CACTUS's box, which is centred on the origin


def read_sphere_list(path: Path | str, unit_um: float | None = None) -> Listed:
    """`unit_um` is for numbers whose unit the file does not state."""
    path = Path(path)
    with reading(path, "a list of spheres"):
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"{path}: {size >> 20} MiB is past the limit of {MAX_BYTES >> 20}.")
        plain = _read_plain(path) if size > LARGE_BYTES else None
    table = plain or read_columns(path, _COLUMNS, max_rows=MAX_SPHERES + 1)
    if len(table.lead) == 3 and not table.named:
        return _strands(table, unit_um or 1.0)
    if len(table.lead) > 1 or min(table.lead, default=1) <= 0:
        raise InputError(
            f"{path}: one positive number may stand above the rows, MC/DC's scale to mm; or "
            "three, CACTUS's box, its number of strands and the first one's number of points."
        )
    table = table if table.named else _name_bare(table)
    if table.lead and unit_um and abs(1e3 * table.lead[0] / unit_um - 1) > 1e-9:
        raise InputError(
            f"{path}: its first line makes its unit {1e3 * table.lead[0]:g} µm, but unit_um is "
            f"{unit_um:g}. Change one of them."
        )
    unit = 1e3 * table.lead[0] if table.lead else unit_um or 1.0
    named = {k: v * (1 if k in table.with_unit else unit) for k, v in table.named.items()}
    table = replace(table, named=named)
    centres, (inner, outer) = table.need("x", "y", "z"), _radii(table)
    for bad, cause in [
        (~np.isfinite(centres.sum(axis=1) + inner + outer), "has a value that is not a number"),
        ((outer <= 0) | (inner < 0), "needs a positive radius"),
        (inner > outer * (1 + 1e-5), "has an inner radius above its outer one"),
    ]:
        if bad.any():
            raise InputError(f"{table.locate(int(bad.argmax()))}: {cause}.")
    return Listed(centres, np.minimum(inner, outer), outer, _cells(table, len(outer)))


def _read_plain(path: Path) -> Columns | None:
    """A header or MC/DC's scale, then rows alike. Anything else is left to `read_columns`."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        top = [line.strip() for line in islice(file, 2)]
    separator = "," if "," in top[-1] else None
    headings, lead = top[0].split(separator), []
    if is_number(top[0]):
        headings, lead = ["x", "y", "z", "r"], [float(top[0])]
    found = {i: match for i, name in enumerate(headings) if (match := identify(name, _COLUMNS))}
    keys = [key for key, _ in found.values()]
    known_units = all(unit in ("", *_COLUMNS[key].units) for key, unit in found.values())
    if len(set(keys)) < max(len(keys), 4) or not known_units or '"' in "".join(top):
        return None
    forms = {i: "S24" if key in _CELL_KEYS else "f8" for i, (key, _) in found.items()}
    forms = {i: form for i, form in forms.items() if form != "f8" or _COLUMNS[found[i][0]].units}
    fields = [(str(i), forms.get(i, "S1")) for i in range(len(headings))]
    try:
        with warnings.catch_warnings(action="ignore"):
            rows = np.loadtxt(
                path, fields, delimiter=separator, skiprows=1, max_rows=MAX_SPHERES + 1, ndmin=1
            )
    except ValueError:
        return None
    if len(rows) > MAX_SPHERES:
        raise InputError(f"{path}: lists more than the limit of {MAX_SPHERES:,} spheres.")
    named, text = {}, {}
    for i, form in forms.items():
        (key, unit), column = found[i], rows[str(i)]
        if form == "f8":
            named[key] = column * _COLUMNS[key].units.get(unit, 1.0)
        elif np.strings.str_len(column).max(initial=0) < column.itemsize:
            text[key] = np.strings.strip(column)
        else:  # a name may have been cut
            return None
    stated = frozenset(key for key, unit in found.values() if unit)
    lines = range(2, len(rows) + 2)
    return Columns(path, [], lines, [], named, text, stated, lead, headings)  # type: ignore[arg-type]


def _name_bare(table: Columns) -> Columns:
    values, transposed = table.matrix(), False
    if values.shape[1] != 4 and len(values) == 4 and values.shape[1] != 7:
        values, transposed = values.T, True
        table = replace(table, lines=list(range(1, len(values) + 1)))
    if values.shape[1] != 4:
        other = {3: " Is it a cylinder_list?", 7: " Is it an swc, or a cylinder_list?"}
        raise InputError(
            f"{table.path}: has {values.shape[1]} columns and no header. Expected x, y, z and "
            "radius, or a header such as x_um,y_um,z_um,radius_um,cell."
            + other.get(values.shape[1], "")
        )
    first, *_, last = np.abs(values).max(axis=0)
    if len(values) > 2 and (values[:, 0] > 0).all() and 1.5 * first < last and not table.lead:
        raise InputError(
            f"{table.path}: its last column is too large for radii, and its first may hold them. "
            "Name the columns in a header, such as x_um,y_um,z_um,radius_um."
        )
    named = dict(zip(("x", "y", "z", "radius"), values.T, strict=True))
    return replace(table, named=named, transposed=transposed)


def _radii(table: Columns) -> tuple[np.ndarray, np.ndarray]:
    named = table.named
    size = named["diameter"] / 2 if "diameter" in named else None
    size = named.get("radius", size)
    inner, outer = named.get("inner", size), named.get("outer", size)
    if inner is None or outer is None:
        raise InputError(
            f"{table.path}: the header '{', '.join(table.headings):.120}' must name radius_um, "
            "diameter_um, or inner_radius and outer_radius."
        )
    return inner, outer


def _cells(table: Columns, count: int) -> np.ndarray:
    """CATERPillar numbers each type of cell from 0."""
    text = table.text
    names, cells = np.unique(text.get("cell", text.get("id", [])), return_inverse=True)
    if "cell" not in text and len(names) in (0, count):  # an id may only number the rows
        if not table.lead:
            log.info("%s: has no column 'cell', so spheres that overlap are one cell.", table.path)
        return np.zeros(count, np.int32)
    if "type" in text:
        types, which = np.unique(text["type"], return_inverse=True)
        lower = np.strings.lower(types.astype(str))
        family = np.unique(np.where(np.isin(lower, _GLIAL_PARTS), "", lower), return_inverse=True)
        cells = np.unique(cells * len(types) + family[1][which], return_inverse=True)[1]
    return cells.astype(np.int32)


def _strands(table: Columns, unit_um: float) -> Listed:
    """The box's side and the number of strands; then for each, its number of points and those."""
    path, (side, count, first) = table.path, table.lead
    rows, lines = [[first], *table.rows], [table.lines[0] - 1, *table.lines]
    heads = [i for i, row in enumerate(rows) if len(row) == 1]
    for head, end in zip(heads, [*heads[1:], len(rows)], strict=True):
        if rows[head][0] != end - head - 1:
            raise InputError(
                f"{path}, line {lines[head]}: announces a strand of {rows[head][0]:g} points, "
                f"but {end - head - 1} follow. Is the file cut short?"
            )
    if len(heads) != count:
        raise InputError(f"{path}: announces {count:g} strands, but holds {len(heads)}.")
    for row, line in zip(rows, lines, strict=True):
        if len(row) > 1 and not (len(row) == 4 and row[3] > 0 and np.isfinite(sum(row))):
            raise InputError(f"{path}, line {line}: needs x, y, z and a positive radius.")
    points = unit_um * np.array([row for row in rows if len(row) > 1])
    strand = np.repeat(np.arange(len(heads), dtype=np.int32), [int(rows[i][0]) for i in heads])
    # A strand's last point leads nowhere.
    onward = (
        np.diff(points, axis=0, append=points[-1:]) * (np.diff(strand, append=-1) == 0)[:, None]
    )
    thinner = (points[:, 3] + onward[:, 3].clip(max=0)).clip(1e-9)
    radii = np.linalg.norm(onward[:, :3], axis=1) / thinner
    spacing = max(SPACING, radii.sum() / max(MAX_SPHERES - len(points), 1))
    if spacing > WIDEST_SPACING:
        raise InputError(f"{path}: its strands need over the limit of {MAX_SPHERES:,} spheres.")
    if spacing > SPACING:
        log.warning(
            "%s: to stay within %s spheres, they are %.2f radii apart, and miss %.1f %% of the "
            "strands' volume.",
            *(path, f"{MAX_SPHERES:,}", spacing, 100 * spacing**2 / 12),
        )
    parts = np.ceil(radii / spacing).astype(int).clip(1)
    owner = np.repeat(np.arange(len(points)), parts)
    share = (np.arange(len(owner)) - (np.cumsum(parts) - parts)[owner]) / parts[owner]
    spheres = points[owner] + share[:, None] * onward[owner]
    radius = spheres[:, 3].copy()
    return Listed(spheres[:, :3], radius, radius, strand[owner], max(side, 0) * unit_um or None)
