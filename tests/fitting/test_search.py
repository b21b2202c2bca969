"""The optimum and the posterior, against SciPy's NNLS on every pair."""

import numpy as np
import pytest
from fitting.closed_form import ClosedForm, crossing, random_axes
from hypothesis import given, settings
from hypothesis import strategies as st

from spinprint.fitting import fit

SMALL = ClosedForm(radii=(0.5, 1, 3, 3, 5, 7), fractions=(0.3, 0.5, 0.7))  # one radius twice
GRID = ClosedForm(radii=np.arange(0.5, 7.1, 0.5), fractions=np.arange(0.2, 0.85, 0.05))


def draw(d, rng, peaks, snr, csf=True):
    count, fascicles, _ = peaks.shape
    entries = rng.integers(len(d.index), size=(count, fascicles))
    weights = rng.dirichlet([5] * fascicles + [1], count) * ([1] * fascicles + [csf])
    weights /= weights.sum(axis=1, keepdims=True)
    clean = d.mixtures(entries, weights, peaks)
    return entries, weights, clean + rng.normal(size=clean.shape) / snr


@pytest.fixture(params=["best", "baseline"])
def isa(request, monkeypatch):
    monkeypatch.setenv("SPINPRINT_ISA", "baseline" if request.param == "baseline" else "")


def check_optimum(d, signals, peaks, csf, **options):
    result = fit(d, signals, peaks=peaks, csf=csf, **options)
    weights = np.column_stack([result.weight, result.csf_weight]) * result.m0.values[:, None]
    assert (weights >= 0).all()
    rebuilt = d.mixtures(result.entry.values, weights, peaks)
    best = [d.residuals(s, p, csf).min() for s, p in zip(signals, peaks, strict=True)]
    np.testing.assert_allclose(np.sum((signals - rebuilt) ** 2, axis=1), best, rtol=1e-4)
    np.testing.assert_allclose(result.rmse**2 * signals.shape[1], best, rtol=1e-4)
    for r2, signal, fitted in zip(result.r2.values, signals, rebuilt, strict=True):
        if fitted.any():
            assert r2 == pytest.approx(np.corrcoef(signal, fitted)[0, 1] ** 2, abs=1e-5)


@pytest.mark.parametrize("csf", [False, True])
@pytest.mark.parametrize("snr", [2, 30, 1000])
def test_optimum_is_that_of_brute_force_at_any_angle(isa, snr, csf):
    rng = np.random.default_rng(snr)
    peaks = np.concatenate([crossing(rng, 2, a, a) for a in (0, 0.01, 1, 10, 45, 90)])
    check_optimum(SMALL, draw(SMALL, rng, peaks, snr, csf)[2], peaks, csf)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    seed=st.integers(0, 2**32),
    radii=st.integers(1, 12),
    fascicles=st.integers(1, 2),
    csf=st.booleans(),
    weights=st.lists(st.sampled_from([-0.1, 0, 1e-3, 0.3, 1]), min_size=3, max_size=3),
    scale=st.sampled_from([1e-30, 1, 1e30]),
    sigma=st.sampled_from([None, 1e-9, 1, 1e9]),
)
def test_optimum_holds_where_weights_meet_zero(seed, radii, fascicles, csf, weights, scale, sigma):
    rng = np.random.default_rng(seed)
    d = ClosedForm(radii=rng.uniform(0.3, 9, radii), fractions=(0.2, 0.5, 0.8))
    peaks = random_axes(rng, 3, fascicles)
    entries = rng.integers(len(d.index), size=(3, fascicles))
    signals = d.mixtures(entries, np.tile(weights[: fascicles + 1], (3, 1)), peaks)
    signals += rng.normal(0, 0.01, signals.shape)
    check_optimum(d, scale * signals, peaks, csf, sigma=sigma and sigma * scale)


def test_an_entry_that_is_free_water_does_not_upset_the_search(isa):
    class WithWater(ClosedForm):
        def _across(self, b, big_delta_ms):
            free = np.exp(-self._column("diffusivity_um2_ms") * b)[:, None]
            return np.where(np.isnan(free), super()._across(b, big_delta_ms), free)

    d = WithWater(fractions=(0.4, 0.7), symmetry=["isotropic"] * 3 + ["axial"] * 13)
    d.index["diffusivity_um2_ms"] = [3, 3.001, 2.9] + [np.nan] * 13
    rng = np.random.default_rng(1)
    peaks = crossing(rng, 20)
    entries = np.column_stack([rng.integers(4, size=20), rng.integers(16, size=20)])
    signals = d.mixtures(entries, rng.dirichlet([1, 1, 1], 20), peaks)
    check_optimum(d, signals + rng.normal(0, 0.005, signals.shape), peaks, True)


