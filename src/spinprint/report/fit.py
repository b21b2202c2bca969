"""fit.html: a fit's maps, and its signal in a few voxels, to check by eye."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spinprint.protocols.protocol import Floats
from spinprint.report.charts import PALETTE, Chart
from spinprint.report.markup import Markup, count, document, note, table, tag
from spinprint.report.slices import Slicer, short

Volumes = Mapping[str, np.ndarray]

MOST_POINTS = 1200  # in a chart
# A parameter that is at its grid's edge in this share of voxels is marked.
MANY_AT_EDGE = 0.2


@dataclass(frozen=True)
class Voxel:
    title: str
    place: tuple[int, ...]
    measured: Floats
    predicted: Floats
    b_s_mm2: Floats
    cosine: Floats  # between each gradient and the first fascicle


def _parameters(maps: Volumes) -> dict[int, list[tuple[str, str]]]:
    """The names of each map that has an sd, and of that sd; by fascicle, with the pools' at −1."""
    pairs: dict[int, list[tuple[str, str]]] = {}
    for name in maps:
        match = re.fullmatch(r"(.+)_sd(?:_(\d))?", name)
        if match and (value := "_".join(filter(None, match.groups()))) in maps:
            pairs.setdefault(int(match[2] or -1), []).append((value, name))
    return pairs


def _pairs(slicer: Slicer, maps: Volumes, pairs: list[tuple[str, str]]) -> Markup:
    return slicer.grid(
        [slicer.figure(maps[value], value), slicer.figure(maps[sd], sd, from_zero=True)]
        for value, sd in pairs
    )


def _plain(slicer: Slicer, maps: Volumes, names: Sequence[str]) -> list[Markup]:
    return [slicer.figure(maps[name], name, from_zero=True) for name in names]


def _directions(slicer: Slicer, maps: Volumes) -> Markup | None:
    peaks = maps["fitted_peaks"]
    planes = zip(*(slicer.cut(peaks[..., axis]) for axis in range(3)), strict=True)
    pictures = [np.abs(np.stack(plane, axis=-1)).clip(max=1) for plane in planes]
    if all(np.isnan(picture).all() for picture in pictures):
        return None
    key = "Red runs left to right, green back to front, blue up and down."
    caption = tag("figcaption", tag("b", "first fascicle"), ", as bright as its weight")
    strip = slicer.strip(pictures, "direction")
    return tag("figure", caption, strip, tag("div", key, class_="keys"))


def _summary(maps: Volumes, pairs: list[tuple[str, str]], fitted: NDArray[np.bool_]) -> Markup:
    rows = []
    for name, sd in pairs:
        known = fitted & np.isfinite(maps[name])
        if not known.any():
            continue
        low, middle, high = map(short, np.percentile(maps[name][known], [5, 50, 95]))
        edge: object = ""
        if (flags := maps.get("_at_edge".join(sd.rsplit("_sd", 1)))) is not None:
            share = np.mean(flags[known] > 0)
            edge = tag("td", f"{share:.0%}", class_="poor" if share >= MANY_AT_EDGE else None)
        spread = short(np.median(maps[sd][known]))
        rows.append([name, f"{known.sum():,}", middle, f"{low} to {high}", spread, edge])
    head = ["map", "voxels", "median", "5th to 95th percentile", "median sd", "at the grid's edge"]
    return table(head, rows)


