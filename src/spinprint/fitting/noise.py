"""Each voxel's noise level, from the part of its signal that no tissue can have made.

Under one timing and echo, signals are smooth in b and direction: mixtures of diffusion tensors
span them closely. What lies outside that span is noise. That covers repeats, high harmonics of a
shell, and grids in q-space alike, and owes nothing to a dictionary.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.model import rician
from spinprint.model.gradients import Gradients
from spinprint.protocols.directions import spread
from spinprint.protocols.protocol import S_MM2, Floats

# Measurements that are taken together. Set-up grows with the cube of this.
BLOCK = 320
# Axial and radial diffusivities, in µm²/ms. Each is taken at all of AXES.
TENSORS = ((2.4, 0.0), (1.7, 0.0), (1.0, 0.0), (2.2, 0.5), (0.4, 0.0), (3.0, 3.0), (0.0, 0.0))
AXES = 160
# Bands of components, by the most that such a tensor typically leaks into one, beside its signal
# without gradient.
LEAKS = np.array([1e-4, 1e-3, 3e-3, 0.01, 0.02, 0.04])
# A band counts if its leak is below this share of the noise. Real tissue leaks far less.
TOLERATED = 0.7
LEAST_FREEDOM = 6
# No scan is cleaner than this, beside its largest signal.
CLEANEST = 1e-5


@dataclass(frozen=True)
class _Block:
    rows: Integers
    components: Floats  # row × component: orthonormal, the cleanest first
    band: Floats  # component × band: 1 where it is in that band or a cleaner one


class Noise:
    def __init__(self, gradients: Gradients, group: Integers) -> None:
        """Measurements of one `group` share their timing and echo. Negative ones are not used."""
        self._blocks = []
        for label in np.unique(group[group >= 0]):
            members = np.flatnonzero(group == label)
            members = members[np.argsort(gradients.b_s_mm2[members], kind="stable")]
            for rows in np.array_split(members, -(-len(members) // BLOCK)):
                self._blocks.append(_block(gradients, rows))
        # measurement × band: how much of each measurement's variance the band sees
        self._leverage = np.zeros((len(group), len(LEAKS)))
        for block in self._blocks:
            self._leverage[block.rows] = block.components**2 @ block.band
        self._freedom = self._leverage.sum(axis=0).round()
        # The share of noise that smoothing keeps.
        self.kept = 1 - self._leverage[:, -1]

    def __call__(self, signals: Floats, magnitudes: bool) -> tuple[Floats, Floats]:
        """σ, or NaN where too few components are free of signal; and its degrees of freedom."""
        count, enough = len(signals), self._freedom >= LEAST_FREEDOM
        if not enough.any():
            return np.full(count, np.nan), np.zeros(count)
        scale = np.abs(signals).max(axis=1, initial=0)
        unit = signals / scale[:, None]
        squares = sum((unit[:, b.rows] @ b.components) ** 2 @ b.band for b in self._blocks)
        level = np.sqrt(squares / np.maximum(self._freedom, 1))
        band = np.full(count, first := int(enough.argmax()))
        for k in range(first + 1, len(LEAKS)):
            band[(band == k - 1) & (LEAKS[k] < TOLERATED * level[:, k - 1])] = k
        sigma = np.maximum(level[np.arange(count), band], CLEANEST)
        freedom = self._freedom[band]
        if magnitudes:
            # Near the floor, magnitudes vary less than the noise does.
            smooth, leverage, plain = self.smooth(unit), self._leverage.T[band], sigma
            for _ in range(3):
                variance = rician.variance_at(smooth / sigma[:, None])
                sigma = plain * np.sqrt(freedom / np.einsum("vm,vm->v", leverage, variance))
        return scale * sigma, freedom

    def smooth(self, signals: Floats) -> Floats:
        smooth = signals.copy()
        for block in self._blocks:
            smooth[:, block.rows] -= signals[:, block.rows] @ block.components @ block.components.T
        return smooth


def tensor_signals(b_s_mm2: Floats, direction: Floats, centred: bool = False) -> Floats:
    """measurement × tensor. If `centred`, less each one's mean over orientations."""
    b, square = b_s_mm2[:, None] * S_MM2, (direction @ _axes().T) ** 2
    parts = [np.exp(-b * (low + (high - low) * square)) for high, low in TENSORS]
    return np.hstack([part - centred * part.mean(axis=1, keepdims=True) for part in parts])


@cache
def _axes() -> Floats:
    return spread(AXES)


def _block(gradients: Gradients, rows: Integers) -> _Block:
    signals = tensor_signals(gradients.b_s_mm2[rows], gradients.direction[rows])
    power, components = np.linalg.eigh(signals @ signals.T / signals.shape[1])
    used = power < LEAKS[-1] ** 2
    band = (power[used, None] < LEAKS**2).astype(float)
    return _Block(rows, np.ascontiguousarray(components[:, used]), band)
