"""The models with continuous parameters, on signals from between the grid's points."""

import numpy as np
import pytest
from fitting.bundles import AXONS, angle_deg, bundle, hemisphere, magnitudes, under
from fitting.closed_form import ClosedForm, Z, random_axes, table, water
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from spinprint import InputError, fit, predict

TILT = Rotation.from_rotvec([0.4, -0.7, 0.3]).as_matrix()
BUNDLES = [(0.08, 2.4, 0.63), (0.13, 4.6, 0.47), (0.05, 3.3, 0.55)]  # ODI, radius, fraction
MODELS = ["parallel", "dispersed", "odf", "powder"]


def voxel(axes, weights, gradients=None):
    return sum(
        weight * bundle(AXONS, axis, odi, gradients, radius_um=radius, fraction=fraction)
        for axis, weight, (odi, radius, fraction) in zip(axes, weights, BUNDLES, strict=False)
    )


@pytest.fixture(scope="module")
def singles():
    rng = np.random.default_rng(0)
    truth = {"odi": (0.03, 0.4), "radius_um": (1.5, 6.5), "fraction": (0.3, 0.7)}
    truth = {name: rng.uniform(*span, 150) for name, span in truth.items()}
    axes = random_axes(rng, 150)
    signals = [
        bundle(AXONS, axis, **{name: values[k] for name, values in truth.items()})
        for k, axis in enumerate(axes)
    ]
    return truth, axes, magnitudes(rng, signals, 30)


@pytest.mark.parametrize("isa", ["", "baseline"])
@pytest.mark.parametrize("given_peaks", [False, True])
@pytest.mark.parametrize(
    ("axes", "weights"),
    [
        ([Z], [1]),
        ([Z, [0, 1, 0]], [0.6, 0.4]),
        ([Z, [0.75**0.5, 0, 0.5]], [0.65, 0.35]),
        ([Z, [0.96, 0, 0.28], [0, 1, 0]], [0.48, 0.32, 0.2]),
    ],
)
def test_bundles_are_recovered(monkeypatch, axes, weights, given_peaks, isa):
    monkeypatch.setenv("SPINPRINT_ISA", isa)
    axes, count = np.array(axes) @ TILT, len(axes)
    signal = 700 * magnitudes(np.random.default_rng(1), voxel(axes, weights), 1000)
    peaks = axes if given_peaks else None
    result = fit(AXONS, signal, peaks=peaks, model="dispersed", noise="rician").isel(voxel=0)
    assert (result.entry >= 0).sum() == count
    found = result.isel(fascicle=slice(count))
    assert angle_deg(found.direction.values, axes).max() < 1
    np.testing.assert_allclose(found.weight, weights, atol=0.06)
    assert result.m0 == pytest.approx(700, rel=0.002)
    names = {"odi": 0.02, "radius_um": 0.4, "fraction": 0.08}
    for (name, widest), truth in zip(names.items(), np.transpose(BUNDLES[:count]), strict=True):
        assert (np.abs(found[name] - truth) < np.minimum(3 * found[f"{name}_sd"], widest)).all()


@pytest.mark.parametrize("model", MODELS[1:])
def test_intervals_cover_the_truth(singles, model, caplog):
    truth, axes, signals = singles
    result = fit(AXONS, signals, model=model, noise="rician")
    assert result.sigma.mean() == pytest.approx(1 / 30, rel=0.03)
    assert np.mean((result.entry >= 0).sum("fascicle") == 1) > 0.97
    first = result.isel(fascicle=0)
    for name in truth.keys() & set(result):
        score = (first[name].values - truth[name]) / first[f"{name}_sd"].values
        assert np.mean(np.abs(score) < 2) > 0.88
        assert 0.6 < np.sqrt(np.mean(score**2)) < 1.3
    assert np.sqrt(np.mean((first.fraction.values - truth["fraction"]) ** 2)) < 0.04
    if model != "powder":
        assert result.misfit.median() == pytest.approx(1, abs=0.03)
        assert np.median(angle_deg(first.direction.values, axes)) < 4
    assert "misfit" not in caplog.text


