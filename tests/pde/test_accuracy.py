"""The solver against tables, closed forms and walkers."""

from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from geometries import WATER
from physics import (
    assert_within,
    lattice_list,
    pgse,
    reference,
    reference_protocol,
    reference_substrate,
)

import spinprint
from spinprint.protocols import read_protocol
from spinprint.simd import instruction_sets
from spinprint.solvers.pde import _pde
from spinprint.solvers.pde.cell import UnitCell
from spinprint.solvers.pde.reduced import Modes
from spinprint.solvers.pde.refine import solve
from spinprint.solvers.pde.water import Water
from spinprint.substrates.packing import read_cylinder_list
from spinprint.substrates.regions import Packed

HEXAGONAL = {"kind": "hexagonal", "radius_um": 4, "fraction": 0.6} | WATER
PACK = {"kind": "gamma", "shape": 6, "scale_um": 0.6, "fraction": 0.6, "count": 5} | WATER
OBLIQUE = [[1, 0, 0], [1, 2, 1], [0, 0, 1]]


def solved(substrate, protocol, bound=1e-4):
    result = spinprint.simulate(substrate, protocol, method="pde", standard_error=bound)
    assert result["standard_error"].max() <= bound
    assert not result["walkers"].any()
    return result


@pytest.mark.parametrize("row", reference("lattices.csv"))
def test_lattices(row):
    extra = solved(reference_substrate(row), reference_protocol(row))["extra"].item()
    assert extra == pytest.approx(row["extra"], abs=1e-4)


@pytest.mark.parametrize("row", reference("walls.csv"))
def test_walls(row):
    signal = solved(reference_substrate(row), reference_protocol(row))["signal"].item()
    assert signal == pytest.approx(row["signal"], abs=1e-4 + 5e-5)


# The last is where a basis drawn from uniform water settles 0.002 off.
@pytest.mark.parametrize("row", [reference("packs.csv")[at] for at in (3, 10, 16)])
def test_pack(row):
    """Without `simulate`, whose powder average would need every azimuth."""
    pack = read_cylinder_list(Path(__file__).parents[1] / "data" / "pack.csv", row["box_um"])
    water, protocol = Water(row["scale"], 2), read_protocol(reference_protocol(row))
    extra, _ = solve(UnitCell.of(Packed(pack)), [water], protocol, 1e-4)
    assert extra.item() == pytest.approx(row["extra"], abs=1e-4)


@pytest.mark.parametrize(("kind", "f"), [("hexagonal", 0.3), ("hexagonal", 0.75), ("square", 0.55)])
def test_long_time_diffusivity_is_that_of_perrins(kind, f):
    """Perrins, McKenzie and McPhedran's conductivity of insulating cylinders."""
    higher = {
        "hexagonal": 0.075422 * f**6 / (1 - 1.060283 * f**12) + 0.000076 * f**12,
        "square": 0.305827 * f**4 / (1 - 1.402958 * f**8) + 0.013362 * f**8,
    }[kind]
    expected = (1 - 2 * f / (1 + f - higher)) / (1 - f)
    spec = {"kind": kind, "radius_um": 0.02, "fraction": f} | WATER
    extra = solved(spec, pgse([600], [[1, 0.3, 0]], 10, 100), 2e-5)["extra"].item()
    assert -np.log(extra) / 1.2 == pytest.approx(expected, abs=1e-4)


def spherical(folder):
    t = np.linspace(0, 1, 21)
    size, turn = np.sin(np.pi * t), 2 * np.pi * t**2
    q = size[:, None] * np.stack([np.cos(turn), np.sin(turn), np.full(21, 0.7)], axis=1)
    np.save(folder / "turning.npy", np.diff(q, axis=0))
    spec = {"waveform": folder / "turning.npy", "duration_ms": 30}
    return spec | {"shells_s_mm2": [0, 1500], "directions": OBLIQUE}


