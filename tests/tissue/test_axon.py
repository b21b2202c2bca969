"""Beaded and wavy axons against the cylinder, and against their limits at long times."""

import numpy as np
import pytest
import trimesh
from geometries import WATER, mesh_file
from physics import assert_within, pgse

import spinprint
from spinprint.substrates.kinds import substrate_of

AXON = {"kind": "axon", "radius_um": 1} | WATER
PHASE = np.linspace(0, 2 * np.pi, 1000, endpoint=False)


def test_a_straight_axon_is_a_cylinder():
    protocol = pgse([1000, 6000])
    exact = spinprint.simulate({"kind": "cylinder", "radius_um": 4} | WATER, protocol)["signal"]
    straight = AXON | {"radius_um": 4}
    assert_within(spinprint.simulate(straight, protocol), exact, 1e-6)
    walked = spinprint.simulate(straight, protocol, method="monte_carlo", standard_error=0.003)
    assert_within(walked, exact, 0.0015)


@pytest.mark.parametrize(
    ("shape", "slowing"),
    [
        (
            {"beading": 0.5, "beading_wavelength_um": 30},
            np.mean((1 + 0.5 * np.sin(PHASE)) ** 2) * np.mean((1 + 0.5 * np.sin(PHASE)) ** -2),
        ),
        (
            {"undulation_um": 4, "undulation_wavelength_um": 30},
            # The cross-section across the axis narrows as the cosine, so it is ⟨s′²⟩, not ⟨s′⟩².
            np.mean(1 + (2 * np.pi * 4 / 30 * np.cos(PHASE)) ** 2),
        ),
    ],
)
def test_diffusion_along_z_at_long_times(shape, slowing):
    protocol = pgse([700], [[0, 0, 1]], small=300, big=600)
    result = spinprint.simulate(AXON | shape, protocol, walkers=12_000, time_steps=12_000)
    # The slender limit is off by the walls' slope squared, 0.5 % of D.
    assert_within(result, np.exp(-0.7 * 2 / slowing), 0.004)


@pytest.mark.parametrize("wave", [6, 12])
def test_against_the_same_axon_as_a_mesh(wave, tmp_path):
    z, angle = np.meshgrid(np.linspace(0, 12, 97), PHASE[::20], indexing="ij")
    radius = 2 * (1 + 0.5 * np.sin(2 * np.pi * z / 6))
    x = 1.5 * np.sin(2 * np.pi * z / wave) + radius * np.cos(angle)
    at = np.arange(z.size).reshape(z.shape)
    a, b, c, d = at[:-1], np.roll(at, -1, 1)[:-1], np.roll(at, -1, 1)[1:], at[1:]
    faces = np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)
    mesh = trimesh.Trimesh(np.stack([x, radius * np.sin(angle), z], -1).reshape(-1, 3), faces)
    meshed = mesh_file(tmp_path, mesh, boundary="periodic", box_um=[12, 12, 12])
    shape = {"radius_um": 2, "beading": 0.5, "beading_wavelength_um": 6}
    axon = AXON | shape | {"undulation_um": 1.5, "undulation_wavelength_um": wave}
    protocol, settings = pgse([2000], [[1, 0, 0], [0, 0, 1], [1, 0, 1]]), {"time_steps": 600}
    expected = spinprint.simulate(meshed, protocol, walkers=10_000, **settings)
    result = spinprint.simulate(axon, protocol, walkers=10_000, **settings)
    assert_within(result, expected["signal"], 0.002, expected["standard_error"])
    kind = substrate_of(meshed)
    sizes, true = kind.morphometry(kind.build(0)), substrate_of(axon).morphometry(None)
    key = "surface_to_volume_per_um"
    assert sizes[key] == pytest.approx(true[key], rel=0.005)
    assert sizes["volume_um3"] == pytest.approx(true["volume_um3"] * 12 / wave, rel=0.005)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"beading": 0.3}, "needs beading_wavelength_um"),
        ({"undulation_wavelength_um": 30}, "needs undulation_um"),
        ({"beading": 1, "beading_wavelength_um": 5}, "beading"),
        ({"undulation_um": 30, "undulation_wavelength_um": 2}, "slope of 94"),
    ],
)
def test_refusals(more, message):
    with pytest.raises(spinprint.InputError, match=message):
        substrate_of(AXON | more)
