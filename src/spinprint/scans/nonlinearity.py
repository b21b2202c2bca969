"""An image of gradient nonlinearity, in the nine volumes of the Human Connectome Project.

A voxel's gradient is (I + L) g, for the nominal g in FSL's frame. The volumes hold L by columns:
Lxx, Lyx, Lzx, Lxy and so on.
"""

from collections.abc import Iterable
from math import ceil

import numpy as np

from spinprint.dictionary.legendre import Integers
from spinprint.dictionary.rotation import HEADROOM
from spinprint.inputs.errors import InputError
from spinprint.model.gradients import Gradients
from spinprint.protocols.protocol import Floats
from spinprint.scans.images import Image, spelled
from spinprint.scans.names import File
from spinprint.scans.peaks import to_gradient_axes

# No gradient coil deviates by more than this where there is tissue to image.
LARGEST_DEVIATION = 0.6


class Nonlinearity:
    def __init__(self, path: File, scan: Image) -> None:
        self.image = image = Image(path).align(scan)
        if image.shape[3:] != (9,):
            raise InputError(
                f"{path}: expected the nine volumes of a grad_dev image, "
                f"not shape {spelled(image.shape)}"
            )
        own, scans = (to_gradient_axes("scanner", a) for a in (image.own_affine, image.affine))
        if not np.allclose(own, scans, atol=0.01):
            raise InputError(
                f"{path} is stored along other axes than {scan.path}, so it is not clear which "
                "axes its volumes refer to; compute it on the scan's own grid"
            )

    def take(self, places: Integers) -> Floats:
        """voxel × 3 × 3: the matrix I + L."""
        return np.eye(3) + self.image.take(places).reshape(-1, 3, 3).swapaxes(1, 2)

    def check(self, runs: Iterable[Integers], gradients: Gradients, largest_b: float) -> None:
        """Refuse values that no coil has, and a b too far past the protocol's `largest_b`."""
        path, squares = self.image.path, np.einsum("mi,mj->ijm", *[gradients.direction] * 2)
        stretch = np.zeros(squares.shape[2])
        for places in filter(len, runs):
            matrices = self.take(places)
            if not (deviation := np.abs(matrices - np.eye(3)).max()) <= LARGEST_DEVIATION:
                raise InputError(
                    f"{path}: holds {deviation:.3g} in a voxel that is to be fitted. Expected the "
                    "deviation L alone, as a fraction: not I + L, a percentage or NaN"
                )
            factor = (matrices.swapaxes(1, 2) @ matrices).reshape(-1, 9) @ squares.reshape(9, -1)
            stretch = np.maximum(stretch, factor.max(axis=0))
        if (b := float((stretch * gradients.b_s_mm2).max())) > HEADROOM * largest_b:
            raise InputError(
                f"{path}: raises b to {b:.0f} s/mm², but the dictionary's tables end at "
                f"{HEADROOM * largest_b:.0f}; build it with a shell at b = {100 * ceil(b / 100)}"
            )
