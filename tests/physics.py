"""What the tests of simulated signals share."""

import csv
from pathlib import Path

import numpy as np

GAMMA = 0.267515319  # rad/(µm·ms) for one T/m
AXES = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]


def reference(name):
    with (Path(__file__).parent / "data" / name).open() as file:
        rows = list(csv.DictReader(file))
    return [{k: v if k == "kind" else float(v) for k, v in row.items()} for row in rows]


def pgse(shells, directions=(*AXES, [1, 1, 1]), small=10.0, big=20.0, **more):
    directions = directions if isinstance(directions, int) else list(directions)
    timing = {"small_delta_ms": small, "big_delta_ms": big}
    return {"shells_s_mm2": list(shells), "directions": directions} | timing | more


def reference_protocol(row, **more):
    small, big = row["small_delta_ms"], row["big_delta_ms"]
    b = 1000 * (GAMMA * row["gradient_t_m"] * small) ** 2 * (big - small / 3)
    azimuth = np.radians(row.get("azimuth_deg", 0))
    return pgse([b], [[np.cos(azimuth), np.sin(azimuth), 0]], small, big, **more)


def reference_substrate(row):
    keys = "kind fraction radius_um diffusivity_um2_ms permeability_um_ms relaxivity_um_ms"
    return {key: row[key] for key in keys.split() if key in row}


def assert_within(result, expected, bias, other_error=0.0):
    """Within four standard errors and the allowed bias, with no walker lost."""
    error = np.hypot(result["standard_error"].values, np.asarray(other_error))
    excess = np.abs(result["signal"].values - np.asarray(expected)) - 4 * error
    assert excess.max() <= bias
    assert not result["lost_walkers"].any()


def lattice_list(folder, radius, fraction, side=3):
    """A square lattice spelled out as a list."""
    spacing = radius * np.sqrt(np.pi / fraction)
    rows = [f"{i * spacing},{j * spacing},{radius}" for i in range(side) for j in range(side)]
    path = folder / "lattice.csv"
    path.write_text("\n".join(["x_um,y_um,radius_um", *rows]))
    return {"kind": "cylinder_list", "file": str(path), "box_um": side * spacing}
