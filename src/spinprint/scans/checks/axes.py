"""A gradient table whose axes are flipped or swapped, as told by the anatomy.

Fibres go on in the direction in which they point. So a voxel's diffusion tensor differs less from
its neighbours' along its own axis than across it. Each of the 24 ways to flip and swap the table's
axes is scored by that, and compared with the table as it is, over blocks of voxels.
"""

from itertools import permutations, product

import numpy as np

from spinprint.protocols.directions import B0_S_MM2
from spinprint.protocols.protocol import Floats
from spinprint.scans import images
from spinprint.scans.checks.findings import Finding, Repair
from spinprint.scans.checks.survey import Survey
from spinprint.scans.peaks import to_gradient_axes

# Voxels are scored in square blocks of this side, and no fewer blocks than this can tell.
BLOCK, FEWEST_BLOCKS = 6, 12
# The lead over another reading that decides, in standard errors.
DECISIVE = 4.0
# Tissue in which the fibres' least common direction has under this share cannot tell.
LEAST_SPREAD = 0.08
_OFFSETS = np.array([step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)])
_READINGS = [
    np.eye(3)[list(order)] * np.array(signs)[:, None]
    for order in permutations(range(3))
    for signs in ((1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1))
]


def check_axes(survey: Survey, repair: Repair) -> list[Finding]:
    tensors = _anisotropic_parts(survey, repair)
    if tensors is None:
        return []
    scores = _scores(tensors, survey.scan.dwi.affine)
    if len(scores) < FEWEST_BLOCKS:
        return []
    best = int(scores.sum(axis=0).argmax())
    lead = scores[:, [best]] - scores
    z = lead.mean(axis=0) / (lead.std(axis=0, ddof=1) + 1e-300) * np.sqrt(len(lead))
    rivals = np.flatnonzero(z < DECISIVE)
    # In a geometric phantom, many readings score alike.
    if 0 in rivals or len(rivals) > 4 or _spread(tensors) < LEAST_SPREAD:
        return []
    readings = [_READINGS[k] for k in sorted(rivals, key=lambda k: z[k])]
    which = "; it cannot tell which" if len(readings) > 1 else ""
    return [
        Finding(
            "gradient_axes",
            f"the directions that go with {survey.gradients.source} do not follow the anatomy. "
            f"Fibres join up far better with {', or '.join(map(_in_words, readings))}{which}",
            "Fitted directions are then wrong, and so is a fit with peaks. Correct the bvec",
            None,
            {"matrices": [reading.astype(int).tolist() for reading in readings]},
        )
    ]


def _in_words(reading: Floats) -> str:
    order, signs = np.abs(reading).argmax(axis=1), reading.sum(axis=1)
    if (order == range(3)).all():
        return f"{'xyz'[signs.argmin()]} flipped"
    new = ", ".join("-" * int(sign < 0) + "xyz"[k] for k, sign in zip(order, signs, strict=True))
    return f"axes swapped, so that (x, y, z) becomes ({new})"


