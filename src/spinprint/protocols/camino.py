"""Camino's scheme files, which are in SI units."""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from spinprint.inputs.errors import InputError
from spinprint.inputs.text import Table, read_table
from spinprint.protocols.checks import (
    MAX_B_S_MM2,
    MAX_MEASUREMENTS,
    MAX_SAMPLES,
    MIN_TIME_MS,
    check_b,
    check_count,
    log,
    refuse,
)
from spinprint.protocols.directions import normalise
from spinprint.protocols.protocol import S_MM2, T_M, Floats, Protocol
from spinprint.protocols.waveforms import listed_waveforms

PULSES, BVECTOR, WAVEFORM = VERSIONS = ("STEJSKALTANNER", "BVECTOR", "GRADIENT_WAVEFORM")
_COLUMNS = {PULSES: ((7, 6), "x y z G Δ δ TE"), BVECTOR: ((4,), "x y z b")}
# No measurement is longer than this in seconds, and hardly any is shorter in ms.
MAX_SECONDS = 10.0


@dataclass(frozen=True)
class Scheme:
    path: Path
    version: str
    rows: list[list[float]]  # one a measurement
    lines: list[int] | None  # None for a transposed file

    def locate(self, row: int) -> str:
        place = f"line {self.lines[row]}" if self.lines else f"column {row + 1}"
        return f"{self.path}, {place}"

    def pulses(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        """b in s/mm², unit directions and timings of a STEJSKALTANNER scheme."""
        table = np.array(self.rows)
        vectors, gradient = table[:, :3], table[:, 3]
        seconds = np.pad(table[:, 4:], ((0, 0), (0, 7 - table.shape[1])))
        seconds[:, 2] = np.nan_to_num(seconds[:, 2])
        seconds[gradient == 0] = np.nan_to_num(seconds[gradient == 0])
        for name, column in zip(("G", "Δ", "δ", "TE"), (gradient, *seconds.T), strict=True):
            refuse(~(column >= 0), self.locate, name + " cannot be {:g}", column)
        refuse(
            (seconds.max(axis=1) > MAX_SECONDS) | (seconds[:, 1] > 1),
            self.locate,
            "Δ, δ and TE of {:g}, {:g} and {:g} look like ms; a scheme gives them in seconds",
            *seconds.T,
        )
        big_delta, delta, echo = 1e3 * seconds.T
        aimed = np.nan_to_num(vectors).any(axis=1)
        if (unaimed := ~aimed & (gradient > 0)).any():
            log.warning("%s: G has no direction, and is read as 0", self.locate(unaimed.argmax()))
        gradient = gradient * aimed
        refuse((gradient > 0) & (delta == 0), self.locate, "G is {:g} T/m but δ is 0", gradient)
        # δ > Δ gets its own message later, and must not make b negative here.
        b_s_mm2 = (T_M * gradient * delta) ** 2 * (np.fmax(big_delta, delta) - delta / 3) / S_MM2
        refuse(
            b_s_mm2 > MAX_B_S_MM2,
            self.locate,
            "G of {:g} gives a b of {:.3g} s/mm²; a scheme gives G in T/m and times in seconds",
            gradient,
            b_s_mm2,
        )
        timings = {"small_delta_ms": delta, "big_delta_ms": big_delta}
        if echo.any():
            timings["echo_time_ms"] = np.where(echo > 0, echo.round(9), np.nan)
        return *normalise(b_s_mm2, vectors, self.locate), timings

    def bvectors(self) -> tuple[Floats, Floats]:
        """b in s/mm² and unit directions of a BVECTOR scheme, whose b may be in either unit."""
        table = np.array(self.rows)
        b = table[:, 3]
        if b.max() >= MAX_B_S_MM2:
            b = b / 1e6
        elif b.max() > 2e5:
            raise InputError(
                f"{self.path}: a largest b of {b.max():g} is too small for s/m² and too large "
                "for s/mm²; check its unit"
            )
        else:
            log.info("%s: b is read as s/mm², since it is too small for s/m²", self.path)
        check_b(b, self.locate)
        return normalise(b, table[:, :3], self.locate)

    def waveforms(self) -> Protocol:
        """The rows `K dt g1x g1y g1z … gKz` of a GRADIENT_WAVEFORM scheme."""
        for row, values in enumerate(self.rows):
            if not _is_waveform(values):
                raise InputError(
                    f"{self.locate(row)}: expected the count K, dt and 3 K gradient values, "
                    f"but K is {values[0]:g} and the line has {len(values)} numbers"
                )
        counts, dt = np.array([values[:2] for values in self.rows]).T
        check_count(int(counts.max()), self.locate(counts.argmax()), MAX_SAMPLES, "samples")
        gradients = [np.reshape(values[2:], (-1, 3)) for values in self.rows]
        peak = np.array([np.abs(g).max(initial=0) for g in gradients])
        refuse(np.isnan(peak), self.locate, "a gradient value is not a number")
        seconds = counts * dt
        blank = (peak == 0) & (seconds >= 0) & peak.any()
        refuse(
            ~blank & ~((seconds >= MIN_TIME_MS / 1e3) & (seconds <= MAX_SECONDS)),
            self.locate,
            "dt of {:g} makes the waveform last {:g} s; a scheme gives dt in seconds, not ms",
            dt,
            seconds,
        )
        protocol = listed_waveforms(gradients, 1e3 * dt, self.locate)
        refuse(
            protocol.b_ms_um2 > MAX_B_S_MM2 * S_MM2,
            self.locate,
            "gradients up to {:g} give a b of {:.3g} s/mm²; a scheme gives T/m and seconds",
            peak,
            protocol.b_ms_um2 / S_MM2,
        )
        return protocol


def read_scheme(path: Path) -> Scheme:
    table = read_table(path, max_rows=MAX_MEASUREMENTS)
    version = _declared(table)
    if version in (None, WAVEFORM) and all(map(_is_waveform, table.rows)):
        scheme = Scheme(path, WAVEFORM, table.rows, table.lines)
    elif version == WAVEFORM:
        columns = [list(column) for column in zip(*table.rows, strict=False)]
        if len(set(map(len, table.rows))) == 1 and all(map(_is_waveform, columns)):
            scheme = Scheme(path, WAVEFORM, columns, None)
        else:
            scheme = Scheme(path, WAVEFORM, table.rows, table.lines)
    else:
        scheme = _by_shape(table, [version] if version else list(_COLUMNS))
    check_count(len(scheme.rows), path)
    return scheme


def _by_shape(table: Table, versions: list[str]) -> Scheme:
    matrix = table.matrix()
    layouts = [
        (version, values, lines)
        for values, lines in ((matrix, table.lines), (matrix.T, None))
        for version in versions
        if values.shape[1] in _COLUMNS[version][0]
    ]
    if not layouts:
        expected = " or ".join(f"{_COLUMNS[v][0][0]} ({_COLUMNS[v][1]}, {v})" for v in versions)
        raise InputError(
            f"{table.path}, line {table.lines[0]}: has {matrix.shape[1]} numbers; "
            f"expected {expected}"
        )
    # A small table may fit either way round; its unit directions then tell which.
    version, values, lines = min(layouts, key=lambda layout: not _has_directions(layout[1]))
    if lines is None and not _has_directions(values):
        raise InputError(
            f"{table.path}: {len(matrix)} rows of {matrix.shape[1]} numbers are no {version} "
            f"scheme ({_COLUMNS[version][1]}), in rows or in columns"
        )
    return Scheme(table.path, version, values.tolist(), lines)


def _has_directions(values: Floats) -> bool:
    length = np.hypot.reduce(np.nan_to_num(values[:, :3]), axis=1)
    return bool(((length == 0) | (np.abs(length - 1) < 0.02)).all())


def _is_waveform(values: list[float]) -> bool:
    return len(values) == 2 + 3 * values[0]


def _declared(table: Table) -> str | None:
    for line in reversed(table.header):
        if match := re.match(r"VERSION\b[\s:=,;]*([\w -]*)", line.upper()):
            word = match.group(1).strip()
            close = get_close_matches(PULSES if word == "1" else word, VERSIONS, 1, 0.8)
            if not close:
                raise InputError(
                    f"{table.path}: unknown scheme version '{word:.40}'; "
                    f"known: {', '.join(VERSIONS)}"
                )
            return close[0]
    return None
