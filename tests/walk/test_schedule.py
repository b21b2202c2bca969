"""The taps give ∫ q dX for any path, wherever the steps fall."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spinprint.protocols import Profile
from spinprint.solvers.walk.schedule import Clock, Schedule, Taps, profile_taps


@settings(derandomize=True, deadline=None, max_examples=60)
@given(seed=st.integers(0, 10**6), steps=st.integers(1, 5000), even=st.booleans())
def test_taps_equal_the_integral(seed, steps, even):
    rng = np.random.default_rng(seed)
    spans = rng.choice([0, 1, 1], 6) * rng.uniform(0.1, 1, 6) + [0, 0, 0.5, 0, 0, 0]
    profile = Profile(np.cumsum([0, *spans]), np.array([0, *rng.normal(size=5), 0]))
    taps, end = profile_taps(profile, 1.0, 0), profile.duration_ms
    clock = (
        Clock.even(end, steps)
        if even
        else Clock.fitted(taps, np.array([end]), np.array([end / steps]))
    )
    schedule = Schedule.build(clock, 2, taps, Taps.join([]), {})
    segments = schedule.segments
    dt = np.repeat(segments["duration"].astype(float), segments["steps"])
    assert len(dt) == steps if even else dt.max() <= end / steps * 1.000001
    assert dt.sum() == pytest.approx(end, rel=1e-6)

    t, x = np.cumsum([0, *dt]), np.cumsum([0, *(np.sqrt(dt) * rng.normal(size=len(dt)))])
    y = np.cumsum([0, *(dt * (x[1:] + x[:-1]) / 2)])
    moment = 0.0
    for step, segment in zip(np.cumsum(segments["steps"]), segments, strict=True):
        own = schedule.taps[segment["first_tap"] : segment["first_loss"]]
        moment += own["a"].sum() * x[step] + own["b"].sum() * y[step]
    fine = np.union1d(t.clip(max=end), profile.times_ms)
    expected = -np.mean(profile.sides(fine), axis=0) @ np.diff(np.interp(fine, t, x))
    assert moment == pytest.approx(expected, abs=2e-4)


def test_a_shared_walk_starts_fine_and_ends_coarse():
    clock = Clock.fitted(Taps.join([]), np.array([1.0, 100.0]), np.array([0.01, 0.5]))
    assert clock.edges.tolist() == [0, 1, 100]
    assert clock.counts.tolist() == [100, 198]
