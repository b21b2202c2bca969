"""Walls that leak and relax, against closed forms.

With T2 on one side only, the signal at b = 0 tells how long walkers spent on that side.
"""

import geometries
import numpy as np
import pytest
from geometries import WATER, ball_mesh, mesh_file
from physics import assert_within, lattice_list, pgse
from scipy.linalg import expm

import spinprint
from spinprint.substrates.kinds import substrate_of

B0 = pgse([0], small=5, big=15)


def morphometry(spec):
    substrate = substrate_of(spec)
    found = substrate.morphometry(substrate.build(0))
    return substrate.inner_fraction(found), found["surface_to_volume_per_um"]


@pytest.mark.parametrize("inner", [0.5, 3.0])
@pytest.mark.parametrize("name", geometries.TWO_SIDED)
def test_density_stays_uniform(name, inner, tmp_path):
    spec = geometries.substrate(name, tmp_path)
    spec |= {"permeability_um_ms": 0.5, "intra_diffusivity_um2_ms": inner, "t2_intra_ms": 2e4}
    result = spinprint.simulate(spec, B0, walkers=20_000, time_steps=200)
    time_inside = (1 - result["signal"].item()) * 1000
    error = result["standard_error"].item() * 1000
    assert error < 0.004
    assert time_inside == pytest.approx(morphometry(spec)[0], abs=4 * error + 5e-4)
    assert not result["lost_walkers"].any()


@pytest.mark.parametrize("name", geometries.TWO_SIDED)
def test_slow_exchange_has_the_rate_kappa_s_over_v(name, tmp_path):
    """For a sphere, a residence time of R/3κ. κr/D is under 0.01, and bounds the two-pool error."""
    kappa, t2, time = 0.004, 40.0, 100.0
    spec = geometries.substrate(name, tmp_path, simple=True)
    spec |= {"permeability_um_ms": kappa, "t2_extra_ms": t2}
    spec |= {"intra_diffusivity_um2_ms": 3.0}
    if name in ("gamma", "spheres"):
        spec |= {"shape": 1e6, "scale_um": 3e-6}  # one residence time
    fraction, ratio = morphometry(spec)
    out, back = kappa * ratio, kappa * ratio * fraction / (1 - fraction)
    expected = expm(time * np.array([[-out, out], [back, -back - 1 / t2]])).sum(axis=1)
    result = spinprint.simulate(spec, B0 | {"echo_time_ms": time}, walkers=30_000, time_steps=400)
    assert result["intra"].item() == pytest.approx(
        expected[0], abs=4 * 0.3 / (30_000 * fraction) ** 0.5 + 0.002
    )
    assert result["extra"].item() == pytest.approx(
        expected[1], abs=4 * 0.2 / (30_000 * (1 - fraction)) ** 0.5 + 0.002
    )


@pytest.mark.parametrize("name", geometries.NAMES[1:])
def test_slow_surface_decay_has_the_rate_rho_s_over_v(name, tmp_path):
    spec = geometries.substrate(name, tmp_path, simple=True) | {"relaxivity_um_ms": 2e-4}
    fraction, ratio = morphometry(spec)
    result = spinprint.simulate(spec, B0, method="monte_carlo", walkers=20_000, time_steps=200)
    sides = 2 if name in geometries.TWO_SIDED else 1
    expected = 2e-4 * 20 * ratio * fraction * sides
    assert 1 - result["signal"].item() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("name", ["cylinder", "sphere", "capped", "box", "meshed"])
def test_strong_relaxation_matches_mcf(name, tmp_path):
    walls, protocol = {"relaxivity_um_ms": 0.08}, pgse([0, 2000], echo_time_ms=45)
    spec = geometries.substrate("sphere" if name == "meshed" else name, tmp_path) | walls
    walked = mesh_file(tmp_path, ball_mesh(5, 4)) | walls if name == "meshed" else spec
    result = spinprint.simulate(walked, protocol, method="monte_carlo", standard_error=0.001)
    assert_within(result, spinprint.simulate(spec, protocol)["signal"], 0.0005)


def test_t2_runs_to_the_echo_but_not_while_stored():
    spec = {"kind": "square", "radius_um": 4, "fraction": 0.5, "t2_intra_ms": 80, "t2_extra_ms": 40}
    stimulated = pgse([0], small=4, big=60, sequence="ste", mixing_time_ms=50, echo_time_ms=30)
    for protocol, time in [(B0, 20), (B0 | {"echo_time_ms": 70}, 70), (stimulated, 30)]:
        for walls in ({}, {"permeability_um_ms": 1e-9}):
            result = spinprint.simulate(spec | WATER | walls, protocol, standard_error=0.01)
            assert result["intra"].item() == pytest.approx(np.exp(-time / 80), abs=1e-4)
            assert result["extra"].item() == pytest.approx(np.exp(-time / 40), abs=1e-4)


def test_along_the_axis_fast_exchange_averages_the_diffusivities(tmp_path):
    spec = lattice_list(tmp_path, 0.5, 0.6) | WATER
    spec |= {"intra_diffusivity_um2_ms": 0.8, "permeability_um_ms": 5}
    result = spinprint.simulate(spec, pgse([700], [[0, 0, 1]]), walkers=20_000, time_steps=3000)
    # Exchange takes under 0.1 ms of 30, so the spread in D adds less than 1e-3.
    assert_within(result, np.exp(-0.7 * (0.6 * 0.8 + 0.4 * 2)), 1e-3)
