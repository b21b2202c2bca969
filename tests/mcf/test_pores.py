"""Single pores against tables, closed forms and a finite-volume Bloch–Torrey solver."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, special
from scipy.spatial.transform import Rotation

from spinprint.inputs.errors import InputError
from spinprint.protocols.protocol import T_M, Profile, Protocol
from spinprint.solvers import mcf
from spinprint.solvers.mcf import truncation

X = np.array([1.0, 0, 0])
with (Path(__file__).parents[1] / "data" / "pores.csv").open() as table:
    REFERENCE = list(csv.DictReader(table))


def rows(profiles, q, echo_ms=np.nan):
    """A protocol in which every row has one term for each profile."""
    q = np.reshape(q, (-1, len(profiles), 3)).astype(float)
    index = np.tile(np.arange(len(profiles)), (len(q), 1))
    zeros = np.zeros((len(q), 3))
    none = np.full(len(q), np.nan)
    echo = np.zeros(len(q)) + echo_ms
    return Protocol(tuple(profiles), index, q, echo, zeros[:, :2], zeros, none, none, none)


def pgse(small, big, start=0.0):
    times = np.append(0, start + np.array([0, small, big, big + small]))
    return Profile(times, np.array([0, 0, 1, 1, 0.0]))


def pore(dimension, radius, protocol, diffusivity, relaxivity=0.0):
    """Walls across the first `dimension` axes. The box's others are too far to matter."""
    if dimension == 1:
        return mcf.box([2 * radius, 1e12, 1e12], protocol, diffusivity, relaxivity)
    if dimension == 2:
        return mcf.cylinder(radius, None, protocol, diffusivity, relaxivity)
    return mcf.sphere(radius, protocol, diffusivity, relaxivity)


def radial(dimension, x):
    """cos x, J0(x) or sin(x)/x; in two more dimensions, a pore's form factor."""
    return special.hyp0f1(dimension / 2, -(x**2) / 4)


def roots(function):
    grid = np.linspace(1e-9, 600, 6000)
    crossings = np.flatnonzero(np.diff(np.sign(function(grid))))
    return np.array([optimize.brentq(function, grid[i], grid[i + 1]) for i in crossings])


