"""Maps as pictures: a slice in each plane, or the few slices that a thin scan has."""

from base64 import b64encode
from io import BytesIO

import numpy as np
from numpy.typing import NDArray

from spinprint.protocols.protocol import Floats
from spinprint.report.markup import Markup, tag

VIRIDIS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
MOST_PIXELS = 256  # along a slice's side
MOST_HEIGHT_REM = 20
# A scan is thin if it is this many times as wide as it is deep. So many of its slices are shown.
THIN, MOST_SLICES = 4, 3
# The scanner's axis across each plane, then those that point right and up in its picture.
PLANES = {"axial": (2, 0, 1), "coronal": (1, 0, 2), "sagittal": (0, 1, 2)}


def colours(values: Floats, low: float, high: float) -> Floats:
    """Red, green and blue from 0 to 1 along a new last axis; NaN where the value is."""
    stops = np.array([list(bytes.fromhex(colour[1:])) for colour in VIRIDIS]) / 255
    level = (values - low) / (high - low) if high > low else values * 0
    return np.stack([np.interp(level, np.linspace(0, 1, 5), stop) for stop in stops.T], axis=-1)


class Slicer:
    """Cuts volumes on one grid. Pictures have the subject's right, front and top to the right or
    up, as nearly as the voxel axes allow."""

    def __init__(self, fitted: NDArray[np.bool_], affine: Floats) -> None:
        from nibabel.orientations import io_orientation

        self._orientation = io_orientation(affine)
        self._zooms = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(self._orientation[:, 0])]
        self._fitted = fitted = self._upright(fitted)
        counts = [fitted.sum(axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
        held = [np.flatnonzero(count) if count.any() else np.zeros(1, int) for count in counts]
        sides = [int(at[-1] - at[0]) + 1 for at in held]
        whole = [
            slice(a[0], a[-1] + 1, -(-n // MOST_PIXELS)) for a, n in zip(held, sides, strict=True)
        ]
        extent_mm = np.array(sides) * self._zooms
        thinnest = int(np.argmin(sides if min(sides) == 1 else extent_mm))
        is_thin = THIN * extent_mm[thinnest] <= np.delete(extent_mm, thinnest).min()
        self._cuts, self.sizes_mm = {}, {}
        for name, (across, x, y) in PLANES.items():
            shown = {name: int(np.searchsorted(counts[across].cumsum(), counts[across].sum() / 2))}
            if is_thin or min(sides) == 1:
                shown = self._own_slices(name, held[across]) if across == thinnest else {}
            for label, place in shown.items():
                self._cuts[label] = tuple(place if a == across else whole[a] for a in range(3))
                self.sizes_mm[label] = extent_mm[x], extent_mm[y]

    def _own_slices(self, plane: str, held: np.ndarray) -> dict[str, int]:
        """Slices spread over those that are `held`, named by their numbers in the file."""
        count, across = min(len(held), MOST_SLICES), PLANES[plane][0]
        places = held[((np.arange(count) + 0.5) * len(held) / count).astype(int)].tolist()
        backwards = self._orientation[self._orientation[:, 0] == across, 1] < 0
        last = self._fitted.shape[across] - 1
        if count == 1:
            return {plane: places[0]}
        return {f"{plane} slice {last - at if backwards else at}": at for at in places}

    def _upright(self, volume: np.ndarray) -> np.ndarray:
        from nibabel.orientations import apply_orientation

        return apply_orientation(volume, self._orientation)

    def cut(self, volume: np.ndarray) -> list[Floats]:
        """Each plane's slice, row × column from the top left; NaN outside the fitted voxels."""
        slices = []
        for cut in self._cuts.values():
            values = np.array(self._upright(volume)[cut], dtype=float)
            values[~self._fitted[cut]] = np.nan
            values[np.isinf(values)] = np.nan
            slices.append(values.swapaxes(0, 1)[::-1])
        return slices

    def strip(self, pictures: list[Floats], label: str) -> Markup:
        """The planes side by side at one scale, from red, green and blue."""
        from PIL import Image

        images = []
        for (plane, (width, height)), picture in zip(self.sizes_mm.items(), pictures, strict=True):
            file = BytesIO()
            Image.fromarray((255 * np.nan_to_num(picture)).round().astype("u1")).save(file, "png")
            source = f"data:image/png;base64,{b64encode(file.getvalue()).decode()}"
            style = f"flex:{100 * width / self._zooms.min():.0f};aspect-ratio:{width / height:.3f}"
            images.append(tag("img", src=source, style=style, alt=f"{label}, {plane}"))
        widths, heights = zip(*self.sizes_mm.values(), strict=True)
        widest = f"max-width:{MOST_HEIGHT_REM * sum(widths) / max(heights):.1f}rem"
        return tag("div", images, class_="slices", style=widest)

    def grid(self, *figures: object) -> Markup:
        """An even number of columns, where there is room, keeps each map beside its sd."""
        return tag("div", figures, class_="maps strips" if len(self.sizes_mm) > 1 else "maps")

    def figure(
        self, volume: np.ndarray, label: str, from_zero: bool = False, mark: Markup | None = None
    ) -> Markup:
        """A map on a scale from its 1st to its 99th percentile in these slices."""
        slices = self.cut(volume)
        values = np.concatenate([each[~np.isnan(each)] for each in slices])
        if not len(values):
            return tag("figure", tag("figcaption", tag("b", label), ": no value in these slices"))
        low, high = np.percentile(values, [1, 99])
        if not high > low:
            low, high = values.min(), values.max()
        low = min(low, 0) if from_zero else low
        ramp = tag("i", style=f"background:linear-gradient(90deg,{','.join(VIRIDIS)})")
        ends = [short(low), ramp, short(high)] if high > low else [f"all {short(low)}"]
        return tag(
            "figure",
            tag("figcaption", tag("b", label), f" median {short(np.median(values))} ", mark),
            self.strip([colours(each, low, high) for each in slices], label),
            tag("div", ends, class_="scale"),
        )


def short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"
