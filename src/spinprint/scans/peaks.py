"""Peak images, and the axes in which their vectors are given.

The fit works in the axes of the gradient table, which are FSL's: the image's voxel axes, with x
reversed if the affine's determinant is positive.
"""

import logging
from collections.abc import Iterable, Sequence
from typing import get_args

import numpy as np
from numpy.typing import NDArray

from spinprint.inputs.errors import InputError
from spinprint.inputs.models import nearest
from spinprint.model.gradients import Gradients
from spinprint.protocols.protocol import Floats
from spinprint.scans.images import Image, spelled
from spinprint.scans.spec import PeaksFrame

FRAMES = ("fsl", "scanner", "voxel")
# Voxels that decide a frame, and the lead that they must give it, in standard errors.
SAMPLE_VOXELS, DECISIVE = 1000, 3.0
# Frames whose vectors lie closer than this, on average, give the same maps.
SAME_DEG = 2.0
UNDECIDED = (
    "%s: neither the header nor the signal tells the frame of the vectors, so %s is assumed; "
    "if that is wrong, name one with peaks_frame"
)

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
    def __init__(self, images: Sequence[Image], scan: Image, frame: str, most: int = 2) -> None:
        """Of more than `most` peaks in a voxel, the longest are kept."""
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
        self._untold = [frame == "auto" and not _names_frame(image) for image in images]
        self._affine = scan.affine
        self._given = sum(image.volumes // 3 for image in images)
        self.fascicles = min(self._given, most)

    def settle(
        self, scan: Image, runs: Iterable[tuple[slice, NDArray[np.bool_]]], gradients: Gradients
    ) -> None:
        """Let a sample of voxels choose the frame that headers do not name, and announce it.

        `runs` gives each run of voxels, and which of them are in the mask.
        """
        if any(self._untold):
            self._choose(scan, list(runs), gradients)
        for image, frame in zip(self.images, self.frames, strict=True):
            log.info("%s: vectors are read in the %s frame", image.path, frame)
        if self._given > self.fascicles:
            kept = {1: "longest is", 2: "two longest are", 3: "three longest are"}[self.fascicles]
            log.warning("of up to %d peaks a voxel, the %s fitted", self._given, kept)

    def _choose(
        self, scan: Image, runs: list[tuple[slice, NDArray[np.bool_]]], gradients: Gradients
    ) -> None:
        pairs = list(zip(self.frames, self._untold, strict=True))
        choices = [self.frames]
        choices += [[other if untold else own for own, untold in pairs] for other in FRAMES]
        held = [(run, inside & self.read(run).any(axis=(1, 2))) for run, inside in runs]
        stride = max(1, sum(int(inside.sum()) for _, inside in held) // SAMPLE_VOXELS)
        signals, vectors = [], []
        for run, inside in held:
            if len(rows := np.flatnonzero(inside)[::stride]):
                signals.append(scan.read(run)[rows])
                vectors.append([self.read(run, frames)[rows] for frames in choices])
        if not signals:
            return
        best, clear = _best_choice(np.concatenate(signals), np.concatenate(vectors, 1), gradients)
        self.frames = choices[best]
        if not clear:
            first = self._untold.index(True)
            log.warning(UNDECIDED, self.images[first].path, self.frames[first])

    def read(self, run: slice, frames: Sequence[str] | None = None) -> Floats:
        """voxel × fascicle × 3, in the gradient table's axes; zero where absent."""
        parts = []
        for image, frame in zip(self.images, frames or self.frames, strict=True):
            volumes, turn = image.read(run), to_gradient_axes(frame, self._affine)
            order = "F" if len(image.shape) == 5 else "C"
            vectors = volumes.reshape((len(volumes), -1, 3), order=order)  # type: ignore[call-overload]
            parts.append(np.where(np.isfinite(vectors).all(2, keepdims=True), vectors, 0) @ turn.T)
        peaks = np.concatenate(parts, axis=1)
        if self._given <= self.fascicles:
            return peaks
        # Unit vectors differ in length by rounding alone, and then the first are meant.
        length = np.linalg.norm(peaks, axis=2)
        relative = np.round(length / np.maximum(length.max(axis=1, keepdims=True), 1e-300), 3)
        longest = np.argsort(-relative, axis=1, kind="stable")[:, : self.fascicles]
        return np.take_along_axis(peaks, np.sort(longest, axis=1)[:, :, None], axis=1)


def _names_frame(image: Image) -> bool:
    """MRtrix's vectors, and our own, are always in the scanner's frame."""
    description = image.header["descrip"].item().lower()
    return len(image.shape) == 4 and (
        b"mrtrix" in description or description.startswith(b"spinprint fit: fitted_peaks")
    )


def _usual_frame(image: Image) -> str:
    """MRtrix writes all peaks along the fourth axis, and FSL one to a file."""
    several = len(image.shape) == 4 and image.volumes > 3
    return "scanner" if several or _names_frame(image) else "fsl"


def _best_choice(signals: Floats, vectors: Floats, gradients: Gradients) -> tuple[int, bool]:
    """Which of `vectors` (choice × voxel × fascicle × 3) the signals follow, and if clearly.

    The first is taken unless another is clearly better.
    """
    usable = np.isfinite(signals).all(axis=1) & (signals > 0).any(axis=1)
    if not usable.any():
        return 0, True
    length = np.linalg.norm(vectors[:, usable], axis=3, keepdims=True)
    axes = vectors[:, usable] / np.where(length > 0, length, 1)
    scores = np.array([_explained(signals[usable], each, gradients) for each in axes])
    best = int(scores.mean(axis=1).argmax())
    lead = scores[best] - scores
    beaten = lead.mean(axis=1) > DECISIVE * lead.std(axis=1) / np.sqrt(max(usable.sum() - 1, 1e-9))
    cosine = np.abs(np.sum(axes * axes[best], axis=3))[:, length[0, ..., 0] > 0]
    alike = np.degrees(np.arccos(cosine.clip(max=1))).mean(axis=1) < SAME_DEG
    return best if beaten[0] else 0, bool((beaten | alike).all())


def _explained(signals: Floats, axes: Floats, gradients: Gradients) -> Floats:
    """For each voxel, the share of the variance within shells that sticks along `axes` explain."""
    from scipy.optimize import nnls

    b = gradients.b_s_mm2
    shell = np.unique(np.round(5 * np.log(np.maximum(b, 1))), return_inverse=True)[1]
    members = np.eye(shell.max() + 1)[shell]

    def within_shells(values: Floats) -> Floats:
        return values - (values @ members / members.sum(axis=0))[..., shell]

    # White matter's axial diffusivity; dispersion keeps a real profile from growing sharper.
    decay = np.minimum(1.7e-3 * b, 4)
    sticks = within_shells(np.exp(-decay * (axes @ gradients.direction.T) ** 2))
    unit = within_shells(signals / np.abs(signals).max(axis=1, keepdims=True))
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-9)
    rest = np.array([nnls(a.T, y)[1] for a, y in zip(sticks, unit, strict=True)])
    return np.sum(unit**2, axis=1) - rest**2