def test_the_noise_floor_is_taken_for_signal_unless_the_noise_is_rician():
    clean = bundle(AXONS, Z, 0.1, radius_um=2.5, fraction=0.45)
    signals = magnitudes(np.random.default_rng(2), np.tile(clean, (60, 1)), 12)
    for model in MODELS[1:]:
        gaussian, rician = (
            fit(AXONS, signals, model=model, noise=noise).fraction[:, 0].mean().item()
            for noise in ("gaussian", "rician")
        )
        assert gaussian > 0.5
        assert rician == pytest.approx(0.45, abs=0.025)


def test_a_wrong_model_is_told_once_and_widens_its_sds(singles, caplog):
    axes = singles[1]
    signals = [bundle(AXONS, axis, 0.2, radius_um=2.5, fraction=0.55) for axis in axes[:30]]
    signals = signals + np.random.default_rng(3).normal(0, 0.01, np.shape(signals))
    result = fit(AXONS, signals, peaks=axes[:30])
    assert result.misfit.min() > 2
    assert caplog.text.count("misfit is well above 1") == 1 and "dispersed" in caplog.text
    assert (np.abs(result.fraction - 0.55) < 2 * result.fraction_sd).all()


@pytest.mark.parametrize("fascicles", [1, 2])
@pytest.mark.parametrize("snr", [50, 1000])
def test_parallel_covers_values_between_entries(fascicles, snr):
    rng = np.random.default_rng(4)
    axes = Rotation.random(100, rng).as_matrix()[:, :fascicles]
    truth = {"radius_um": (1, 7), "fraction": (0.2, 0.8)}
    truth = {name: rng.uniform(*span, (100, fascicles)) for name, span in truth.items()}
    signals = rng.normal(0, 1 / snr, (100, len(AXONS.b)))
    for v, k in np.ndindex(100, fascicles):
        own = {name: values[v, k] for name, values in truth.items()}
        signals[v] += under(AXONS, axes[v, k, None], np.ones(1) / fascicles, **own)
    result = fit(AXONS, signals, peaks=axes)
    for name, values in truth.items():
        assert (
            np.mean(np.abs(result[name].values - values) < 2 * result[f"{name}_sd"].values) > 0.88
        )


@pytest.mark.parametrize("model", MODELS[1:])
def test_a_value_past_the_grid_is_flagged(model):
    signals = [bundle(AXONS, Z, 0.1, radius_um=4.2, fraction=f) for f in (0.1, 0.52, 0.9)]
    signals = signals + np.random.default_rng(5).normal(0, 0.005, np.shape(signals))
    result = fit(AXONS, signals, model=model).isel(fascicle=0)
    np.testing.assert_array_equal(result.fraction_at_edge, [True, False, True])
    assert (result.fraction_sd > 0).all() and not result.radius_um_at_edge[1]


def test_any_distribution_of_orientations():
    from dipy.core.sphere import Sphere
    from dipy.reconst.shm import sh_to_sf

    directions = hemisphere()
    x, _, z = (directions @ TILT.T).T
    girdle = np.exp(-8 * z**2 + 1.5 * x**2)
    shares = girdle / girdle.sum()
    signal = under(AXONS, directions, shares, radius_um=3.4, fraction=0.57)
    result = fit(AXONS, signal, model="odf", sigma=1e-3)
    assert result.sizes["fascicle"] == 1 and result.rmse.item() < 1e-3
    assert result.fraction.item() == pytest.approx(0.57, abs=0.01)
    assert result.radius_um.item() == pytest.approx(3.4, abs=0.1)
    assert angle_deg(result.direction.values[0, 0], TILT[0]) < 6
    order = round((np.sqrt(1 + 8 * result.sizes["harmonic"]) - 3) / 2)
    count = 45 if order > 8 else None
    density = sh_to_sf(
        result.odf.values[0, :count],
        Sphere(xyz=directions),
        sh_order_max=min(order, 8),
        basis_type="tournier07",
        legacy=False,
    )
    truth = shares * len(shares) / (4 * np.pi)
    assert np.abs(density - truth).max() < 0.1 * truth.max()


