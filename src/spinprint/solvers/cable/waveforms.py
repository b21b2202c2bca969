"""A protocol's measurements, grouped by the waveform that they turn and scale."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from spinprint.protocols.protocol import Floats, Protocol

# Gradients of several axes share a group if the cosines between their terms agree to this.
SIMILAR = 0.05


@dataclass(frozen=True, eq=False)
class Waveform:
    """Measurements whose wave vector is q(t) = Σ vectors[row, k] × f_k(t), for the same f_k."""

    rows: np.ndarray  # of the protocol
    measurements: Protocol  # those rows, without their unused terms

    @property
    def vectors(self) -> Floats:
        return self.measurements.q_rad_um

    @cached_property
    def b_ms_um2(self) -> Floats:
        return self.measurements.b_ms_um2

    @cached_property
    def _strongest(self) -> int:
        return int(self.b_ms_um2.argmax())

    @cached_property
    def pieces(self) -> tuple[Floats, Floats]:
        """The duration of each linear piece, 0 for a narrow pulse, and its change of each f_k."""
        profiles = [self.measurements.profiles[p] for p in self.measurements.profile[0]]
        times = np.unique(np.concatenate([profile.times_ms for profile in profiles]))
        corners = np.column_stack([np.column_stack(p.sides(times)).ravel() for p in profiles])
        changes = np.diff(corners, axis=0, prepend=0, append=0)
        durations = np.zeros(len(changes))
        durations[1::2] = np.diff(times)
        kept = (durations > 0) | (np.abs(changes).max(axis=1) > 1e-12 * np.abs(changes).max())
        return durations[kept], changes[kept]

    @cached_property
    def unit_vectors(self) -> Floats:
        """The strongest measurement's, scaled to b = 1 ms/µm²: term × 3."""
        return self.vectors[self._strongest] / np.sqrt(self.b_ms_um2.max())

    def at(self, b_ms_um2: Floats) -> Protocol:
        """The strongest measurement, scaled to each of these b-values."""
        rows = self.measurements.take(np.full(len(b_ms_um2), self._strongest))
        vectors = np.multiply.outer(np.sqrt(b_ms_um2), self.unit_vectors)
        return replace(rows, q_rad_um=vectors, powder=None)

    @cached_property
    def largest_q_rad_um(self) -> float:
        path = np.cumsum(self.pieces[1], axis=0) @ self.vectors[self._strongest]
        return float(np.linalg.norm(path, axis=1).max())

    @cached_property
    def diffusion_time_ms(self) -> float:
        """How long q stays near a peak: Δ − δ/3 for two pulses, less for an oscillation."""
        swing = np.linalg.norm(self.pieces[1] @ self.vectors[self._strongest], axis=1).sum()
        return float(self.b_ms_um2.max() / (self.largest_q_rad_um * swing / 2))


@lru_cache(maxsize=8)
def waveforms_of(protocol: Protocol) -> list[Waveform]:
    """Every measurement with a gradient, once."""
    q = protocol.q_rad_um
    weighted = np.flatnonzero(protocol.b_ms_um2 > 0)
    gram = q[weighted] @ q[weighted].mT
    shape = np.rint(gram / np.trace(gram, axis1=1, axis2=2)[:, None, None] / SIMILAR).astype(int)
    used = np.asarray(q[weighted].any(axis=2))
    groups = defaultdict(list)
    for row, terms, cosines in zip(weighted, used, shape, strict=True):
        key = protocol.profile[row, terms].tobytes(), terms.tobytes(), cosines.tobytes()
        groups[key].append(row)
    found = []
    for rows in map(np.array, groups.values()):
        own, terms = protocol.take(rows), q[rows[0]].any(axis=1)
        vectors = np.ascontiguousarray(own.q_rad_um[:, terms])
        found.append(Waveform(rows, replace(own, profile=own.profile[:, terms], q_rad_um=vectors)))
    return found
