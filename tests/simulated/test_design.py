"""Designed protocols, against a known optimum, brute force, and fits of noisy signals."""

from itertools import product

import numpy as np
import pandas
import pytest
from fitting.closed_form import ClosedForm
from scipy.special import i0e, i1e

import spinprint
from spinprint.experiments.candidates import turned
from spinprint.protocols import read_protocol

TIMINGS = ["short", "long", "scan"]


def cells(d, protocols=TIMINGS, **options):
    return spinprint.VoxelModel(d, protocols, substrate="cells", **options)


def test_one_diffusivity_gets_the_known_optimum(d):
    m = spinprint.VoxelModel(d, "fine", substrate="water")
    shells = spinprint.design(m, measurements=100, snr=50, target="diffusivity_um2_ms")
    np.testing.assert_allclose(shells["b_s_mm2"], np.arange(0, 3000, 30))
    assert shells["count"].sum() == 100
    assert abs(shells["count"][0] - 22) <= 1
    assert shells["b_s_mm2"][1:][shells["count"][1:] > 0].between(1240, 1320).all()


@pytest.mark.parametrize("snr", [6, 40])
def test_no_other_counts_are_better(d, snr):
    """Every way to spend 12 measurements, under a bound that is worked out here."""
    shells = spinprint.design(spinprint.VoxelModel(d, "long", substrate="water"), 12, snr)
    b, diffusivity = shells["b_s_mm2"].to_numpy() / 1000, np.linspace(0.905, 1.095, 20)[:, None]
    signal, x = snr * np.exp(-b * diffusivity), np.linspace(0, 60, 3000)[:, None, None]
    density = x * np.exp(-((x - signal) ** 2) / 2) * i0e(x * signal)
    score = x * i1e(x * signal) / i0e(x * signal) - signal
    weight = signal**2 * np.sum(density * score**2, axis=0) / density.sum(axis=0)

    def error(counts):
        m0, both, own = ((weight * b**k) @ np.transpose(counts) for k in range(3))
        return np.sqrt(np.mean(1 / (own + 12 / 0.2**2 - both**2 / (m0 + 1)), axis=0))

    every = [(12 - sum(rest), *rest) for rest in product(range(12), repeat=4) if sum(rest) < 12]
    assert error(shells["count"]) < 1.002 * error(every).min()
    promised = shells.attrs["expected_error"]["diffusivity_um2_ms"]
    assert promised == pytest.approx(error(shells["count"]), rel=0.05)


def test_radius_errs_a_fifth_less_than_under_an_even_spread(d):
    m = cells(d, ["short", "long", "cosine"], csf=True)
    counts = spinprint.design(m, 60, 30, "radius_um")["count"]

    def error(repeats):
        own = spinprint.VoxelModel._of(m._equation.subset(np.repeat(np.arange(12), repeats)))
        s = own.sample(1500, 30)
        return (own.fit(s.signal, sigma=1 / 30, noise="rician").voxel_radius_um - s.radius_um).std()

    assert error(counts) < 0.8 * error(5)


class Walked(ClosedForm):
    """Each entry has an error of its own, smooth in b, as walkers would leave."""

    def __init__(self, seed, error):
        b, big = np.array(list(product([0, 1000, 2000, 4000, 7000], [15, 30, 60]))).T
        table = b.astype(float), np.outer(b > 0, [1.0, 0, 0])
        super().__init__(np.arange(0.5, 2.6, 0.125), [0.4, 0.5, 0.6, 0.7], table, big)
        self.index["symmetry"], self.seed, self.error = "isotropic", seed, error

    def _across(self, b, big_delta_ms):
        phase = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, (len(self.index), 2, 1))
        own = np.atleast_2d(b)[:, None]
        noise = np.sin(phase * (1 + big_delta_ms) + own / 3) * -np.expm1(-3 * own)
        return super()._across(b, big_delta_ms) + 2 * self.error * noise

    def __getitem__(self, name):
        stored = super().__getitem__(name)
        return stored.assign(standard_error=stored.standard_error + self.error * (self.b > 0))


def test_walkers_noise_is_no_information(monkeypatch):
    def promised(seed, error):
        m = spinprint.VoxelModel(Walked(seed, error), model="powder")
        return spinprint.design(m, 200, 50, "radius_um").attrs["expected_error"]["radius_um"]

    exact = promised(0, 0)
    assert [promised(seed, 0.004) for seed in (1, 2)] == pytest.approx([exact] * 2, rel=0.1)
    monkeypatch.setattr("spinprint.experiments.designing.smoothed", lambda equation: equation)
    assert promised(1, 0.004) < 0.8 * exact


def test_limits_are_kept(d):
    free = spinprint.design(cells(d), target="radius_um")
    gentle = spinprint.design(cells(d), target="radius_um", max_gradient_mt_m=60)
    assert free.query("count > 0")["gradient_t_m"].max() > 0.06
    assert gentle.query("count > 0")["gradient_t_m"].max() <= 0.06

    timed = spinprint.design(cells(d), minutes=5, slices=40, repetition_time_s=3)
    duration_ms = timed["small_delta_ms"] + timed["big_delta_ms"]
    assert 295 < timed["count"] @ np.maximum(3, 40 * (duration_ms + 30) / 1000) <= 300

    fading = spinprint.design(cells(d), target="radius_um", t2_ms=30)
    assert free.query("protocol == 'long'")["count"].sum() > 10
    assert fading.query("count > 0 and b_s_mm2 > 0")["big_delta_ms"].max() < 70