SEQUENCES = {
    "narrow": lambda _: pgse([0, 1500], OBLIQUE, small=0, big=10, echo_time_ms=14),
    "ramps": lambda _: pgse([1500], OBLIQUE, ramp_ms=2),
    "ogse": lambda _: pgse([500], OBLIQUE, small=10, big=14, sequence="ogse", frequency_hz=100),
    "dde": lambda _: pgse([1500], OBLIQUE, small=4, big=10, sequence="dde", mixing_time_ms=2),
    "stimulated": lambda _: pgse([1000], OBLIQUE, 4, 30, sequence="ste", mixing_time_ms=20),
    "turning": spherical,
}
WALLS = {
    "sheathed": {"g_ratio": 0.7, "relaxivity_um_ms": 0.02, "t2_extra_ms": 60},
    "leaky": {"permeability_um_ms": 0.1, "intra_diffusivity_um2_ms": 1.2, "t2_intra_ms": 40}
    | {"relaxivity_um_ms": 0.01, "t2_extra_ms": 90},
}


@pytest.mark.parametrize("walls", WALLS)
@pytest.mark.parametrize("name", SEQUENCES)
def test_walkers_agree(name, walls, tmp_path):
    in_pack = name in ("ramps", "dde")
    arguments = (PACK if in_pack else HEXAGONAL) | WALLS[walls], SEQUENCES[name](tmp_path)
    walked, exact = spinprint.simulate(*arguments, standard_error=0.0015), solved(*arguments, 5e-4)
    assert_within(walked, exact["signal"], 0.00075, exact["standard_error"])
    for side in ("intra", "extra"):
        np.testing.assert_allclose(walked[side], exact[side], atol=0.012)


@pytest.mark.parametrize("fraction", [0.5, np.pi / 4])
def test_a_list_that_spells_a_lattice_is_that_lattice(fraction, tmp_path):
    """Four power cells meet at each vertex, and in the second the cylinders touch."""
    protocol = pgse([1000, 4000], 12)
    lattice = {"kind": "square", "radius_um": 2, "fraction": fraction * (1 - 1e-11)} | WATER
    listed = lattice_list(tmp_path, 2, fraction, side=2) | WATER
    np.testing.assert_allclose(
        *(solved(s, protocol, 2e-4)["extra"] for s in (lattice, listed)), atol=2e-4
    )


def random_case(seed):
    rng = np.random.default_rng(seed)
    kind, most = [("hexagonal", 0.9068), ("square", 0.7853), ("gamma", 0.78)][seed % 3]
    diffusivity, radius = rng.uniform(0.5, 3), 0.3 * 25 ** rng.uniform()
    spec = {"kind": kind, "fraction": most * (1 - 0.8 * rng.uniform() ** 3)}
    if kind == "gamma":
        spec |= {"shape": 5, "scale_um": [radius / 15, radius / 5], "count": 6}
    else:
        spec |= {"radius_um": [radius / 3, radius]}
    if rng.uniform() < 0.3:
        spec |= {"permeability_um_ms": 10 ** rng.uniform(-3, 0), "relaxivity_um_ms": 0.01}
    big = rng.uniform(10, 80)
    small = big * rng.choice([0, 0.1, 0.6])
    # bD up to 100, and q·r up to 10, or a third of that in a pack.
    reach = (3 if kind == "gamma" else 10) / radius
    b = 1000 * min(100 ** rng.uniform() / diffusivity, reach**2 * (big - small / 3))
    protocol = pgse([b / 9, b], 7, small, big)
    return spec | {"diffusivity_um2_ms": diffusivity}, protocol


@pytest.mark.parametrize("seed", [0, 2, 3, 4, 14, 22, 34, 44])
def test_the_stored_error_bounds_the_true_one(seed):
    loose, tight = (solved(*random_case(seed), bound) for bound in (1e-3, 2e-5))
    excess = abs(loose["signal"] - tight["signal"]) - loose["standard_error"]
    assert (excess <= tight["standard_error"] + 1e-7).all()