def test_powder_allows_for_uneven_directions():
    rng = np.random.default_rng(6)
    b = np.repeat([0, 1000, 2500, 5000], 40) * rng.uniform(0.99, 1.01, 160)
    direction = random_axes(rng, 160) * [1, 1, 1.6]
    own = b, direction / np.linalg.norm(direction, axis=1, keepdims=True)
    signal = bundle(AXONS, Z, 0.15, own, radius_um=3.4, fraction=0.57)
    result = fit(AXONS, signal, model="powder", bval=b, bvec=own[1], sigma=0.005)
    assert result.fraction.item() == pytest.approx(0.57, abs=0.03)


@pytest.mark.parametrize("model", MODELS)
def test_free_water_of_another_diffusivity(model):
    odi = 1e-4 if model == "parallel" else 0.1
    tissue = under(AXONS, Z[None], np.ones(1), radius_um=3, fraction=0.6)
    if model != "parallel":
        tissue = bundle(AXONS, Z, odi, radius_um=3, fraction=0.6)
    d = ClosedForm(radii=[3], fractions=[0.6], gradients=(AXONS.b, AXONS.direction))
    signals = [0.7 * tissue + 0.3 * np.exp(-1.8e-3 * d.b), np.exp(-1.8e-3 * d.b)]
    result = fit(d, signals, model=model, csf=True, csf_diffusivity_um2_ms=1.8, sigma=1e-4)
    np.testing.assert_allclose(result.csf_weight, [0.3, 1], atol=0.005)
    assert (result.rmse < 0.002).all()


@pytest.mark.parametrize("noise", ["gaussian", "rician"])
@pytest.mark.parametrize("model", MODELS)
def test_predict_repeats_the_fit(singles, model, noise):
    signals = 300 * singles[2][:6] + 30 * water(AXONS.b)
    signals[0] = np.nan
    result = fit(AXONS, signals, model=model, noise=noise, csf=True)
    predicted = predict(AXONS, result)
    assert np.isnan(predicted[0]).all()
    np.testing.assert_allclose(predict(AXONS, result.isel(voxel=3)), predicted[3:4])
    if model != "powder":
        rmse = np.sqrt(np.mean((predicted - signals) ** 2, axis=1))
        np.testing.assert_allclose(rmse, result.rmse, rtol=2e-3)


@pytest.mark.parametrize("model", ["dispersed", "odf"])
def test_predict_unseen_measurements(model):
    unseen = table((400, 1800, 5600), 15, 1)
    axes = np.array([Z, [0, 1, 0]]) @ TILT
    seen, truth = (
        sum(0.5 * bundle(AXONS, a, 0.1, each, radius_um=2.4, fraction=0.63) for a in axes)
        for each in (None, unseen)
    )
    result = fit(AXONS, seen, model=model, sigma=1e-3)
    for rows in (slice(None), slice(1)):
        predicted = predict(AXONS, result, bval=unseen[0][rows], bvec=unseen[1][rows])
        np.testing.assert_allclose(predicted[0], truth[rows], atol=0.004)


