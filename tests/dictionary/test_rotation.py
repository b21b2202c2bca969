"""Rotation tables and powder averages, against signals simulated at the gradients themselves."""

import sys
from pathlib import Path

import host_cuda
import numpy as np
import pytest
from fitting.closed_form import random_axes
from physics import pgse
from PIL import Image
from scipy.integrate import lebedev_rule
from scipy.io import loadmat
from scipy.special import dawsn, erf
from workflow.building import build, config

import spinprint
from spinprint.dictionary import probes, writer
from spinprint.dictionary.export import export
from spinprint.dictionary.legendre import legendre_series, powder_average
from spinprint.protocols.orientations import on_cones

WATER = {"diffusivity_um2_ms": 2}
LATTICE = {"kind": "hexagonal", "radius_um": 4, "fraction": 0.6} | WATER
AXON = {"kind": "axon", "radius_um": 3} | WATER
BOX = {"kind": "box", "size_um": [3, 8, 30]} | WATER
CROSSING = {"kind": "crossing", "radius_um": 3, "fraction": 0.5, "angle_deg": 60} | WATER


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scheme(b_s_mm2, direction, echo_ms, name="p.scheme", big_ms=20.0):
    b, echo, big = np.broadcast_arrays(b_s_mm2, echo_ms, big_ms)
    strength = np.sqrt(b * 1e-3 / (big - 10 / 3)) / 2.67515319
    times_s = np.column_stack([big, np.full(len(b), 10), echo]) * 1e-3
    rows = np.column_stack([direction, strength, times_s])
    np.savetxt(name, rows, header="VERSION: STEJSKALTANNER", comments="")
    return {"scheme": name}


def built(protocol, error=0.01, **substrates):
    settings = config(protocols={"p": protocol}, **substrates)
    settings["simulation"]["standard_error"] = error
    build(settings)
    return spinprint.open_dictionary("out")


def over_directions(substrate, b_s_mm2, order, **settings):
    """The mean signal over half of Lebedev's directions."""
    direction, weight = lebedev_rule(order)
    half = np.array([1e-6, 1e-3, 1]) @ direction > 0
    found = spinprint.simulate(substrate, pgse([b_s_mm2], direction.T[half].tolist()), **settings)
    return found["signal"].values @ weight[half] / (2 * np.pi)


@pytest.mark.parametrize(
    ("substrate", "error"),
    [
        ({"kind": "cylinder", "radius_um": 6, "length_um": 15, "relaxivity_um_ms": 0.3} | WATER, 0),
        ({"kind": "sphere", "radius_um": 8, "relaxivity_um_ms": 0.3} | WATER, 0),
        (AXON | {"beading": 0.6, "beading_wavelength_um": 8}, 0.003),
        (LATTICE | {"permeability_um_ms": 0.05, "t2_intra_ms": 300, "t2_extra_ms": 25}, 0.003),
        (LATTICE | {"permeability_um_ms": 0.1, "intra_diffusivity_um2_ms": 0.5}, 0.003),
    ],
)
def test_tables_give_an_entry_its_own_signals_at_every_echo(substrate, error):
    rng = np.random.default_rng(0)
    b, direction = np.append([0, 0, 0], rng.uniform(200, 3000, 27)), random_axes(rng, 30)
    d = built(scheme(b, direction, np.tile([30, 45, 90], 10)), error or 0.01, tissue=substrate)
    stored = d["p"]["signal"].values
    rotated = legendre_series(d, "p", [0]).at(direction[:, 2])
    # Both come from the same walkers, so only the azimuth's share of the noise is left.
    assert np.abs(rotated - stored).max() < 3 * error + 3e-5
    assert d.index["symmetry"][0] != "none"
    np.testing.assert_allclose(powder_average(d, "p", [0]), d["p"]["powder"], atol=1e-4)