def test_barely_unstable_steps_are_not_blamed_on_the_basis():
    """Water trapped under narrow pulses: the coarsest steps err by 0.1, and stay below 1."""
    pack = PACK | {"shape": 4, "scale_um": 1.7433, "count": 8, "fraction": 0.7781305433005375}
    arguments = pack | {"diffusivity_um2_ms": 1.7796}, pgse([10692], [[1, 0, 0]], 0, 31.166)
    exact = solved(*arguments, 2e-4)
    assert_within(spinprint.simulate(*arguments, standard_error=0.004), exact["signal"], 0.002)


@pytest.mark.parametrize("lanes", [1, 2])
def test_fewer_factors_at_once_give_the_same_signal(lanes, monkeypatch):
    arguments = HEXAGONAL | WALLS["leaky"], pgse([500], 3)
    widest = solved(*arguments)
    monkeypatch.setattr("spinprint.solvers.pde.operators.Operators.lanes", lanes)
    np.testing.assert_allclose(solved(*arguments)["signal"], widest["signal"], atol=2e-5)


def test_one_basis_for_all_azimuths_is_as_good_as_one_for_each(monkeypatch):
    arguments = PACK | {"count": 20, "scale_um": [0.1, 0.3]}, pgse([1000, 3000], 12)
    with patch.object(Modes, "along", autospec=True, side_effect=Modes.along) as along:
        shared = solved(*arguments, 1e-3)
    assert along.called
    monkeypatch.setattr("spinprint.solvers.pde.refine.SHARED_BYTES", 0)
    each = solved(*arguments)
    assert (abs(shared["signal"] - each["signal"]) <= shared["standard_error"] + 1e-4).all()


@pytest.mark.parametrize(
    ("kind", "radius", "fraction", "diffusivity", "b", "small", "big"),
    [
        ("hexagonal", 1.54, 0.768, 1.33, 2921, 3.85, 38.5),
        ("square", 0.958, 0.7848, 1.73, 3845, 22.45, 37.4),
    ],
)
def test_time_steps_whose_errors_cancel(kind, radius, fraction, diffusivity, b, small, big):
    """Two halvings agree better than either does with the truth."""
    spec = {"kind": kind, "radius_um": radius, "fraction": fraction}
    arguments = spec | {"diffusivity_um2_ms": diffusivity}, pgse([b / 10, b], 5, small, big)
    loose, tight = (solved(*arguments, bound) for bound in (1e-3, 2e-5))
    apart = abs(loose["signal"] - tight["signal"])
    assert (apart <= loose["standard_error"] + tight["standard_error"]).all()


def test_a_scale_within_a_grid_is_that_scale_alone():
    """In a grid, most scales are never sampled, and take only a part of the basis."""
    radii, protocol = np.arange(0.5, 7, 0.25).tolist(), pgse([1000, 8000], 20)
    grid = solved(HEXAGONAL | {"radius_um": radii}, protocol)
    for entry in (3, 8, 17):
        alone = solved(HEXAGONAL | {"radius_um": radii[entry]}, protocol, 2e-5)
        apart = abs(grid["signal"][entry] - alone["signal"][0])
        assert (apart <= grid["standard_error"][entry] + alone["standard_error"][0]).all()


@pytest.mark.parametrize("isa", instruction_sets()[1:])
def test_narrower_vectors_give_the_same_signal(isa, monkeypatch):
    arguments = HEXAGONAL | WALLS["leaky"], pgse([500, 3000], 5)
    widest, asked, kernel = solved(*arguments), set(), _pde.propagate
    monkeypatch.setenv("SPINPRINT_ISA", isa)
    monkeypatch.setattr(_pde, "propagate", lambda *given: asked.add(given[-1]) or kernel(*given))
    np.testing.assert_allclose(solved(*arguments)["signal"], widest["signal"], atol=2e-5)
    assert asked == {isa}
