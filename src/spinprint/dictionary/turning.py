"""What a fit needs to turn an entry onto any direction, exactly.

Under one time profile, a compartment with an axis gives across(b⊥)·along(b∥), once averaged over
azimuth. Both are smooth in b, so a few more measurements, at Chebyshev nodes, hold them whole.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spinprint.dictionary.signals import Signals
from spinprint.protocols import Protocol
from spinprint.protocols.protocol import S_MM2

MOST_TIMINGS = 32
# The nodes reach this far past the largest b, for scans whose own b-values jitter.
HEADROOM = 1.15
# Five azimuths cancel every harmonic below the 10th: the 20th of a square lattice, the 30th of a
# hexagonal one.
AZIMUTHS = np.pi * np.arange(5) / 5
DIRECTIONS = np.array([*([np.cos(a), np.sin(a), 0] for a in AZIMUTHS), [0, 0, 1]])


@dataclass(frozen=True)
class Turning:
    protocol: Protocol
    rows: np.ndarray  # one measurement of each timing
    profiles: np.ndarray  # and its profile
    timing: np.ndarray  # of each measurement
    nodes_ms_um2: np.ndarray  # timing × node
    echo_rows: np.ndarray
    echo: np.ndarray

    @classmethod
    def of(cls, protocol: Protocol) -> "Turning | None":
        """None if a measurement's gradient turns, or there are too many timings."""
        terms = np.asarray(protocol.q_rad_um.any(axis=2))
        weighted = terms.sum(axis=1) > 0
        profile = protocol.profile[np.arange(len(protocol)), terms.argmax(axis=1)]
        profiles, first = np.unique(profile[weighted], return_index=True)
        if terms.sum(axis=1).max() > 1 or not 0 < len(profiles) <= MOST_TIMINGS:
            return None
        timing = np.searchsorted(profiles, profile).clip(max=len(profiles) - 1)
        top = np.zeros(len(profiles))
        np.maximum.at(top, timing, HEADROOM * protocol.b_ms_um2)
        # The n-th Chebyshev coefficient of exp(−bD) is about exp(−n²/bD), and D ≤ 3 µm²/ms.
        count = min(int(np.sqrt(3 * top.max() * np.log(1e5))) + 6, 96)
        nodes = np.outer(top, (1 - np.cos(np.linspace(0, np.pi, count))) / 2)
        times = np.column_stack([protocol.end_ms, protocol.storage_ms])
        _, echo_rows, echo = np.unique(times, axis=0, return_index=True, return_inverse=True)
        rows = np.flatnonzero(weighted)[first]
        return cls(protocol, rows, profiles, timing, nodes, echo_rows, echo.ravel())

    @cached_property
    def extended(self) -> Protocol:
        """The protocol, then timing × node × direction, then one row without gradient an echo."""
        protocol, each = self.protocol, self.nodes_ms_um2.shape[1] * len(DIRECTIONS)
        source = np.concatenate([range(len(protocol)), np.repeat(self.rows, each), self.echo_rows])
        rows = {name: array[source] for name, array in protocol.rows().items()}
        unit_b = [protocol.profiles[p].overlap_ms(protocol.profiles[p]) for p in self.profiles]
        q = np.sqrt(self.nodes_ms_um2 / np.array(unit_b)[:, None])[..., None, None] * DIRECTIONS
        rows["q_rad_um"][len(protocol) :] = 0
        rows["q_rad_um"][self._probes, 0] = q.reshape(-1, 3)
        rows["profile"][self._probes] = np.repeat(self.profiles, each)[:, None]
        return replace(protocol, **rows)

    @property
    def _probes(self) -> slice:
        return slice(
            len(self.protocol), len(self.protocol) + self.nodes_ms_um2.size * len(DIRECTIONS)
        )

    def constants(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {
            "node_b_s_mm2": (("timings", "node"), self.nodes_ms_um2 / S_MM2),
            "timing": (("measurement",), self.timing),
            "echo": (("measurement",), self.echo),
        }

    def tables(self, signals: Signals) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """From signals under the extended protocol. NaN for entries that were not probed."""
        probed = ~np.isnan(signals.own[..., -1]).all(axis=1)
        own = np.where(probed[:, None, None], np.nan_to_num(signals.own), np.nan)
        probes = own[..., self._probes].reshape(len(own), 2, *self.nodes_ms_um2.shape, -1)
        first = probes[..., :1, :1]
        probes = np.divide(probes, first, out=np.ones_like(probes), where=first != 0)
        table = ("entry", "compartment", "timings", "node")
        amplitude = signals.shares * own[..., self._probes.stop :]
        return {
            "across": (table, probes[..., :-1].mean(axis=-1).astype(np.float32)),
            "along": (table, probes[..., -1].astype(np.float32)),
            "amplitude": (("entry", "compartment", "echoes"), amplitude.astype(np.float32)),
        }
