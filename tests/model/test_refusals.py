"""What `VoxelModel` refuses, and how it names the cause."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from fitting.closed_form import ClosedForm
from model.tissues import AXON, B, voxel_model

import spinprint
from spinprint import InputError

GOOD = AXON | {"odi": 0.2}
IMAGE = xr.DataArray(np.full((2, 2), 0.5), dims=("x", "y"))
shared = cache(voxel_model)


@pytest.mark.parametrize("call", ["signal", "jacobian"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fraction": [0.5, 0.71]}, "fraction is 0.71 in voxel 1, outside .* 0.4 to 0.7"),
        ({"radius_um": 1.9}, "radius_um is 1.9 in voxel 0, outside the grid"),
        ({"radius_um": np.nan}, "radius_um is nan"),
        ({"soma_weight": 0.1, "soma_radius_um": 9}, "soma_radius_um is 9 .* from 4 to 8"),
        ({"soma_weight": 0.1}, "lacks 'soma_radius_um'"),
        ({"fraction": None}, "lacks 'fraction'"),
        ({"odi": None}, "lacks 'odi'"),
        ({"fracton": 0.5}, "unknown name 'fracton'.*fraction"),
        ({"odf": [1]}, "unknown name 'odf'"),
        ({"odi": 1.2}, "odi is 1.2 .* from 0 to 1"),
        ({"m0": -1}, "m0 is -1 .* not negative"),
        ({"csf_weight": -0.1}, "csf_weight is -0.1"),
        ({"weight": [[0.5, 0.3]], "csf_weight": 0.1}, r"\(weight, csf_weight\) sum to 0.9"),
        ({"csf_weight": 0.7, "soma_weight": 0.6}, r"\(csf_weight, soma_weight\) sum to 1.3"),
        ({"weight": [[1.2, -0.2]]}, "weight is 1.2"),
        ({"direction": [0, 0, 0]}, "direction is zero"),
        ({"direction": [0, 1]}, "direction should be voxel × fascicle × 3"),
        ({"fan": [np.nan, 0, 0]}, "fan is nan"),
        ({"fraction": [0.5, 0.6], "odi": [0.1, 0.2, 0.3]}, "fraction has 2 voxels, but odi has 3"),
        ({"fraction": "dense"}, "fraction: expected an array of real numbers"),
        ({"fraction": IMAGE}, "fraction has the dimensions x, y"),
        ({"entry": 99}, "entry is not among"),
    ],
)
def test_a_tissue_is_refused_by_name(d, call, change, message):
    tissue = {name: value for name, value in (GOOD | change).items() if value is not None}
    with pytest.raises(InputError, match=message):
        getattr(shared(d), call)(tissue)


def test_a_tissue_must_suit_the_model(d):
    with pytest.raises(InputError, match="the model has no free water"):
        voxel_model(d, csf=False).signal(GOOD | {"csf_weight": 0.1})
    with pytest.raises(InputError, match="unknown name 'odi'"):
        voxel_model(d, "parallel").signal(GOOD)
    m = voxel_model(d, "odf")
    with pytest.raises(InputError, match="odf and odi both"):
        m.signal(GOOD | {"odf": [0.28]})
    with pytest.raises(InputError, match="1, 6, 15, 28"):
        m.signal(AXON | {"odf": [0.28, 0, 0]})
    with pytest.raises(InputError, match="a mapping, not list"):
        m.signal([0.5])


def test_a_bound_in_single_precision_is_inside(d):
    m = shared(d)
    np.testing.assert_array_equal(
        m.signal(GOOD | {"fraction": 0.7 + 1e-7}), m.signal(GOOD | {"fraction": 0.7})
    )


def test_two_grids_that_hold_a_tissue_are_ambiguous():
    d = ClosedForm([1, 2, 1, 2, 5], [0.4, 0.6], substrate=list("aaaabbbbbb"))
    m, tissue = spinprint.VoxelModel(d, model="parallel"), {"radius_um": 1.5, "fraction": 0.5}
    with pytest.raises(InputError, match=r"several .* grids hold voxel 0; choose 'a' or 'b'"):
        m.signal(tissue)
    chosen = spinprint.VoxelModel(d, model="parallel", substrate="a")
    np.testing.assert_allclose(m.signal(tissue | {"entry": 0}), chosen.signal(tissue), atol=1e-5)
    only_in_b = m.signal({"radius_um": 5, "fraction": 0.6})
    np.testing.assert_allclose(only_in_b[0], d.turned(np.array([0, 0, 1]))[-1], atol=1e-4)


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ([3, len(B)], f"no measurement {len(B)}"),
        (-1, "no measurement -1"),
        (1.5, "no measurement 1.5"),
        (range(len(B)), "leaves no measurement"),
        (B > 2500, "numbers, not a mask"),
    ],
)
def test_exclude_names_measurements(d, exclude, message):
    with pytest.raises(InputError, match=f"exclude: .*{message}"):
        shared(d).fit(np.ones(len(B)), exclude=exclude)
