"""Make the README's figure: python docs/figure.py FOLDER, where the tutorial was followed."""

import sys
from io import BytesIO
from pathlib import Path

import nibabel
import numpy as np
from matplotlib import colormaps
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from PIL import Image

import spinprint
from spinprint.dictionary.legendre import legendre_series
from spinprint.substrates.packing import Pack

folder = Path(sys.argv[1])
d = spinprint.open_dictionary(folder / "results/tutorial")
entries = d.index[abs(d.index["mean_radius_um"] - 2.2) < 0.4]


def load(name):
    return nibabel.load(folder / f"{name}.nii.gz").get_fdata()[:, :, 0]


figure = Figure(figsize=(12, 3.3), layout="constrained")
tissue, curves, *maps = figure.subplots(1, 4, width_ratios=[1, 1.3, 1.2, 1.2])

pack = Pack.load(d.path / entries["geometry"].iloc[-2])
sizes, side = 2 * pack.radii_um, pack.box_um
for shift in side * (np.array(list(np.ndindex(3, 3))) - 1):
    place = {"offsets": pack.centres_um + shift, "offset_transform": tissue.transData}
    style = {"facecolor": "#8fbcd9", "edgecolor": "#1d6596", "linewidth": 0.6}
    tissue.add_collection(EllipseCollection(sizes, sizes, 0, units="xy", **place, **style))
tissue.set(title="Tissue", xlim=(0, side), ylim=(0, side), aspect=1, xlabel="µm", yticks=[])

b = np.linspace(0, 6000, 61)
radial = legendre_series(d, "scanner", entries.index, b, np.full(len(b), -1)).at(0 * b)
colours = colormaps["viridis"](np.linspace(0, 0.9, len(entries)))
for fraction, signal, colour in zip(entries["fraction"], radial, colours, strict=True):
    curves.plot(b, signal, color=colour)
    curves.text(6100, signal[-1], f"{fraction:.1f}", color=colour, va="center")
curves.set(title="Its radial signal, by axon fraction", xlabel="b (s/mm²)")
curves.set(xlim=(0, 6700), ylim=(0, 1))
curves.spines[["top", "right"]].set_visible(False)

tissue_voxels = (load("mask") > 0) & (load("maps/csf_weight") < 0.5)
for ax, name, title in zip(maps, ("fraction", "odi"), ("fraction", "dispersion"), strict=True):
    values = np.where(tissue_voxels, load(f"maps/voxel_{name}"), np.nan)
    figure.colorbar(ax.imshow(values.T, origin="lower"), shrink=0.8).outline.set_visible(False)
    ax.set_title(f"Fitted {title}")
    ax.set_axis_off()

drawn = BytesIO()
figure.savefig(drawn, dpi=120)
Image.open(drawn).convert("RGB").quantize(256).save(
    Path(__file__).with_suffix(".png"), optimize=True
)