def _voxel(voxel: Voxel, maps: Volumes) -> Markup:
    b = voxel.b_s_mm2
    order = np.lexsort((np.abs(voxel.cosine), np.round(50 * b / (b.max() or 1))))
    shown = np.linspace(0, len(b) - 1, min(len(b), MOST_POINTS)).round().astype(int)
    measured, predicted = voxel.measured[order[shown]], voxel.predicted[order[shown]]
    both = np.append(measured, predicted)
    span = min(0, np.nanmin(both)), 1.04 * np.nanmax(both)

    along = Chart("measurement, by b and then by angle", (0, len(b)), "signal", span)
    along.dots(shown, measured, PALETTE[4])
    along.line(shown, predicted, PALETTE[0])
    along.key("measured", PALETTE[4])
    along.key("predicted", PALETTE[0])
    against = Chart("predicted", span, "measured", span)
    against.dots(predicted, measured, PALETTE[4])
    against.line(np.array(span), np.array(span), PALETTE[0])
    residual = measured - predicted
    reach = 1.04 * np.nan_to_num(np.abs(residual)).max()
    left = Chart("b (s/mm²)", (0, 1.04 * b.max()), "measured − predicted", (-reach, reach))
    left.dots(b[order[shown]], residual, PALETTE[4])
    left.line(np.array(left.x_range), np.zeros(2), PALETTE[0])

    values = {name: maps[name][voxel.place] for name in ("misfit", "rmse", "sigma") if name in maps}
    about = ", ".join(f"{name} {short(v)}" for name, v in values.items() if np.isfinite(v))
    return tag(
        "section",
        tag("h3", voxel.title, " ", tag("small", f"at {voxel.place}: {about}")),
        tag("div", along.figure(), against.figure(), left.figure(), class_="charts wide"),
    )


def _settings(record: Mapping[str, Any]) -> Markup:
    shown = {key: record[key] for key in ("dwi", "dictionary", "protocol", "entries")}
    rows = [
        [key, ", ".join(value) if isinstance(value, list) else str(value)]
        for key, value in (shown | record["options"]).items()
        if value not in (None, [])
    ]
    return table([], rows)


def _verdict(record: Mapping[str, Any]) -> Markup:
    share, explained = record["misfit_share"], record["explained"]
    return note(
        f"{count(record['fitted'], 'voxel')} of {record['voxels']:,} were fitted. ",
        None if explained is None else f"The fit explains {explained:.1%} of the variance. ",
        f"Misfit is well above 1 in {share:.1%} of them.",
    )


def render_fit(
    record: Mapping[str, Any],
    maps: Volumes,
    fitted: NDArray[np.bool_],
    affine: Floats,
    voxels: Sequence[Voxel],
) -> str:
    """`record` is what fit.json holds, and `maps` has the volumes by their files' names."""
    slicer, pairs = Slicer(fitted, affine), _parameters(maps)
    first = pairs.pop(0, []) + pairs.pop(-1, [])
    weights = [name for name in maps if re.fullmatch(r"weight_\d|.+_weight", name)]
    weights = [name for name in weights if maps[name].any()]
    sections: dict[str, object] = {
        "Parameters": first
        and [
            _summary(maps, first, fitted),
            note(
                "Read each map beside its sd. Where that is as wide as the grid, the protocol "
                "does not measure the parameter. A value at the grid's edge may lie beyond it."
            ),
            _pairs(slicer, maps, first),
            (
                tag("details", tag("summary", f"Fascicle {k}"), _pairs(slicer, maps, others))
                for k, others in pairs.items()
                if f"weight_{k}" in weights
            ),
        ],
        "Weights": slicer.grid(_directions(slicer, maps), _plain(slicer, maps, weights)),
        "Misfit": [
            note(
                "Misfit is the residual over the noise. It is near 1 where the model describes "
                "the signal. Where it is well above 1, the values may be biased."
            ),
            slicer.grid(_plain(slicer, maps, ["misfit", "rmse", "sigma", "m0"])),
            note("This model fits each shell's average, so direction shows as scatter here.")
            if record["options"]["model"] == "powder"
            else None,
            (_voxel(voxel, maps) for voxel in voxels),
        ],
        "Settings": _settings(record),
    }
    planes = f"Slices are {', '.join(slicer.sizes_mm)}, through the middle of the fitted voxels. "
    scales = (
        "The subject's right, or else front, is to the right. Scales leave out 1 % at each end."
    )
    name = Path(record["dwi"]).name
    sections = {title: part for title, part in sections.items() if part}
    return document(
        f"{name}: a spinprint fit", name, [_verdict(record), note(planes, scales)], sections
    )
