import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from spinprint.inputs.errors import InputError
from spinprint.substrates.packing import Pack, neighbours, random_pack

SHAPE, SCALE_UM = 16.275, 0.0286


def all_gaps(pack, images=1):
    """Every pair in every image, by brute force; each gap comes twice."""
    x, r = pack.centres_um, pack.radii_um
    gaps = []
    for shift in itertools.product(range(-images, images + 1), repeat=x.shape[1]):
        distance = np.linalg.norm(x[:, None] - x + np.array(shift) * pack.box_um, axis=2)
        gap = distance - r[:, None] - r
        gaps.append(gap.ravel() if any(shift) else gap[~np.eye(len(r), dtype=bool)])
    return np.concatenate(gaps)


@pytest.mark.parametrize(("dim", "fraction"), [(2, 0.1), (2, 0.8), (3, 0.6)])
@pytest.mark.parametrize(("shape", "count"), [(SHAPE, 10), (SHAPE, 200), (1.5, 200), (1e4, 200)])
def test_drawn_radii_are_packed_to_the_fraction(dim, fraction, shape, count):
    pack = random_pack(shape, SCALE_UM, fraction, count, dim, np.random.default_rng(1))
    drawn = np.random.default_rng(1).gamma(shape, SCALE_UM, count)
    assert np.array_equal(np.sort(pack.radii_um), np.sort(drawn))
    assert pack.fraction == pytest.approx(fraction, rel=1e-12)
    assert pack.centres_um.min() >= 0 and pack.centres_um.max() < pack.box_um
    assert all_gaps(pack).min() > 1e-4 * drawn.min()


def test_a_large_pack_has_open_gaps_and_is_stored_by_place():
    pack = random_pack(SHAPE, SCALE_UM, 0.8, 20_000, 2, np.random.default_rng(0))
    x, r = pack.centres_um, pack.radii_um
    distance, other = KDTree(x, boxsize=pack.box_um).query(x, range(2, 14))
    assert (distance / (r[:, None] + r[other])).min() > 1.01
    assert np.median(np.linalg.norm(np.diff(x, axis=0), axis=1)) < 4 * r.mean()


def test_scale_only_scales():
    small, large = (random_pack(4, s, 0.75, 300, 2, np.random.default_rng(2)) for s in (0.1, 0.37))
    np.testing.assert_allclose(large.centres_um, 3.7 * small.centres_um, rtol=1e-14)
    np.testing.assert_allclose(large.radii_um, 3.7 * small.radii_um, rtol=1e-14)


@pytest.mark.parametrize(
    ("fraction", "count", "message"),
    [
        (0.93, 1_000_000, r"reached .* was 0\.8\d"),
        (0.5, 1_000_001, "1,000,000"),
        (1, 10, "between"),
    ],
)
def test_impossible_packs_are_refused(fraction, count, message):
    with pytest.raises(InputError, match=message):
        random_pack(SHAPE, SCALE_UM, fraction, count, 2, np.random.default_rng(0))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 999), st.integers(1, 30), st.sampled_from([2, 3]), st.floats(-0.1, 1.2))
def test_neighbours_match_brute_force(seed, count, dim, within):
    rng = np.random.default_rng(seed)
    pack = Pack(rng.random((count, dim)), rng.choice([0.01, 0.1, 0.3], count), 1.0)
    i, j, gap = neighbours(pack, within)
    expected = all_gaps(pack, images=2)
    np.testing.assert_allclose(np.sort(gap), np.sort(expected[expected < within])[::2], atol=1e-12)
    assert (i <= j).all()