@pytest.mark.parametrize("fascicles", [1, 2])
def test_noise_free_mixtures_are_recovered(isa, fascicles):
    rng = np.random.default_rng(2)
    peaks = crossing(rng, 60, 10)[:, :fascicles]
    entries, weights, signals = draw(GRID, rng, peaks, np.inf)
    result = fit(GRID, 800 * signals, peaks=3 * peaks, csf=True)
    np.testing.assert_array_equal(result.entry, entries)
    np.testing.assert_array_equal(result.radius_um, GRID.index.radius_um.to_numpy()[entries])
    found = np.column_stack([result.weight, result.csf_weight])
    np.testing.assert_allclose(found, weights, atol=1e-5)
    np.testing.assert_allclose(result.m0, 800, rtol=1e-6)
    assert result.rmse.max() < 800 * 2e-7
    np.testing.assert_allclose(result.radius_um_sd, 0.5 / np.sqrt(12), rtol=0.01)
    np.testing.assert_array_equal(result.radius_um_at_edge, result.radius_um.isin([0.5, 7]))


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(("fascicles", "snr"), [(1, 30), (2, 10), (2, 50), (2, 400)])
def test_posterior_is_the_sum_over_all_pairs(isa, fascicles, snr, known):
    rng = np.random.default_rng(3)
    # So fine a grid that its steps are lost in the noise, and widen nothing.
    step = 30 / snr if snr > 50 else 0.3
    d = ClosedForm(3 + step * np.arange(8), 0.4 + step / 20 * np.arange(3))
    peaks = crossing(rng, 4)[:, :fascicles]
    signals = draw(d, rng, peaks, snr)[2]
    result = fit(d, signals, peaks=peaks, csf=True, sigma=1 / snr if known else None)
    radius = d.index.radius_um.to_numpy()
    unwidened = np.flatnonzero(result.misfit < 1.15)
    assert len(unwidened) >= 2
    for voxel, signal in zip(unwidened, signals[unwidened], strict=True):
        rss = d.residuals(signal, peaks[voxel], True)
        if known:
            mass = np.exp(-(rss - rss.min()) * snr**2 / 2)
        else:
            mass = (rss / rss.min()) ** -((len(signal) - fascicles - 1) / 2)
        for k in range(fascicles):
            marginal = np.moveaxis(mass, k, 0).reshape(len(radius), -1).sum(axis=1) / mass.sum()
            found = result.isel(voxel=voxel, fascicle=k)
            sd = np.sqrt(marginal @ (radius - float(found.radius_um)) ** 2 + step**2 / 12)
            assert float(found.radius_um_sd) == pytest.approx(sd, rel=0.02, abs=step / 200)
            assert float(found.radius_um_mean) == pytest.approx(marginal @ radius, abs=step / 50)


@pytest.mark.parametrize("sigma", [None, 1 / 30])
@pytest.mark.parametrize("fascicles", [1, 2])
def test_intervals_cover_as_often_as_they_claim(fascicles, sigma):
    rng = np.random.default_rng(4)
    peaks = crossing(rng, 1500)[:, :fascicles]
    entries, _, signals = draw(GRID, rng, peaks, 30)
    result = fit(GRID, signals, peaks=peaks, csf=True, sigma=sigma)
    assert float(result.sigma.median()) == pytest.approx(1 / 30, rel=0.03)
    for name in GRID.varied:
        error = np.abs(result[name].values - GRID.index[name].to_numpy()[entries])
        sd = result[f"{name}_sd"].values
        assert np.mean(error <= sd) == pytest.approx(0.68, abs=0.07)
        assert np.mean(error <= 2 * sd) == pytest.approx(0.95, abs=0.03)


def test_sd_shows_that_small_radii_look_alike():
    class Thin(ClosedForm):
        def _amplitude(self, echo_time_ms):
            return super()._amplitude(echo_time_ms) * [[1], [0]]

    d = Thin(radii=np.arange(0.2, 7, 0.1), fractions=(1,))
    rng = np.random.default_rng(5)
    peaks = random_axes(rng, 200, 1)
    entries = np.repeat([[3], [53]], 100, axis=0)  # 0.5 and 5.5 µm
    signals = d.mixtures(entries, np.tile([1.0, 0], (200, 1)), peaks)
    result = fit(d, signals + rng.normal(0, 1 / 30, signals.shape), peaks=peaks)
    small, large = np.median(result.radius_um_sd.values.reshape(2, 100), axis=1)
    assert small > 0.6 > 0.15 > large


@pytest.mark.parametrize("estimated", [False, True])
def test_threads_do_not_change_a_bit(estimated):
    rng = np.random.default_rng(6)
    peaks = crossing(rng, 140)
    signals = draw(GRID, rng, peaks, 30)[2]
    one, three = (
        fit(GRID, signals, peaks=None if estimated else peaks, csf=True, threads=n) for n in (1, 3)
    )
    assert one.identical(three)
