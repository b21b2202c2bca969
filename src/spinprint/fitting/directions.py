"""Whether directions can be estimated, and the pair search's from the posterior."""

from dataclasses import replace

import numpy as np

from spinprint.fitting.noise import Levels, Noise
from spinprint.fitting.nonlinearity import Gains
from spinprint.fitting.posterior import Posterior
from spinprint.inputs.errors import InputError
from spinprint.model.equation import Compartment, Equation
from spinprint.model.gradients import Gradients
from spinprint.model.grids import MAX_AXES, Grids
from spinprint.protocols.protocol import Floats

# With more grids than this, the dictionary's mean entry stands for them all.
MOST_GRIDS = 300


def check_axes(gradients: Gradients, advice: str) -> None:
    rotation, shape = gradients.take(gradients.weighted()).frames()
    tensors = rotation @ shape @ rotation.mT
    anisotropic = (tensors - np.eye(3) / 3).reshape(-1, 9)
    if len(tensors) < 6 or np.linalg.matrix_rank(anisotropic, tol=1e-3) < 5:
        raise InputError(
            f"{gradients.source}: directions cannot be estimated from gradients along "
            f"fewer than six axes, in one plane, or with spherical b-tensors alone; {advice}"
        )


class Directions:
    """For the waveforms and gradient nonlinearity that deconvolution cannot serve."""

    def __init__(self, equation: Equation, noise: Noise, gains: Gains | None) -> None:
        grids = equation.tissue.grids
        if grids.axes > MAX_AXES or len(grids.grids) > MOST_GRIDS:
            equation, gains = replace(equation, tissue=_mean_entry(equation.tissue)), None
        self._posterior, self._deviates = Posterior(equation, noise, True, gains), gains is not None

    def __call__(self, signals: Floats, levels: Levels, deviation: Floats | None) -> Floats:
        """voxel × 2 × 3: unit vectors, and zeros where absent."""
        none = np.zeros((len(signals), 3, 3))
        raw = self._posterior.run(signals, none, levels, deviation if self._deviates else None)
        return np.ascontiguousarray(raw.direction[:, :2])


def _mean_entry(tissue: Compartment) -> Compartment:
    table = tissue.basis.table @ tissue.basis.coordinates.mean(axis=0)
    basis = replace(tissue.basis, table=table[..., None], coordinates=np.ones((1, 1)))
    return Compartment(tissue.entries[:1], tissue.index[:1], Grids(tissue.index[:1], []), basis)
