"""`exclude`, derived quantities and instruction sets in a fit."""

import numpy as np
import pytest
import xarray as xr
from fitting.closed_form import ClosedForm
from model.tissues import AXON, DIRECTION, REST, B, voxel_model

import spinprint
from spinprint.simd import instruction_sets

TISSUE = AXON | REST | {"fraction": np.linspace(0.45, 0.65, 6), "direction": [0.6, 0, 0.8]}


def noisy(m, tissue=TISSUE, sigma=10):
    signals = m.signal(tissue | ({"odi": 0.2} if "odi" in m.parameters.index else {}))
    return signals + np.random.default_rng(0).normal(0, sigma, signals.shape)


@pytest.mark.parametrize("model", ["parallel", "dispersed", "odf", "powder"])
def test_excluded_measurements_are_as_if_never_taken(d, model):
    signals, spoilt = noisy(voxel_model(d)), [0, 7, 50]
    kept = np.delete(np.arange(len(B)), spoilt)
    signals[:, spoilt] = np.nan, 1e6, 0
    options = {"model": model, "substrate": "axons", "csf": True}
    found = spinprint.fit(d, signals, bval=B, bvec=DIRECTION, exclude=spoilt, **options)
    wanted = spinprint.fit(d, signals[:, kept], bval=B[kept], bvec=DIRECTION[kept], **options)
    assert wanted.rmse.notnull().all()
    xr.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("model", ["parallel", "dispersed", "odf", "powder"])
def test_every_instruction_set_gives_the_same(d, model, monkeypatch):
    signals, results, predicted = noisy(voxel_model(d)), [], []
    for name in instruction_sets():
        monkeypatch.setenv("SPINPRINT_ISA", name)
        m = voxel_model(d, model)
        results.append(m.fit(signals, noise="rician"))
        predicted.append(m.signal(results[0]))
    for result, signal in zip(results[1:], predicted[1:], strict=True):
        np.testing.assert_allclose(signal, predicted[0], rtol=1e-9)
        # Iterations stop at other steps, so a fit's values agree to a small share of their sds.
        for name in (name for name in result if f"{name}_sd" in result and "diffus" not in name):
            sd = results[0][f"{name}_sd"].fillna(0)
            for own in (name, f"{name}_sd"):
                assert (abs(result[own] - results[0][own]).fillna(0) <= 0.01 * sd).all(), own
        for name in ("entry", "soma_entry", "fascicles"):
            np.testing.assert_array_equal(result[name], results[0][name])


def test_the_mean_radius_follows_a_packs_scale():
    d = ClosedForm(np.arange(3.0, 8))
    d.index["mean_radius_um"] = d.index["radius_um"] ** 2 / 5
    m = spinprint.VoxelModel(d)
    result = m.fit(noisy(m, {"radius_um": [4.4, 5.7], "fraction": 0.6}, 0.003), sigma=0.003)
    radius, sd = result.radius_um[:, 0], result.radius_um_sd[:, 0]
    np.testing.assert_allclose(result.mean_radius_um[:, 0], radius**2 / 5, rtol=1e-3)
    np.testing.assert_allclose(result.mean_radius_um_sd[:, 0], 2 * radius / 5 * sd, rtol=0.05)


class Permeable(ClosedForm):
    """A stand-in for cylinders of radius 3 µm, whose signal changes with their permeability."""

    varied = ("permeability_um_ms", "fraction")

    def _column(self, name):
        if name == "radius_um":
            return 4 + 80 * super()._column("permeability_um_ms")
        return super()._column(name)


@pytest.fixture(scope="module")
def permeable():
    steps = [0, 0.01, 0.02, 0.03, 0.04]
    d = Permeable(steps + steps[1:], [0.6], substrate=["sealed_too"] * 5 + ["leaky"] * 4)
    d.index["surface_to_volume_per_um"] = 2 / 3
    return d


@pytest.mark.parametrize("substrate", ["leaky", "sealed_too"])
def test_exchange_times_follow_the_permeability(permeable, substrate):
    m = voxel_model(permeable, substrate=substrate, pools=[], csf=False)
    truth = np.array([0.017, 0.033])
    result = m.fit(noisy(m, {"permeability_um_ms": truth}, 0.001), sigma=0.001).isel(fascicle=0)
    permeability, sd = result.permeability_um_ms, result.permeability_um_ms_sd
    assert (abs(permeability - truth) < 3 * sd).all() and (sd < 0.15 * truth).all()
    residence_ms = 3 / 2 / permeability  # a cylinder's V/S is half its radius
    for name, wanted in {"residence": residence_ms, "exchange": 0.4 * residence_ms}.items():
        for prefix in ("", "voxel_"):
            np.testing.assert_allclose(result[f"{prefix}{name}_time_ms"], wanted, rtol=0.01)
            found = result[f"{prefix}{name}_time_ms_sd"]
            np.testing.assert_allclose(found, wanted * sd / permeability, rtol=0.1)


@pytest.mark.parametrize("model", ["parallel", "dispersed"])
def test_sealed_walls_give_a_long_residence_time_and_no_nan(permeable, model):
    m = voxel_model(permeable, model, substrate="sealed_too", pools=[], csf=False)
    result = m.fit(noisy(m, {"permeability_um_ms": [0, 0]}, 0.001), sigma=0.001).isel(fascicle=0)
    assert (result.residence_time_ms > 500).all() and result.residence_time_ms_at_edge.all()
    assert (result.residence_time_ms_sd > 0.3 * result.residence_time_ms.clip(max=1e4)).all()
