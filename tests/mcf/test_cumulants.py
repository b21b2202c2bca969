"""Interpolation between the turned copies of a waveform, against solving them all."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spinprint.protocols import read_protocol
from spinprint.solvers import mcf
from spinprint.solvers.mcf import truncation

DDE = {"sequence": "dde", "small_delta_ms": 1, "big_delta_ms": 20, "angle_deg": 70}
TENSOR = {"sequence": "b_tensor", "small_delta_ms": 20}


@pytest.mark.parametrize(
    ("keys", "b", "radius_um", "interpolated"),
    [(DDE, 3000, 4, True), (TENSOR, 2000, 2, True), (DDE, 30_000, 8, False)],
)
def test_few_solves_give_all_histories(keys, b, radius_um, interpolated, monkeypatch):
    one = read_protocol(keys | {"shells_s_mm2": b, "directions": 1, "echo_time_ms": 50})
    copies = one.take(np.zeros(500, int))
    strength = np.random.default_rng(0).random((500, 1, 1)) ** 0.5
    turned = strength * copies.q_rad_um @ Rotation.random(500, random_state=0).as_matrix()
    protocol = replace(copies, q_rad_um=turned)
    solved, propagate = [], truncation.propagate

    def counted(*arguments):
        solved.append(len(arguments[3]))
        return propagate(*arguments)

    monkeypatch.setattr(truncation, "propagate", counted)
    signal = mcf.cylinder(radius_um, None, protocol, 2, 0.01)
    assert (sum(solved) < 250) == interpolated
    monkeypatch.setattr(truncation, "FEWEST_HISTORIES", 501)
    np.testing.assert_allclose(signal, mcf.cylinder(radius_um, None, protocol, 2, 0.01), atol=2e-6)