def test_the_dictionarys_own_t2_costs_signal():
    """Two sets of shells differ in their echo time alone."""
    b, echo_ms = np.tile([0.0, 2000, 6000], 2), np.repeat([90.0, 50], 3)
    table = b, np.outer(b > 0, [1.0, 0, 0])
    m = spinprint.VoxelModel(ClosedForm(gradients=table, echo_time_ms=echo_ms, t2_ms=70))
    shells = spinprint.design(m, target="radius_um")
    assert shells.query("b_s_mm2 > 0").groupby("echo_time_ms")["count"].sum()[90] == 0
    with pytest.raises(spinprint.InputError, match="a T2 of their own"):
        spinprint.design(m, t2_ms=70)


def test_a_scanners_scattered_b_values_are_one_shell(d):
    b = np.r_[5, 10, 990 + 5 * (np.arange(12) % 5), 2985 + 5 * (np.arange(12) % 5)]
    bvec = np.random.default_rng(0).normal(size=(26, 3))
    shells = spinprint.design(cells(d, "scan", bval=b, bvec=bvec))
    np.testing.assert_allclose(shells["b_s_mm2"], [5, 1000, 2995], atol=5)


@pytest.mark.parametrize(("model", "total"), [("dispersed", 15), ("odf", 28), ("powder", 6)])
def test_directions_suffice(d, model, total):
    m = spinprint.VoxelModel(d, TIMINGS, substrate="axons", model=model, pools="cells", csf=True)
    shells = spinprint.design(m, 34, 50, ["diffusivity_um2_ms", "cells_radius_um"])
    weighted = shells.query("count > 0 and b_s_mm2 > 0")["count"]
    assert weighted.min() >= 6
    assert total <= weighted.sum() < shells["count"].sum() == 34


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"target": "diffusivity_um2_ms"}, "diffusivity_um2_ms does not vary"),
        ({"target": "radius"}, "did you mean 'radius_um'"),
        ({"measurements": 1}, "1 are too few"),
        ({"measurements": 10**6}, "past the limit"),
        ({"minutes": 3}, "needs the time of a volume"),
        ({"minutes": 3, "measurements": 9}, "give one of them"),
        ({"max_gradient_mt_m": 0.08}, "looks like T/m"),
        ({"max_gradient_mt_m": 10}, "no weighted candidate stays within 10"),
        ({"snr": 0.01, "target": "radius_um"}, "tells anything about radius_um"),
    ],
)
def test_an_impossible_request_is_refused(d, asked, cause):
    with pytest.raises(spinprint.InputError, match=cause):
        spinprint.design(cells(d), **asked)


def test_the_command_writes_a_protocol(run):
    said = run(
        "design --protocol short long --substrate axons --csf --target diffusivity_um2_ms odi "
        "--measurements 50 --present scan --count 100 --out out"
    )
    assert "the present protocol" in said
    b, bvec = np.loadtxt("out/design.bval"), np.loadtxt("out/design.bvec").T
    scheme = read_protocol({"scheme": "out/design.scheme"})
    np.testing.assert_allclose(1000 * scheme.b_ms_um2, b, rtol=1e-5)
    np.testing.assert_allclose(scheme.direction, bvec, atol=1e-6)
    gaps = np.diff([*np.flatnonzero(b == 0), 50])
    assert b[0] == 0
    assert np.ptp(gaps) <= 1
    for _, shell in pandas.read_csv("out/design.csv").query("b_s_mm2 > 0").groupby("shell"):
        axes = bvec[shell["volume"]]
        np.testing.assert_allclose(axes.T @ axes / len(axes), np.eye(3) / 3, atol=0.06)
    assert np.abs(np.triu(bvec @ bvec.T, 1)).max() < np.cos(np.radians(3))


def test_other_waveforms_are_written_as_they_were_judged(d, run):
    run("design --protocol cosine planar --substrate axons --count 20 --snr 100 --out out")
    volumes = pandas.read_csv("out/design.csv")
    assert set(volumes.query("b_s_mm2 > 0")["protocol"]) == {"cosine", "planar"}
    scheme = read_protocol({"scheme": "out/design.scheme"})
    equation = spinprint.VoxelModel(d, ["cosine", "planar"], substrate="axons")._equation
    judged = turned(equation, volumes["shell"].to_numpy(), volumes[[*"xyz"]].to_numpy())
    tissue = {"radius_um": 4, "diffusivity_um2_ms": 2}
    np.testing.assert_allclose(1000 * scheme.b_ms_um2, volumes["b_s_mm2"], rtol=1e-5)
    exact = spinprint.simulate({"kind": "cylinder"} | tissue, {"scheme": "out/design.scheme"})
    found = spinprint.VoxelModel._of(judged).signal(tissue | {"odi": 0})
    np.testing.assert_allclose(found.ravel(), exact.signal.values.ravel(), atol=1e-3)
