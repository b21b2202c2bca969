"""Legendre series and powder averages, against entries that have a closed form."""

import numpy as np
import pytest
from fitting.closed_form import ClosedForm, Z, random_axes
from scipy.integrate import quad_vec

from spinprint.dictionary.legendre import legendre_series, powder_average
from spinprint.inputs.errors import InputError

MIXED = {
    "big_delta_ms": np.tile([20, 50], 32),
    "echo_time_ms": np.repeat([70, 80, 90, 70], 16),
    "t2_ms": np.linspace(40, 200, 32),
    "symmetry": ["axial"] * 24 + ["isotropic"] * 8,
}


@pytest.mark.parametrize("keys", [{}, MIXED])
def test_the_series_is_the_entry_at_any_angle_and_b(keys):
    rng = np.random.default_rng(0)
    d, entries = ClosedForm(**keys), [30, 2, 17, 25]
    b, direction = d.b * rng.uniform(0.5, 1.1, 64), random_axes(rng, 64)
    series = legendre_series(d, "scan", entries, b)
    expected = d.turned(Z, (b, direction))[entries]
    np.testing.assert_allclose(series.at(direction[:, 2]), expected, atol=5e-7)


def test_the_powder_average_is_the_integral_over_cosines():
    d = ClosedForm(**MIXED)
    expected, _ = quad_vec(lambda c: d.turned(Z, (d.b, np.tile([0, 0, c], (64, 1)))), 0, 1)
    np.testing.assert_allclose(powder_average(d, "scan", np.arange(32)), expected, atol=3e-7)


def test_what_the_tables_do_not_hold_is_refused():
    with pytest.raises(InputError, match="does not cover b = 6000"):
        legendre_series(ClosedForm(), "scan", [0], [6000], [63])
    with pytest.raises(InputError, match="'axons' has no axis"):
        legendre_series(ClosedForm(symmetry="none"), "scan", [0])
