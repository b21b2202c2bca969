"""The volume-weighted signal of many radii against the direct sum."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.special import j1

from spinprint.protocols import read_protocol
from spinprint.solvers import mcf
from spinprint.solvers.mcf.quadrature import average, tabulated

SHELLS = {"shells_s_mm2": [0, 1000, 10000], "directions": 3, "big_delta_ms": 22}
RNG = np.random.default_rng(0)
RADII_UM = {
    "axons": RNG.gamma(16.275, 0.0286, 40),
    "wide": np.exp(RNG.uniform(np.log(0.01), np.log(15), 90)),
    "outlier": np.append(RNG.normal(0.3, 0.01, 40), 6),
    "few": np.array([4, 1, 4, 2.5]),
    "nearly equal": 3 + 1e-14 * np.arange(30),
}


@pytest.mark.parametrize("name", RADII_UM)
def test_packs_equal_the_direct_sum(name):
    radii, protocol = RADII_UM[name], read_protocol(SHELLS | {"small_delta_ms": 13})
    each = [mcf.cylinder(r, None, protocol, 2) for r in radii]
    (pack,) = mcf.scaled_packs(2, radii, [1], protocol, 2)
    assert pack == pytest.approx(np.average(each, 0, radii**2), abs=3e-6)
    assert pack[0] == 1
    each = [mcf.sphere(r, protocol, 2, 0.01) for r in radii]
    (pack,) = mcf.scaled_packs(3, radii, [1], protocol, 2, 0.01)
    assert pack == pytest.approx(np.average(each, 0, radii**3), abs=3e-6)


def test_equal_radii_are_one_pore():
    protocol = read_protocol(SHELLS | {"small_delta_ms": 13})
    (pack,) = mcf.scaled_packs(3, np.full(1000, 3.0), [1], protocol, 2)
    assert (pack == mcf.sphere(3, protocol, 2)).all()


@pytest.mark.parametrize(("dimension", "relaxivity"), [(2, 0), (3, 0.01)])
def test_scales_that_share_a_table_are_as_each_alone(dimension, relaxivity):
    radii, scales = RADII_UM["axons"], [0.5, 1, 2, 4, 6, 9]
    rest = read_protocol(SHELLS | {"small_delta_ms": 13}), 2, relaxivity
    alone = np.vstack([mcf.scaled_packs(dimension, radii, [scale], *rest) for scale in scales])
    shared = np.array(mcf.scaled_packs(dimension, radii, scales, *rest))
    assert 0 < abs(shared - alone).max() < 3e-6


def diffraction(qr):
    return np.atleast_1d((2 * j1(qr) / qr) ** 2)


def test_a_million_radii_take_a_few_solves():
    radii, solved = np.unique(np.random.default_rng(1).gamma(16.275, 0.0286, 10**6)), []

    def signal(radius):
        solved.append(radius)
        return diffraction(2 * radius)

    expected = np.average(diffraction(2 * radii), weights=radii**2)
    assert average(signal, radii, radii**2) == pytest.approx([expected], abs=2e-6)
    assert len(solved) < 30


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(1, 5000), st.floats(0, 4), st.floats(0.1, 300), st.integers(0, 99))
def test_quadrature_resolves_diffraction(count, decades, qr, seed):
    radii = np.unique(10 ** -np.random.default_rng(seed).uniform(0, decades, count))
    expected = np.average(diffraction(qr * radii), weights=radii**2)
    mean = average(lambda radius: diffraction(qr * radius), radii, radii**2)
    assert mean == pytest.approx([expected], abs=5e-6)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.floats(0.1, 4), st.floats(0.1, 300))
@example(0.5, 205)
def test_a_table_resolves_diffraction_or_stands_aside(decades, qr):
    table = tabulated(lambda radius: diffraction(qr * radius), 10**-decades, 1, 240)
    radii = np.logspace(-decades, 0, 97)
    assert np.concatenate([*map(table, radii)]) == pytest.approx(diffraction(qr * radii), abs=3e-6)
