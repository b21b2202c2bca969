"""Make the README's figure: python docs/figure.py"""

from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from PIL import Image

import spinprint
from spinprint.substrates.packing import random_pack
from spinprint.validation.density import SOUND, Experiment
from spinprint.validation.study import Options

WALKERS = 300_000
RADII_UM = [2, 3, 4, 5, 6]
SHELLS_S_MM2 = np.linspace(0, 10_000, 21)

figure = Figure(figsize=(11, 3.8), layout="constrained")
*maps, curves = figure.subplots(1, 3, width_ratios=[1, 1, 1.3])

lab = Experiment(random_pack(4, 0.25, 0.55, 100, 2, np.random.default_rng(3)), 0.1, Options())
truth = lab.normalised(lab.shares(lab.time_ms, 50))
walked = lab.densities(lab.walk(WALKERS, lab.time_ms, 500, SOUND), WALKERS)[0]
titles = f"{WALKERS:,} walkers between axons", "The same, by finite elements"
for ax, density, title in zip(maps, (walked, truth), titles, strict=True):
    scale = PowerNorm(0.5, 0, truth.max())
    ax.tripcolor(lab.fem.triangulation, facecolors=density[lab.bin_of], cmap="magma", norm=scale)
    ax.set(title=title, xlim=(-3, 3), ylim=(-3, 3), aspect=1, xlabel="µm", facecolor="#dde5ec")

axons = {"kind": "hexagonal", "radius_um": RADII_UM, "fraction": 0.7, "diffusivity_um2_ms": 2}
across = {"directions": [[1, 0, 0]], "small_delta_ms": 12.9, "big_delta_ms": 21.8}
signals = spinprint.simulate(axons, across | {"shells_s_mm2": SHELLS_S_MM2}, standard_error=0.001)
colours = colormaps["viridis"](np.linspace(0, 0.9, len(RADII_UM)))
for radius, signal, colour in zip(RADII_UM, signals.signal.values, colours, strict=True):
    curves.plot(SHELLS_S_MM2, signal, color=colour)
    curves.text(10_150, signal[-1], f"{radius} µm", color=colour, va="center")
curves.set(title="A dictionary over axon radius, ± 0.001", xlabel="b (s/mm²)", ylabel="signal")
curves.set(xlim=(0, 11_500), ylim=(0, 1))
curves.spines[["top", "right"]].set_visible(False)

drawn = BytesIO()
figure.savefig(drawn, dpi=130)
Image.open(drawn).convert("RGB").quantize(256).save(
    Path(__file__).with_suffix(".png"), optimize=True
)
