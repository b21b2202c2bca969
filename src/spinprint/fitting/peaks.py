"""Peak images, and the axes in which their vectors are given.

The fit works in the axes of the gradient table, which are FSL's: the image's voxel axes, with x
reversed if the affine's determinant is positive.
"""

import logging
from collections.abc import Sequence
from typing import get_args

import numpy as np

from spinprint.fitting.images import Image, spelled
from spinprint.fitting.spec import PeaksFrame
from spinprint.fitting.voxels import MAX_FASCICLES
from spinprint.inputs.errors import InputError
from spinprint.inputs.models import nearest
from spinprint.protocols.protocol import Floats

log = logging.getLogger("spinprint")


def to_gradient_axes(frame: str, affine: Floats) -> Floats:
    """The orthogonal matrix that takes a vector in `frame` to the gradient table's axes."""
    if frame == "fsl":
        return np.eye(3)
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    flip = np.diag([-1.0 if np.linalg.det(axes) > 0 else 1.0, 1.0, 1.0])
    if frame == "voxel":
        return flip
    # The nearest orthogonal matrix, since an affine may hold a slight shear.
    left, _, right = np.linalg.svd(axes)
    return flip @ (left @ right).T


class Peaks:
    def __init__(self, images: Sequence[Image], scan: Image, frame: str) -> None:
        if frame not in get_args(PeaksFrame):
            raise InputError(
                f"peaks_frame: unknown '{frame}'; {nearest(frame, get_args(PeaksFrame))}"
            )
        for image in images:
            image.check_grid(scan)
            rest = image.shape[3:]
            if not (len(rest) == 1 and rest[0] % 3 == 0) and rest[1:] != (3,):
                raise InputError(
                    f"{image.path}: expected three volumes (x, y, z) for each peak, "
                    f"not shape {spelled(image.shape)}"
                )
        self.images = images
        self.frames = [_usual_frame(image) if frame == "auto" else frame for image in images]
        self._turns = [to_gradient_axes(each, scan.affine) for each in self.frames]
        self._given = sum(image.volumes // 3 for image in images)
        self.fascicles = min(self._given, MAX_FASCICLES)

    def announce(self) -> None:
        for image, frame in zip(self.images, self.frames, strict=True):
            log.info("%s: vectors are read in the %s frame", image.path, frame)
        if self._given > MAX_FASCICLES:
            log.warning("of up to %d peaks a voxel, the two longest are fitted", self._given)

    def read(self, run: slice) -> Floats:
        """voxel × fascicle × 3, in the gradient table's axes; zero where absent."""
        parts = []
        for image, turn in zip(self.images, self._turns, strict=True):
            volumes = image.read(run)
            order = "F" if len(image.shape) == 5 else "C"
            vectors = volumes.reshape((len(volumes), -1, 3), order=order)  # type: ignore[call-overload]
            parts.append(np.where(np.isfinite(vectors).all(2, keepdims=True), vectors, 0) @ turn.T)
        peaks = np.concatenate(parts, axis=1)
        if self._given <= MAX_FASCICLES:
            return peaks
        # Unit vectors differ in length by rounding alone, and then the first two are meant.
        length = np.linalg.norm(peaks, axis=2)
        relative = np.round(length / np.maximum(length.max(axis=1, keepdims=True), 1e-300), 3)
        longest = np.argsort(-relative, axis=1, kind="stable")[:, :MAX_FASCICLES]
        return np.take_along_axis(peaks, np.sort(longest, axis=1)[:, :, None], axis=1)


def _usual_frame(image: Image) -> str:
    """MRtrix writes all peaks along the fourth axis; FSL one to a file, and DIPY along a fifth."""
    from_mrtrix = b"mrtrix" in image.header["descrip"].item().lower()
    return "scanner" if len(image.shape) == 4 and (image.volumes > 3 or from_mrtrix) else "fsl"
