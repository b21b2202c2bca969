"""`VoxelModel.signal` and `jacobian`, against direct simulations and finite differences."""

import numpy as np
import pytest
import xarray as xr
from fitting.bundles import hemisphere, watson
from model.tissues import AXON, CONFIG, DIRECTION, REST, SHELLS, SOMA, TIMING, B, voxel_model
from numpy.polynomial import Legendre

import spinprint
from spinprint.dictionary.sphere import harmonics

AXIS, OTHER, ACROSS = np.array([[0.6, 0, 0.8], [0, 1.0, 0], [0.8, 0, -0.6]])
SECOND = {"radius_um": 2.5, "fraction": 0.43}
PAIR = {name: [[AXON[name], SECOND[name]]] for name in AXON}
PAIR |= {"direction": [[AXIS, OTHER]], "weight": [[0.45, 0.25]]}
MODELS = ["parallel", "dispersed", "odf", "powder"]


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    """Each tissue's signal at each b, as a polynomial in the cosine of the angle to its axis."""
    folder, cosine = tmp_path_factory.mktemp("simulated"), np.cos(np.linspace(0, np.pi / 2, 9))
    np.savetxt(folder / "bval", np.repeat(SHELLS, 9)[None])
    np.savetxt(folder / "bvec", np.tile([np.sqrt(1 - cosine**2), 0 * cosine, cosine], 3))
    protocol = {"bval": folder / "bval", "bvec": folder / "bvec"} | TIMING

    def profiles(substrate):
        signals = spinprint.simulate(substrate, protocol).signal.values.reshape(3, 9)
        even = [Legendre.fit(cosine, s, range(0, 17, 2), domain=[-1, 1]) for s in signals]
        return dict(zip((0, *SHELLS), [Legendre([1]), *even], strict=True))

    axons = CONFIG["substrates"]["axons"]
    tissues = axons | AXON, axons | SECOND, SOMA | {"radius_um": REST["soma_radius_um"]}
    return [profiles(each) for each in tissues]


def convolved(profiles, directions, shares):
    cosines = DIRECTION @ np.atleast_2d(directions).T
    return np.array([profiles[b](x) @ shares for b, x in zip(B, cosines, strict=True)])


def assert_signal(found, simulated, fascicles):
    """The fascicles' signal has the weight 0.7, and the rest of the voxel is REST."""
    rest = 0.1 * np.exp(-3e-3 * B) + 0.2 * convolved(simulated[2], AXIS, [1])
    np.testing.assert_allclose(found / REST["m0"], [fascicles + rest], atol=0.002)


def test_parameters_are_the_grids_ranges(d):
    table = voxel_model(d).parameters
    assert dict(zip(table.index, table[["low", "high"]].to_numpy().tolist(), strict=True)) == {
        "radius_um": [2, 5],
        "fraction": [0.4, 0.7],
        "odi": [0, 1],
        "csf_weight": [0, 1],
        "soma_weight": [0, 1],
        "soma_radius_um": [4, 8],
    }
    bare = voxel_model(d, "parallel", substrate="axons", pools=[], csf=False)
    assert list(bare.parameters.index) == ["radius_um", "fraction"]


def test_parallel_fascicles(d, simulated):
    own = 0.45 * convolved(simulated[0], AXIS, [1]) + 0.25 * convolved(simulated[1], OTHER, [1])
    assert_signal(voxel_model(d, "parallel").signal(PAIR | REST), simulated, own)


def test_dispersed_fascicles(d, simulated):
    own = 0.45 * convolved(simulated[0], *watson(AXIS, 0.04))
    own += 0.25 * convolved(simulated[1], *watson(OTHER, 0.5))
    assert_signal(voxel_model(d).signal(PAIR | REST | {"odi": [[0.04, 0.5]]}), simulated, own)


def test_a_fan_follows_its_formula(d, simulated):
    directions, shares = watson(AXIS, 0.2)
    means = [shares @ Legendre.basis(n)(directions @ AXIS) for n in range(17)]
    spread = (1 - means[2]) / 6 * 0.8 * ((DIRECTION @ ACROSS) ** 2 - (DIRECTION @ OTHER) ** 2)
    series = [Legendre(simulated[0][b].coef * means[: len(simulated[0][b].coef)]) for b in B]
    cosines = DIRECTION @ AXIS
    own = [s(x) + y * s.deriv(2)(x) for s, x, y in zip(series, cosines, spread, strict=True)]
    tissue = AXON | REST | {"odi": 0.2, "direction": AXIS}
    fanned = voxel_model(d).signal(tissue | {"fan": 0.8 * ACROSS})
    assert_signal(fanned, simulated, 0.7 * np.array(own))
    assert np.abs(fanned - voxel_model(d).signal(tissue)).max() > 0.01 * REST["m0"]


def test_an_odf_or_an_odi(d, simulated):
    lobes = watson(AXIS, 0.1), watson(OTHER, 0.3)
    directions, shares = (np.concatenate(each) for each in zip(*lobes, strict=True))
    m, odf = voxel_model(d, "odf"), shares / 2 @ harmonics(directions, 7)
    own = 0.7 * convolved(simulated[0], directions, shares / 2)
    assert_signal(m.signal(AXON | REST | {"odf": odf}), simulated, own)
    own = 0.7 * convolved(simulated[0], *lobes[0])
    assert_signal(m.signal(AXON | REST | {"odi": 0.1, "direction": AXIS}), simulated, own)


