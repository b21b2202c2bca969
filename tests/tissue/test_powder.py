"""The powder average of each kind of tissue is its signal's mean over directions."""

import geometries
import pytest
from physics import pgse

import spinprint


@pytest.mark.parametrize("name", ["axon", "open mesh", "labels", "section", "sphere_list"])
def test_powder(name, tmp_path):
    spec = geometries.substrate(name, tmp_path)
    protocol = pgse([3000], small=4, big=8) | {"directions": 200}
    result = spinprint.simulate(spec, protocol, walkers=5000, time_steps=50)
    # The same walkers give both, so they differ by far less than the standard error of 0.01.
    assert result["powder"].values == pytest.approx(result["signal"].mean().item(), abs=0.002)
