"""The kernel's means and sds against a brute-force sum of the stated posterior.

A mean must lie within a third of an sd, and an sd within 25 %, for all quantities at once.
docs/posterior.md gives the agreement in the cases that fall short.
"""

import numpy as np
import pytest
from fitting import oracle
from fitting.oracle_cases import CASES, agreement, draw, voxel_of


@pytest.mark.parametrize(
    "name",
    [
        "powder, water, prior",
        "powder, pool",
        "one peak, water, Rician",
        "odf, water",
    ],
)
def test_the_kernel_agrees_with_the_oracle(name):
    table = agreement(CASES[name], 20)
    assert table.worth.min() > 100
    assert table.groupby("voxel").agrees.all().mean() >= 0.95, table[~table.agrees]


def test_the_oracles_two_sums_agree_where_there_is_a_second_mode():
    case, rng = CASES["powder, pool"], np.random.default_rng(0)
    truth, axes, signal = [draw(case, rng) for _ in range(2)][-1]
    voxel = oracle.hypotheses(voxel_of(case), axes[:1]), signal, 1 / case.snr, truth
    sampled = oracle.posterior(*voxel, effort=2)
    dense = oracle.posterior(*voxel, grid=[9, 14, 14, 24, 14])
    for name, sd in dense.sd.items():
        assert sampled.mean[name] == pytest.approx(dense.mean[name], abs=0.1 * sd)
        assert sampled.sd[name] == pytest.approx(sd, rel=0.1)