def test_exchange_between_two_diffusivities_is_no_product_of_profiles():
    tied = LATTICE | {"permeability_um_ms": 0.03, "intra_diffusivity_um2_ms": 0.2}
    d = built(pgse([0, 3000], [[0, 0, 1]]), 0.003, tied=tied, sealed=LATTICE)
    rng = np.random.default_rng(1)
    b, direction = rng.uniform(500, 3400, 20), random_axes(rng, 20)
    rotated = legendre_series(d, "p", [0, 1], b, np.ones(20, int)).at(direction[:, 2])
    for entry, substrate in enumerate((tied, LATTICE)):
        protocol = scheme(b, direction, 30)
        direct = spinprint.simulate(substrate, protocol, standard_error=0.003, seed=5)
        assert np.abs(rotated[entry] - direct["signal"].values).max() < 4 * 0.003 * 2**0.5


def test_tables_meet_the_standard_error_where_the_protocol_needs_no_walkers():
    """Along the axis the signal is exact, so the protocol's own rows ask for no accuracy."""
    built(pgse([2000], [[0, 0, 1]]), 0.002, axons=LATTICE)
    (walk,) = Path("out/work").glob("**/walk/*.npy")
    assert 0.001 < (1 - LATTICE["fraction"]) * np.load(walk)["error"].max() <= 0.002


@pytest.mark.parametrize("timings", [1, 40])
def test_the_powder_average_of_a_stick(timings):
    b = np.linspace(100, 10000, 40)
    protocol = scheme(b, np.tile([1, 0, 0], (40, 1)), 100, big_ms=20 + np.arange(40) % timings)
    d = built(protocol, sticks={"kind": "cylinder", "radius_um": 0.05} | WATER)
    root = np.sqrt(2e-3 * b)
    expected = np.sqrt(np.pi) / 2 * erf(root) / root
    np.testing.assert_allclose(d["p"]["powder"][0], expected, atol=2e-5)
    np.testing.assert_allclose(powder_average(d, "p", [0], b)[0], expected, atol=2e-5)


@pytest.mark.parametrize("method", ["hybrid", "monte_carlo"])
@pytest.mark.parametrize("substrate", [BOX, BOX | {"relaxivity_um_ms": 0.02}, CROSSING, LATTICE])
def test_powder_is_the_mean_over_directions(substrate, method):
    settings = {"method": method, "walkers": 3000}
    powder = spinprint.simulate(substrate, pgse([4000], [[1, 0, 0]]), **settings)["powder"]
    expected = over_directions(substrate, 4000, 29, **settings)
    assert abs(powder.item() - expected.item()) < 1e-4  # the walkers are the same