def wander(seed, pieces=6, duration_ms=12.0):
    """Three unrelated profiles."""
    q = np.random.default_rng(seed).uniform(-1, 1, (3, pieces + 1))
    q[:, [0, -1]] = 0
    return [Profile(np.linspace(0, duration_ms, pieces + 1), row) for row in q]


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row['kind']}-{row['radius_um']}")
def test_reference_table(row):
    radius, diffusivity, gradient, small, big, signal = map(float, list(row.values())[1:])
    protocol = rows([pgse(small, big)], gradient * T_M * small * X)
    dimension = 2 if row["kind"] == "cylinder" else 3
    assert pore(dimension, radius, protocol, diffusivity) == pytest.approx([signal], abs=2e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_narrow_pulses_at_long_times_give_the_form_factor(dimension):
    qr = np.linspace(0, 45, 300)
    signal = pore(dimension, 5, rows([pgse(0, 400)], np.outer(qr / 5, X)), 2)
    assert signal == pytest.approx(radial(dimension + 2, qr) ** 2, abs=2e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_narrow_double_encoding_correlates_three_positions(dimension):
    angle = np.linspace(0, np.pi, 7)
    first, second = 3 * X, 2 * np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    protocol = rows([pgse(0, 90), pgse(0, 90, 90)], [(first, q) for q in second])
    between = np.linalg.norm(first - second, axis=1)
    expected = np.prod([radial(dimension + 2, 2 * q + 0 * angle) for q in (3, 2, between)], 0)
    assert pore(dimension, 2, protocol, 2) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(("width", "q"), [(1000, 0.2), (1000, 2.0), (60, 0.5)])
def test_wide_slab_matches_tanner_and_stejskal(width, q):
    n, x = np.arange(1, 4000), q * width
    terms = np.exp(-((n * np.pi / width) ** 2) * 2 * 10) * (1 - (-1) ** n * np.cos(x))
    expected = 2 * (1 - np.cos(x)) / x**2 + 4 * x**2 * sum(terms / (x**2 - (n * np.pi) ** 2) ** 2)
    along_z = rows([pgse(0, 10)], [0, 0, q])
    assert mcf.box([1, 2, width], along_z, 2) == pytest.approx([expected], abs=2e-6)
    assert mcf.cylinder(3, width, along_z, 2) == pytest.approx([expected], abs=2e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("radius", "q"), [(0.05, 60), (0.5, 1), (4, 0.02), (50, 0.004)])
def test_weak_attenuation_has_a_gaussian_phase(dimension, radius, q):
    small, big, diffusivity = 8, 20, 2
    x = roots(lambda x: radial(dimension, x) - (1 - 1 / dimension) * radial(dimension + 2, x))
    rate = diffusivity * (x / radius) ** 2
    decay = np.exp(-np.outer([small, big, big - small, big + small], rate))
    timing = 2 * rate * small - 2 + np.array([2, 2, -1, -1]) @ decay
    loss = 2 * (q / small * radius) ** 2 * sum(timing / (rate * x) ** 2 / (x**2 - dimension + 1))
    signal = pore(dimension, radius, rows([pgse(small, big)], q * X), diffusivity)
    assert 1e-5 < loss < 3e-3
    assert signal == pytest.approx([np.exp(-loss)], abs=1e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("radius", "relaxivity"), [(1e-4, 1e-6), (0.05, 1e-3), (3, 0.05), (20, 5), (300, 0.02)]
)
def test_relaxing_walls_match_brownstein_and_tarr(dimension, radius, relaxivity):
    diffusivity, echo_ms = 2, np.array([15, 40, 90])
    h = relaxivity * radius / diffusivity
    x = roots(lambda x: x**2 * radial(dimension + 2, x) / dimension - h * radial(dimension, x))
    share = 2 * dimension * h**2 / (x**2 * (x**2 + h**2 - (dimension - 2) * h))
    expected = np.exp(-diffusivity * np.outer(echo_ms, (x / radius) ** 2)) @ share
    protocol = rows([pgse(5, 10)], np.zeros((3, 3)), [np.nan, 40, 90])
    signal = pore(dimension, radius, protocol, diffusivity, relaxivity)
    assert signal == pytest.approx(expected, abs=2e-6)


def finite_volumes(dimension, radius, protocol, diffusivity, relaxivity, count):
    """The first row's signal, on cells in r, θ and φ. Errors are of order 1/count²."""
    edges = np.linspace(-radius * (dimension == 1), radius, count + 1)
    r, dr = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    # Directions are spectral collocation points, so that only r needs extrapolating.
    directions, areas, laplacian = np.array([X]), np.ones(1), np.zeros((1, 1))
    if dimension > 1:
        top = 7
        z, areas = np.polynomial.legendre.leggauss(top + 1) if dimension == 3 else ([0], [1])
        z, phi = (a.ravel() for a in np.meshgrid(z, np.arange(2 * top + 1) / (2 * top + 1)))
        across = np.sqrt(1 - z**2) * np.exp(2j * np.pi * phi)
        directions = np.column_stack([across.real, across.imag, z])
        areas = np.tile(areas, 2 * top + 1) / np.sum(areas) / (2 * top + 1)
        cosine, n = (directions @ directions.T).clip(-1, 1)[..., None], np.arange(top + 1)
        if dimension == 2:
            laplacian = -special.eval_chebyt(n, cosine) @ (2 * n**2) * areas
        else:
            laplacian = -special.eval_legendre(n, cosine) @ ((2 * n + 1) * n * (n + 1)) * areas
    volumes = np.diff(edges**dimension) / dimension
    flux = diffusivity * edges[1:-1] ** (dimension - 1) / dr
    wall = radius ** (dimension - 1) / (1 / relaxivity + dr / 2 / diffusivity)
    leaving = np.append(flux, wall) + np.append(wall * (dimension == 1), flux)
    along_r = (np.diag(flux, 1) + np.diag(flux, -1) - np.diag(leaving)) / volumes[:, None]
    turning = np.diag(diffusivity * r ** (dimension - 3.0) * dr / volumes)
    diffusion = np.kron(along_r, np.eye(len(areas))) + np.kron(turning, laplacian)
    position = np.kron(r[:, None], directions)

    # Narrow sub-steps of phase between exact steps of diffusion: also of second order.
    times = protocol.profiles[0].times_ms
    q = np.column_stack([p.q for p in protocol.profiles]) @ protocol.q_rad_um[0]
    splits = 8 * count
    half = linalg.expm(diffusion * times[1] / splits / 2)
    whole, state = half @ half, np.ones(len(position), dtype=complex)
    for index, step in enumerate(np.repeat(np.diff(q, axis=0), splits, axis=0) / splits):
        matrix = whole if index else half
        state = (matrix @ state.real + 1j * (matrix @ state.imag)) * np.exp(1j * position @ step)
    return np.average(half @ state.real, weights=np.kron(volumes, areas))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_three_axis_waveform_matches_finite_volumes(dimension):
    q = 0.45 * np.eye(3) * (np.arange(3) < dimension)
    protocol = rows(wander(1, pieces=5), q)
    counts = np.array([5, 7, 9] if dimension == 3 else [12, 16, 24])
    coarse = [finite_volumes(dimension, 5, protocol, 1.5, 0.02, count) for count in counts]
    expected = np.polyfit(1 / counts**2, coarse, 2)[-1]
    assert 0.2 < expected < 0.9
    assert pore(dimension, 5, protocol, 1.5, 0.02) == pytest.approx([expected], abs=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("jitter", [0, 1e-7])
def test_pgse_as_a_waveform_equals_pgse(dimension, jitter):
    """Jitter on three axes stops the pieces from being merged, and brings in the full basis."""
    times, plain = np.arange(31.0), pgse(10, 20)
    sampled = Profile(times, np.interp(times, plain.times_ms, plain.q))
    q = np.array([0.3, -0.4, 0.2])
    waveform = rows([sampled, *wander(0, 30, 30)], [q, *jitter * np.eye(3)])
    expected = pore(dimension, 6, rows([plain], q), 2, 0.01)
    assert pore(dimension, 6, waveform, 2, 0.01) == pytest.approx(expected, abs=2e-6)


def test_turned_waveforms_are_one_solve_in_a_sphere(monkeypatch):
    histories, original = [], truncation.propagate

    def counting(dimension, basis, times, phases, *rest):
        histories.append(len(phases))
        return original(dimension, basis, times, phases, *rest)

    monkeypatch.setattr(truncation, "propagate", counting)
    turns = Rotation.random(100, 0).as_matrix()
    signal = mcf.sphere(4, rows(wander(2), [0.3 * turns, 0.6 * turns]), 2).reshape(2, 100)
    assert set(histories) == {2}
    assert np.ptp(signal, axis=1).max() == 0
    assert signal[1, 0] < signal[0, 0] - 0.1


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    dimension=st.integers(1, 3),
    radius=st.floats(-1.3, 1.3).map(lambda x: 10**x),
    relaxivity=st.sampled_from([0, 0.01, 1]),
    profiles=st.sampled_from([[pgse(0, 9)], [pgse(8, 12)], [pgse(2, 5), pgse(0, 5, 7)], wander(3)]),
    seed=st.integers(0, 99),
)
def test_a_row_does_not_depend_on_the_others(dimension, radius, relaxivity, profiles, seed):
    rng = np.random.default_rng(seed)
    q = rng.uniform(-0.4, 0.4, (24, len(profiles), 3)) * (rng.random((24, 1, 1)) > 0.1)
    echo_ms = rng.uniform(20, 30, 24)
    together = pore(dimension, radius, rows(profiles, q, echo_ms), 1, relaxivity)
    for i in range(3):
        alone = pore(dimension, radius, rows(profiles, q[i], echo_ms[i]), 1, relaxivity)
        assert together[i] == pytest.approx(alone[0], abs=4e-6)


def test_timings_can_be_mixed_in_any_order():
    profiles, q = (pgse(3, 7), pgse(8, 40), pgse(0, 7)), np.outer(np.linspace(0, 1, 90), [1, 0, 1])
    index = np.random.default_rng(0).integers(0, 3, 90)
    mixed = replace(rows(profiles[:1], q), profiles=profiles, profile=index[:, None])
    each = np.array([mcf.cylinder(4, 9, rows([p], q), 2) for p in profiles])
    assert mcf.cylinder(4, 9, mixed, 2) == pytest.approx(each[index, np.arange(90)], abs=2e-6)


def test_wide_pore_under_a_strong_gradient_has_converged(monkeypatch):
    protocol = rows([pgse(8, 12)], np.outer([0.2, 0.6, 1.8], X))
    signal = mcf.cylinder(30, None, protocol, 2)
    monkeypatch.setattr(truncation.Solver, "_first_guess", lambda self: (80, 1e5))
    assert signal == pytest.approx(mcf.cylinder(30, None, protocol, 2), abs=2e-6)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("count", [1, 5, 50])
def test_no_gradient_gives_exactly_one(dimension, count):
    protocol = rows([pgse(5, 20)], np.outer(np.linspace(0, 1, count), [1, 1, 0]), 60)
    assert pore(dimension, 7, protocol, 2)[0] == 1


def test_diffusion_along_a_cylinder_is_free():
    protocol = rows([pgse(6, 20)], [0, 0, 0.2])
    expected = pytest.approx([np.exp(-2 * 0.2**2 * (20 - 6 / 3))])
    assert mcf.free(protocol, 2) == expected
    assert mcf.cylinder(1, None, protocol, 2) == expected


def test_earlier_solves_do_not_change_the_bits():
    protocol = rows(wander(4), 0.4 * np.eye(3))
    first = mcf.sphere(3, protocol, 2)
    mcf.sphere(9, protocol, 1)
    assert mcf.sphere(3, protocol, 2) == first


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: mcf.sphere(500, p, 2), "sphere of radius 500 µm is too wide"),
        (lambda p: mcf.sphere(-1, p, 2), "radius_um"),
        (lambda p: mcf.sphere(1, p, 0), "diffusivity_um2_ms"),
        (lambda p: mcf.sphere(1, p, 2, np.nan), "relaxivity_um_ms"),
        (lambda p: mcf.cylinder(1, 0, p, 2), "length_um"),
        (lambda p: mcf.box([1, 2], p, 2), "size_um"),
        (lambda p: mcf.scaled_packs(2, np.array([]), [1], p, 2), "radii_um"),
        (lambda p: mcf.scaled_packs(3, np.array([1, np.inf]), [1], p, 2), "radii_um"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call(rows([pgse(0, 20)], X))