def test_predict_refusals(singles):
    result = fit(AXONS, singles[2][:2], model="dispersed")
    for changed, message in [
        (result.assign_attrs(build="another"), "another build"),
        (result.drop_attrs(), "what spinprint.fit returns"),
        (result.drop_vars("odi"), "lacks 'odi'"),
        (result.assign(entry=result.entry + 1000), "not among"),
    ]:
        with pytest.raises(InputError, match=message):
            predict(AXONS, changed)
    with pytest.raises(InputError, match="does not cover b = 9000"):
        predict(AXONS, result, bval=[9000], bvec=[Z])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "watson"}, "model: should be 'parallel', 'dispersed'"),
        ({"noise": "rice"}, "noise: should be"),
        ({"model": "odf", "peaks": Z}, "takes no peaks"),
        ({"model": "dispersed", "peaks": np.ones((4, 3))}, "three with model dispersed"),
        ({"pools": "soma"}, "no substrate 'soma'"),
        ({"pools": "axons"}, "every substrate"),
        ({"pools": "axons", "substrate": "axons"}, "in both"),
        ({"pools": ["a", "a"]}, "named twice"),
        ({"csf_diffusivity_um2_ms": 3e-9}, "write 3e-9 m²/s as 3"),
        ({"model": "odf", "bval": AXONS.b, "bvec": AXONS.direction * [1, 1, 0]}, "one plane"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(AXONS, AXONS.turned(Z)[0], **arguments)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    seed=st.integers(0, 2**32),
    model=st.sampled_from(MODELS),
    noise=st.sampled_from(["gaussian", "rician"]),
    radii=st.integers(1, 4),
    shells=st.sampled_from([(1000,), (700, 3000), (300, 2000, 9000)]),
    count=st.sampled_from([6, 20]),
    csf=st.booleans(),
    scale=st.sampled_from([1e-30, 1, 1e30]),
    sigma=st.sampled_from([None, 1e-12, 0.03, 1e9]),
)
def test_any_voxel_gives_numbers(seed, model, noise, radii, shells, count, csf, scale, sigma):
    rng = np.random.default_rng(seed)
    d = ClosedForm(rng.uniform(0.3, 8, radii), (0.3, 0.7), table(shells, count, seed % 3))
    tissue, flat = d.turned(random_axes(rng))[0], np.ones(len(d.b))
    spike = np.arange(len(d.b)) == len(d.b) - 1
    signals = [
        tissue,
        water(d.b),
        flat,
        spike,
        spike - 0.5,
        1.1 - tissue,
        rng.normal(size=len(d.b)),
    ]
    signals = scale * np.array([*signals, *magnitudes(rng, [tissue, 0 * flat], 10)])
    options = {"model": model, "noise": noise, "csf": csf, "sigma": sigma and sigma * scale}
    result = fit(d, signals, **options).isel(voxel=(signals > 0).any(axis=1))
    for name in ("m0", "rmse", "r2", "sigma", "weight", "csf_weight", "direction"):
        assert np.isfinite(result[name]).all(), name
    total = (result.weight.sum("fascicle") + result.csf_weight).values
    np.testing.assert_allclose(total, result.m0 > 0, atol=1e-9)
    found = result.entry.values >= 0
    assert (np.abs(result.fraction.values[found] - 0.5) < 0.2 + 1e-9).all()
    assert (result.fraction_sd.values[found] > 0).all()
    assert np.isfinite(predict(d, result)).all()
    assert result.rmse[0] < 0.1 * scale or sigma == 1e9


@pytest.mark.parametrize("model", MODELS[1:])
def test_a_voxel_does_not_depend_on_its_neighbours(singles, model):
    whole = fit(AXONS, singles[2][:80], model=model, noise="rician", csf=True, threads=2)
    part = fit(AXONS, singles[2][70:80], model=model, noise="rician", csf=True, threads=1)
    for name in whole:
        np.testing.assert_allclose(whole[name][70:], part[name], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("model", MODELS[1:])
def test_the_floor_stays_low_where_no_noise_level_can_be_measured(model, caplog):
    b, direction = table((1000,), 15, 1)
    clean = np.outer(np.linspace(0.7, 1, 20), water(b))
    clean += (1 - clean[:, :1]) * bundle(AXONS, Z, 0.2, (b, direction), radius_um=3, fraction=0.5)
    signals = magnitudes(np.random.default_rng(7), clean, 80)
    result = fit(AXONS, signals, model=model, noise="rician", csf=True, bval=b, bvec=direction)
    assert "give sigma" in caplog.text
    assert result.rmse.max() < 2 / 80 and result.sigma.max() < 3 / 80
    np.testing.assert_allclose(result.m0, 1, atol=0.05)
