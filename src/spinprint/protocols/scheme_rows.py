"""A scheme's rows, which are in SI units, as measurements."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spinprint.inputs.errors import InputError
from spinprint.inputs.text import LARGEST
from spinprint.protocols.checks import (
    MAX_B_S_MM2,
    MAX_SAMPLES,
    MIN_TIME_MS,
    Locate,
    check_b,
    check_count,
    log,
    refuse,
)
from spinprint.protocols.directions import B0_S_MM2, normalise
from spinprint.protocols.protocol import S_MM2, T_M, Floats, Protocol
from spinprint.protocols.waveforms import listed_waveforms

# No measurement is longer than this in seconds, and hardly any is shorter in ms.
MAX_SECONDS = 10.0


_TIMES = {"Delta": "big_delta_ms", "delta": "small_delta_ms", "TE": "echo_time_ms"}


@dataclass(frozen=True)
class PulseRows:
    path: Path
    columns: dict[str, Floats]  # x, y, z; b, or G with Delta and delta; perhaps other times
    locate: Locate
    b_has_unit: bool = False  # then it has been put into s/mm²

    def measurements(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        """b in s/mm², unit directions, and the timings that the file has."""
        vectors = np.column_stack([self.columns[axis] for axis in "xyz"])
        stated = self._b() if "b" in self.columns else None
        timings = self._timings((self.columns["G"] if stated is None else stated) == 0)
        b_s_mm2 = stated
        if self.columns.keys() >= {"G", "Delta", "delta"}:
            b_s_mm2 = self._b_of_pulses(vectors, timings["small_delta_ms"], timings["big_delta_ms"])
        assert b_s_mm2 is not None
        if stated is not None:
            # Ramps and imaging gradients move b by a few per cent.
            refuse(
                np.abs(stated - b_s_mm2) > np.maximum(0.1 * stated, B0_S_MM2),
                self.locate,
                "b is {:g} s/mm², but G, Δ and δ give {:.4g}; check their units, or leave one out",
                stated,
                b_s_mm2,
            )
        return *normalise(b_s_mm2 if stated is None else stated, vectors, self.locate), timings

    def _timings(self, unweighted: NDArray[np.bool_]) -> dict[str, Floats]:
        timings = {}
        for name, key in _TIMES.items():
            if (seconds := self.columns.get(name)) is None:
                continue
            seconds = np.where(unweighted | (name == "TE"), np.nan_to_num(seconds), seconds)
            symbol = {"Delta": "Δ", "delta": "δ"}.get(name, name)
            refuse(~(seconds >= 0), self.locate, symbol + " cannot be {:g}", seconds)
            refuse(
                seconds > (1 if name == "delta" else MAX_SECONDS),
                self.locate,
                symbol + " is {:g}, so the times look like ms; a scheme gives them in seconds, "
                f"unless a heading states the unit, as in {name}_ms",
                seconds,
            )
            timings[key] = 1e3 * seconds
        if (echo := timings.pop("echo_time_ms", np.zeros(1))).any():
            timings["echo_time_ms"] = np.where(echo > 0, echo.round(9), np.nan)
        return timings

    def _b_of_pulses(self, vectors: Floats, delta: Floats, big_delta: Floats) -> Floats:
        gradient = self.columns["G"]
        refuse(~(gradient >= 0), self.locate, "G cannot be {:g}", gradient)
        aimed = np.nan_to_num(vectors).any(axis=1)
        if (unaimed := ~aimed & (gradient > 0)).any():
            log.warning(
                "%s: G has no direction, and is read as 0", self.locate(int(unaimed.argmax()))
            )
        gradient = np.where(aimed, gradient, 0.0)
        refuse((gradient > 0) & (delta == 0), self.locate, "G is {:g} T/m but δ is 0", gradient)
        # δ > Δ gets its own message later, and must not make b negative here.
        b_s_mm2 = (T_M * gradient * delta) ** 2 * (np.fmax(big_delta, delta) - delta / 3) / S_MM2
        refuse(
            ~(b_s_mm2 <= MAX_B_S_MM2),
            self.locate,
            "G of {:g} gives a b of {:.3g} s/mm²; a scheme gives G in T/m and times in seconds",
            gradient,
            b_s_mm2,
        )
        return b_s_mm2

    def _b(self) -> Floats:
        """Where no heading states b's unit, its size tells s/m² from s/mm²."""
        b = self.columns["b"]
        if self.b_has_unit:
            pass
        elif b.max() >= MAX_B_S_MM2:
            b = b / 1e6
        elif b.max() > 2e5:
            raise InputError(
                f"{self.path}: a largest b of {b.max():g} is too small for s/m² and too large "
                "for s/mm²; check its unit"
            )
        else:
            log.info("%s: b is read as s/mm², since it is too small for s/m²", self.path)
        check_b(b, self.locate)
        return b


@dataclass(frozen=True)
class WaveformRows:
    rows: list[list[float]]  # K dt g1x g1y g1z … gKz
    locate: Locate

    def protocol(self) -> Protocol:
        for row, values in enumerate(self.rows):
            if not is_waveform(values):
                raise InputError(
                    f"{self.locate(row)}: expected the count K, dt and 3 K gradient values, "
                    f"but K is {values[0]:g} and the line has {len(values)} numbers"
                )
        counts, dt = np.array([values[:2] for values in self.rows]).T
        check_count(int(counts.max()), self.locate(counts.argmax()), MAX_SAMPLES, "samples")
        gradients = [np.reshape(values[2:], (-1, 3)) for values in self.rows]
        for gradient in gradients:
            gradient[np.abs(gradient) < 1 / LARGEST] = 0  # its square would underflow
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


def is_waveform(values: list[float]) -> bool:
    return len(values) == 2 + 3 * values[0]
