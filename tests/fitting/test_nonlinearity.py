"""Voxels that each see their own b-values and directions."""

import numpy as np
import pytest
from fitting.bundles import AXONS, angle_deg, bundle, under
from fitting.closed_form import Z

from spinprint import InputError, VoxelModel
from spinprint.fitting.fitter import Fitter

DEVIATION = np.array([[[1.05, 0.04, 0], [-0.03, 0.9, 0.08], [0, 0.02, 0.95]], 0.88 * np.eye(3)])


def seen(matrix):
    vectors = AXONS.direction @ matrix.T
    gain = np.sum(vectors**2, axis=1)
    return AXONS.b * gain, vectors / np.sqrt(np.maximum(gain, 1e-9))[:, None]


@pytest.mark.parametrize("model", ["parallel", "dispersed", "odf", "powder"])
def test_each_voxel_is_fitted_with_its_own_gradients(model):
    def signal(table):
        tissue = {"radius_um": 3, "fraction": 0.6}
        own = under(AXONS, Z[None], np.ones(1), table, **tissue)
        if model != "parallel":
            own = bundle(AXONS, Z, 0.2, table, **tissue)
        return 0.8 * own + 0.2 * np.exp(-3e-3 * table[0])

    signals, sigma = np.array([signal(seen(matrix)) for matrix in DEVIATION]), np.full(2, 0.002)
    fitter = Fitter(VoxelModel(AXONS, model=model, csf=True)._equation, None, 1)
    found, plain = fitter(signals, None, sigma, deviation=DEVIATION), fitter(signals, None, sigma)
    np.testing.assert_allclose(found["fraction"][:, 0], 0.6, atol=0.02)
    np.testing.assert_allclose(found["csf_weight"], 0.2, atol=0.02)
    assert abs(plain["csf_weight"][1] - 0.2) > 0.05
    if model != "powder":
        assert angle_deg(found["direction"][:, 0], Z).max() < 1.5 and found["rmse"].max() < 0.002
    with pytest.raises(InputError, match="raises b to 6050"):
        fitter(signals, None, sigma, deviation=np.tile(1.1 * np.eye(3), (2, 1, 1)))