def test_the_cuda_path_gives_the_same_powder(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", host_cuda)
    settings = {"method": "monte_carlo", "walkers": 2000, "time_steps": 12}
    on_gpu, on_cpu = (
        spinprint.simulate(BOX, pgse([0, 3000], small=1, big=2), backend=backend, **settings)
        for backend in ("gpu", "cpu")
    )
    np.testing.assert_allclose(on_gpu["powder"], on_cpu["powder"], atol=1e-3)


def test_an_entry_without_an_axis_has_its_powder_average_at_any_b():
    d = built(pgse([0, 5000], [[1, 0, 0]]), box=BOX | {"t2_intra_ms": 50})
    expected = over_directions(BOX | {"t2_intra_ms": 50}, 1700, 23)
    np.testing.assert_allclose(powder_average(d, "p", [0], [1700], [1])[0], expected, atol=3e-5)


def test_past_the_limit_on_probes_the_build_says_so_and_a_fit_refuses(monkeypatch, caplog):
    monkeypatch.setattr(probes, "MOST_ROWS", 150)
    protocol = scheme([1000, 1000, 1000], np.eye(3), [30, 40, 50])
    cylinder = {"kind": "cylinder", "radius_um": 3} | WATER
    d = built(protocol, plain=cylinder, relaxing=cylinder | {"relaxivity_um_ms": 0.01})
    assert "some entries get no rotation tables" in caplog.text
    assert np.isfinite(d["p"]["powder"]).all()
    assert spinprint.fit(d, d["p"]["signal"][0], peaks=[0, 0, 1], substrate="plain").rmse < 1e-4
    with pytest.raises(spinprint.InputError, match="'relaxing' has no rotation tables"):
        spinprint.fit(d, d["p"]["signal"][0])


def test_the_powder_average_of_a_stick_under_double_encoding():
    cylinder = {"kind": "cylinder", "radius_um": 0.05} | WATER
    bent, straight = (
        spinprint.simulate(cylinder, pgse([0, 2000], [[1, 0, 0]], sequence="dde", angle_deg=angle))
        for angle in (90, 0)
    )
    planar = dawsn(np.sqrt(2)) / np.sqrt(2)
    np.testing.assert_allclose(bent["powder"], [[1, planar]], atol=1e-4)
    np.testing.assert_allclose(straight["powder"], [[1, np.sqrt(np.pi) / 4 * erf(2)]], atol=2e-5)


def test_a_fit_and_an_export_read_only_the_chosen_entries(monkeypatch):
    monkeypatch.setattr(writer, "CHUNK_VALUES", 1)  # an entry a chunk
    cylinders = {"kind": "cylinder", "radius_um": [3, 5]} | WATER
    protocol = pgse([5, 1000, 3000], random_axes(np.random.default_rng(0), 15).tolist())
    d = built(protocol, others=cylinders | {"radius_um": [1, 2]}, chosen=cylinders, boxes=BOX)
    signal, tables = d["p"]["signal"][3].values, d.turning("p")
    for folder, group in (("p", d["p"]), ("p/turning", tables)):
        for name in (name for name in group if "entry" in group[name].dims):
            chunks = Path("out/signals.zarr", folder, name, "c")
            for chunk in filter(Path.is_file, chunks.glob("[01]/**/*")):
                chunk.write_text("cannot be decoded")
    for model in ("parallel", "dispersed", "odf", "powder"):
        result = spinprint.fit(d, signal, substrate="chosen", pools="boxes", model=model)
        assert np.isfinite(spinprint.predict(d, result)).all()
    assert spinprint.fit(d, signal, peaks=[0, 0, 1], substrate="chosen").entry == 3
    export(d, "d.mat", substrate="chosen")
    with pytest.raises(spinprint.InputError, match="damaged"):
        export(d, "d.mat", substrate="others")


def test_format_1_tells_of_tables_from_one_echo(caplog):
    relaxing = {"kind": "cylinder", "radius_um": 3, "relaxivity_um_ms": 0.1} | WATER
    d = built(scheme([1000, 1000], np.eye(3)[:2], [30, 60]), relaxing=relaxing)
    legendre_series(d, "p", [0])
    assert "one echo time only" not in caplog.text
    tables = d.turning("p").load()
    tables["timing"][:] = 0
    d.attrs["format_version"], d.turning = 1, lambda name: tables
    legendre_series(d, "p", [0])
    assert "one echo time only" in caplog.text


@pytest.mark.parametrize("kind", ["axon", "section"])
def test_tissue_that_is_not_round_is_averaged_about_its_axis(kind, caplog):
    substrate = AXON | {"undulation_um": 3, "undulation_wavelength_um": 20}
    if kind == "section":
        Image.fromarray(np.pad(np.full((2, 20), 255, "u1"), 2)).save("slit.png")
        substrate = {"kind": "mask", "file": "slit.png", "voxel_um": 1} | WATER
    cone = on_cones(np.array([0.4]), 24, 2 * np.pi)
    d = built(pgse([0, 3000], cone.tolist()), 0.01, tissue=substrate)
    stored = d["p"]["signal"].values[0, 1:]
    assert np.ptp(stored) > 0.05
    export(d, "d.mat")
    # The walkers are the same, so all that is left is the tables' own error.
    np.testing.assert_allclose(loadmat("d.mat")["dictionary"][1:, 0], stored.mean(), atol=1e-3)
    assert "averaged about that axis" in caplog.text