def _anisotropic_parts(survey: Survey, repair: Repair) -> np.ndarray | None:
    """x × y × z × 9 for a slab of the middle slices: each diffusion tensor less its mean.

    They are relative to the voxel's mean weighted signal, and NaN outside the tissue.
    """
    scan, b, direction = survey.scan, survey.gradients.b_s_mm2, survey.gradients.direction
    (width, height, slices), counts = scan.dwi.grid, survey.counts[2]
    rows = np.flatnonzero((b > B0_S_MM2) & direction.any(axis=1) & (survey.group >= 0))
    rows = np.setdiff1d(rows, repair.spoilt)
    if survey.gradients.shape is not None:  # only linear encoding falls fastest along the fibres
        rows = rows[survey.gradients.shape[rows, 2, 2] > 0.99]
    if counts.sum() < FEWEST_BLOCKS * BLOCK**2 or not len(rows):
        return None
    # The signal's relative change with direction, within shells, stands in for the tensor.
    shell = np.unique(survey.shell[rows], return_inverse=True)[1]
    members = np.eye(shell.max() + 1)[shell]
    design = np.einsum("mi,mj->mij", direction[rows], direction[rows]).reshape(-1, 9)
    design -= members @ np.linalg.pinv(members) @ design
    if np.linalg.matrix_rank(design, 0.1) < 5:
        return None
    to_tensor = np.zeros((len(b), 9))
    to_tensor[rows] = -np.linalg.pinv(design, 1e-3).T / repair.gain[rows, None]

    depth = int(np.clip(images.RUN_VALUES // 16 // (width * height), 2, slices).clip(max=slices))
    middle = np.searchsorted(counts.cumsum(), counts.sum() / 2)
    first = int(np.clip(middle - depth // 2, 0, slices - depth)) * width * height
    tensors = np.full((depth * width * height, 9), np.nan, np.float32)
    for run in scan.dwi.runs(scan.volumes):
        part = slice(max(run.start, first), min(run.stop, first + len(tensors)))
        if part.start < part.stop:
            signals = scan.signals(places := scan.inside(part))
            level = signals @ np.isin(np.arange(len(b)), rows) / len(rows)
            tissue = survey.is_tissue(signals) & (level > 0)
            tensors[places[tissue] - first] = (signals @ to_tensor)[tissue] / level[tissue, None]
    return tensors.reshape(depth, height, width, 9).transpose(2, 1, 0, 3)


def _scores(tensors: Floats, affine: Floats) -> Floats:
    """block × reading: how much better tensors agree along their axes than across them."""
    shape = tensors.shape[:3]
    x, y = np.arange(shape[0])[:, None, None], np.arange(shape[1])[:, None]
    across = -(-shape[1] // BLOCK)
    block = np.broadcast_to(x // BLOCK * across + y // BLOCK, shape)
    known, sizes_mm = np.isfinite(tensors[..., 0]), np.linalg.norm(affine[:3, :3], axis=0)
    scores = np.zeros((block.max() + 1, len(_READINGS)))
    for offset in _OFFSETS:
        here = tuple(slice(max(-k, 0), n - max(k, 0)) for k, n in zip(offset, shape, strict=True))
        there = tuple(slice(max(k, 0), n - max(-k, 0)) for k, n in zip(offset, shape, strict=True))
        both = known[here] & known[there]
        if not both.any():
            continue
        one, other = tensors[here][both], tensors[there][both]
        mean, change = (one + other) / 2, np.einsum("vk,vk->v", one - other, one - other)
        # A pair counts by the rank of its change among the pairs with this offset, so that
        # neither uneven voxels nor a thin slab favour any reading.
        relative = change / (np.einsum("vk,vk->v", mean, mean) + 1e-12)
        weight = 0.5 - (np.argsort(np.argsort(relative)) + 0.5) / len(relative)
        step = to_gradient_axes("voxel", affine) @ (offset * sizes_mm)
        step /= np.linalg.norm(step)
        squares = np.array([np.outer(step @ r, step @ r).ravel() for r in _READINGS])
        sums = [np.bincount(block[here][both], weight * part, len(scores)) for part in mean.T]
        scores += np.transpose(sums) @ squares.T
    filled = np.bincount(block[known], minlength=len(scores)) >= BLOCK**2 / 2
    return scores[filled]


def _spread(tensors: Floats) -> float:
    """The least share that any direction has among the axes of the more anisotropic tensors."""
    known = tensors[np.isfinite(tensors[..., 0])]
    known = known[:: -(-len(known) // 2000)]
    strength = np.linalg.norm(known, axis=1)
    axes = np.linalg.eigh(known[strength >= np.median(strength)].reshape(-1, 3, 3))[1][:, :, -1]
    return float(np.linalg.eigvalsh(axes.T @ axes / len(axes))[0])