def test_a_powder(d, simulated):
    own = 0.7 * convolved(simulated[0], hemisphere(), np.full(800, 1 / 800))
    assert_signal(voxel_model(d, "powder").signal(AXON | REST), simulated, own)


def test_absent_names_have_their_defaults(d, simulated):
    found = voxel_model(d, "parallel").signal(AXON)
    np.testing.assert_allclose(found, [convolved(simulated[0], [0, 0, 1], [1])], atol=0.002)


def tissue_of(model):
    dispersed = {"odi": 0.2} if model in ("dispersed", "odf") else {}
    return AXON | REST | dispersed | {"direction": AXIS}


@pytest.mark.parametrize("model", MODELS)
def test_a_fits_result_is_a_tissue_in_any_arrangement(d, model):
    m = voxel_model(d, model)
    signals = m.signal(tissue_of(model) | {"fraction": [0.45, 0.55, 0.65]})
    result = m.fit(np.vstack([signals, 0 * B]), sigma=1)
    again = m.signal(result)
    np.testing.assert_allclose(again[:3], signals, atol=0.004 * REST["m0"])
    np.testing.assert_array_equal(again[3], 0)  # this voxel was not fitted
    predicted = spinprint.predict(d, result, bval=B, bvec=DIRECTION)
    np.testing.assert_allclose(predicted[:3], again[:3])
    np.testing.assert_allclose(m.signal(result.transpose()), again)
    np.testing.assert_allclose(m.signal(result.isel(voxel=1)), again[1:2])
    np.testing.assert_allclose(m.signal(result.isel(voxel=[2, 0], fascicle=0)), again[[2, 0]])
    assert m.signal(result.isel(voxel=[])).shape == (0, len(B))
    assert m.jacobian(result.isel(voxel=[])).fraction.shape[::2] == (0, len(B))
    assert np.isfinite(m.jacobian(result).fraction).all()


def test_named_dimensions_broadcast(d):
    m, fractions, axes = voxel_model(d, "parallel"), [0.45, 0.5, 0.65], np.array([AXIS, OTHER])
    named = {
        "fraction": xr.DataArray(fractions, dims="voxel"),
        "radius_um": xr.DataArray([2.5, 4.5], dims="fascicle"),
        "direction": xr.DataArray(axes.T, dims=("axis", "fascicle")),
    }
    each = [
        m.signal({"fraction": fractions, "radius_um": radius, "direction": 7 * axis})
        for radius, axis in zip([2.5, 4.5], axes, strict=True)
    ]
    np.testing.assert_allclose(m.signal(xr.Dataset(named)), np.mean(each, axis=0))


FANNED = {"odi": [[0.1, 0.4]], "fan": [[0.5 * ACROSS, 0.3 * ACROSS]]}
ODF = watson(AXIS, 0.2)[1] @ harmonics(watson(AXIS, 0.2)[0], 3)


@pytest.mark.parametrize(
    ("model", "tissue"),
    [
        ("parallel", {name: PAIR[name] for name in PAIR if name != "weight"} | REST),
        ("dispersed", {name: PAIR[name] for name in PAIR if name != "weight"} | REST | FANNED),
        ("dispersed", PAIR | REST | FANNED),
        ("dispersed", tissue_of("dispersed") | {"direction": 3 * AXIS}),
        ("odf", AXON | REST | {"odf": ODF}),
        ("odf", tissue_of("odf")),
        ("powder", AXON | REST),
        ("powder", AXON | REST | {"soma_weight": 0, "csf_weight": 0}),
        ("parallel", PAIR | REST | {"weight": [[0.7, 0]]}),
        ("powder", AXON | REST | {"m0": 0}),
    ],
)
def test_the_jacobian_is_the_finite_differences(d, model, tissue):
    m = voxel_model(d, model)
    jacobian, signal, step = m.jacobian(tissue), m.signal(tissue), 1e-5
    assert set(m.parameters.index) - {"odi"} | set(tissue) <= set(jacobian)
    for name, value in tissue.items():
        value = np.asarray(value, float)
        changes = step * np.eye(value.size).reshape(-1, *value.shape)
        slopes = [(m.signal(tissue | {name: value + x})[0] - signal[0]) / step for x in changes]
        found = jacobian[name].values.reshape(value.size, -1)
        # The alignment is piecewise linear in the ODI, and the Jacobian takes a longer step.
        share = 5e-3 if name == "odi" else 2e-4
        np.testing.assert_allclose(found, slopes, atol=share * np.abs(slopes).max(), err_msg=name)


def test_the_jacobian_does_not_guess_a_pools_signal(d):
    jacobian = voxel_model(d, "powder").jacobian(AXON)
    assert jacobian.soma_weight.isnull().all() and (jacobian.soma_radius_um == 0).all()
    assert jacobian.fraction.dims == ("voxel", "fascicle", "measurement")
    assert jacobian.csf_weight.notnull().all()
