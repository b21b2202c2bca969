"""What was asked is what was built, by measures of spheres.csv that share nothing with the code."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import skfem
from scipy import stats
from scipy.integrate import quad
from scipy.spatial import KDTree
from skfem.helpers import dot, grad

from spinprint import InputError
from spinprint.substrates.bundles import search
from spinprint.substrates.kinds import substrate_of

BASE = {"kind": "bundle", "shape": 4, "mean_radius_um": 0.8, "diffusivity_um2_ms": 2}
CASES = {
    "dense": {"fraction": 0.7, "odi": 0.04, "box_um": 18},
    "dispersed": {"fraction": 0.6, "odi": 0.15, "box_um": 18},
    "parallel": {"fraction": 0.8, "odi": 0, "box_um": 14},
    "beaded": {"fraction": 0.5, "odi": 0.08, "box_um": 18, "beading": 0.4, "g_ratio": 0.7},
    "crossing": {"fraction": 0.4, "odi": 0.03, "box_um": 22, "crossing_deg": 60},
}


class Listed:
    """A bundle as a user reads it from its folder."""

    def __init__(self, spec, seed=0):
        self.spec, self.box = spec, spec["box_um"]
        substrate = substrate_of(BASE | spec)
        with TemporaryDirectory() as folder:
            self.built = substrate.build(seed, Path(folder))
            self.facts = substrate.morphometry(substrate.load(Path(folder)))
            self.header, *rows = Path(folder, "spheres.csv").read_text().splitlines()
        table = np.loadtxt(rows, delimiter=",")
        self.centres, self.radii, self.cells = table[:, :3], table[:, 3], table[:, 4].astype(int)
        self.fibres = np.split(np.arange(len(rows)), np.flatnonzero(np.diff(self.cells)) + 1)
        self.next = np.concatenate([np.roll(fibre, -1) for fibre in self.fibres])
        self.links = self.between(self.centres, self.centres[self.next])
        self.lengths = np.linalg.norm(self.links, axis=1)
        self.units = self.links / self.lengths[:, None]
        self.volumes = self.lengths * self.radii**2

    def between(self, a, b):
        return (b - a + self.box / 2) % self.box - self.box / 2


@cache
def listed(name):
    return Listed(CASES[name])


def watson_cos2(odi):
    if not odi:
        return 1.0
    kappa = 1 / np.tan(np.pi / 2 * odi)
    moments = [quad(lambda c, n=n: c**n * np.exp(kappa * (c * c - 1)), 0, 1)[0] for n in (0, 2)]
    return moments[1] / moments[0]


def assert_sound(bundle):
    """Endless, smooth and apart."""
    assert bundle.header == "x_um,y_um,z_um,radius_um,cell"
    assert bundle.centres.min() >= 0 and bundle.centres.max() < bundle.box
    assert len(bundle.fibres) == len(set(bundle.cells)) == bundle.facts["fibres"]
    # The last sphere of each fibre is linked to its first like any other, one or more boxes on.
    assert np.all(bundle.lengths < 0.61 * np.maximum(bundle.radii, bundle.radii[bundle.next]))
    for fibre in bundle.fibres:
        assert np.abs(bundle.links[fibre].sum(axis=0)).max() > 0.99 * bundle.box
    turns = np.arccos(np.sum(bundle.units * bundle.units[bundle.next], axis=1).clip(max=1))
    assert np.degrees(turns.max()) < 18

    tree = KDTree(bundle.centres, boxsize=bundle.box)
    near = tree.query_ball_point(bundle.centres, 2 * bundle.radii)  # each pair, from its larger
    i, j = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
    distances = np.linalg.norm(bundle.between(bundle.centres[i], bundle.centres[j]), axis=1)
    touching = distances < bundle.radii[i] + bundle.radii[j]
    i, j = i[touching], j[touching]
    assert np.array_equal(bundle.cells[i], bundle.cells[j])
    # Nor does a fibre touch itself, where it comes round again.
    apart, sizes = np.abs(i - j), np.bincount(bundle.cells)[bundle.cells[i]]
    assert np.minimum(apart, sizes - apart).max() < 10


def share_inside(centres, radii, box):
    points = stats.qmc.Halton(3, seed=0).random(60_000) * box
    found = KDTree(points, boxsize=box).query_ball_point(centres % box, radii)
    return len(set(np.concatenate(found))) / len(points)


@pytest.mark.parametrize("name", CASES)
def test_fibres_are_endless_smooth_and_apart(name):
    assert_sound(listed(name))


@pytest.mark.parametrize("name", CASES)
def test_the_fraction(name):
    bundle = listed(name)
    found = share_inside(bundle.centres, bundle.radii, bundle.box)
    assert found == pytest.approx(bundle.spec["fraction"], abs=0.006)
    assert bundle.facts["measured_fraction"] == pytest.approx(found, abs=0.006)


@pytest.mark.parametrize("name", ["dense", "dispersed", "parallel", "beaded"])
def test_the_dispersion_and_the_tortuosity(name):
    bundle = listed(name)
    tensor = np.einsum("s,si,sj->ij", bundle.volumes, bundle.units, bundle.units)
    tensor /= bundle.volumes.sum()
    cos2 = watson_cos2(bundle.spec["odi"])
    assert tensor[2, 2] == pytest.approx(cos2, abs=0.012)
    assert np.abs(tensor - np.diag([(1 - cos2) / 2] * 2 + [cos2])).max() < 0.03
    assert watson_cos2(bundle.facts["measured_odi"]) == pytest.approx(tensor[2, 2], abs=0.002)
    ratios = [
        bundle.lengths[fibre].sum() / np.linalg.norm(bundle.links[fibre].sum(axis=0))
        for fibre in bundle.fibres
    ]
    mean = np.average(ratios, weights=np.bincount(bundle.cells, bundle.volumes))
    assert bundle.facts["tortuosity"] == pytest.approx(mean, abs=0.001)
    # Most of the dispersion lies between fibres, not in waves along them.
    assert bundle.facts["end_to_end_odi"] >= 0.4 * bundle.spec["odi"]


@pytest.mark.parametrize("name", ["dense", "parallel", "crossing"])
def test_radii_follow_the_gamma_distribution(name):
    bundle = listed(name)
    radii = [bundle.radii[fibre[0]] for fibre in bundle.fibres]
    assert stats.kstest(radii, stats.gamma(4, scale=0.2).cdf).statistic < 0.06
    assert np.average(bundle.radii, weights=bundle.lengths) == pytest.approx(0.8, rel=0.04)
    assert bundle.facts["radius_cv"] == 0


def test_beads_and_sheaths():
    bundle = listed("beaded")
    for fibre in bundle.fibres:
        radii = bundle.radii[fibre]
        assert radii.max() / radii.min() == pytest.approx(1.4 / 0.6, rel=0.05)
    assert bundle.facts["radius_cv"] == pytest.approx(0.4 / 2**0.5, abs=0.01)
    axons = bundle.built.axons
    inside = share_inside(axons.centres, axons.radii, bundle.box)
    assert bundle.facts["fraction"] == pytest.approx(inside, abs=0.005)
    assert inside == pytest.approx(0.5 * 0.7**2, abs=0.012)
    assert np.all(axons.lengths < 0.61 * np.maximum(axons.radii, axons.radii[axons.loops.next]))


def test_two_populations_cross_at_their_angle():
    bundle = listed("crossing")
    axes = np.array([[0, 0, 1], [3**0.5 / 2, 0, 0.5]])
    cos2 = (bundle.units @ axes.T) ** 2
    nearer = np.array([cos2[fibre].mean(axis=0).argmax() for fibre in bundle.fibres])[bundle.cells]
    assert np.average(nearer, weights=bundle.volumes) == pytest.approx(0.5, abs=0.03)
    own = np.average(cos2[np.arange(len(cos2)), nearer], weights=bundle.volumes)
    assert own == pytest.approx(watson_cos2(0.03), abs=0.01)
    assert bundle.facts["measured_crossing_deg"] == pytest.approx(60, abs=3)


@pytest.mark.parametrize("seed", range(5))
def test_any_small_request_is_met(seed):
    rng = np.random.default_rng(seed)
    spec = {"shape": rng.choice([3, 8, 100]), "fraction": rng.uniform(0.3, 0.55), "box_um": 15}
    spec |= {"odi": rng.choice([0.005, 0.05, 0.3, 1]), "beading": rng.choice([0, 0.3])}
    bundle = Listed(spec, seed)
    assert_sound(bundle)
    cos2 = np.average(bundle.units[:, 2] ** 2, weights=bundle.volumes)
    assert cos2 == pytest.approx(watson_cos2(spec["odi"]), abs=0.03)
    assert bundle.facts["measured_fraction"] == pytest.approx(spec["fraction"], abs=0.003)


def test_a_box_larger_than_its_trial(monkeypatch):
    monkeypatch.setattr(search, "TRIAL_BOX", 16.0)
    monkeypatch.setattr(search, "TRIAL_PASSES", 30)
    spec = {"fraction": 0.5, "odi": 0.06, "box_um": 20}
    assert search.trial_of(substrate_of(BASE | spec)._request).box < 20
    bundle = Listed(spec)
    assert_sound(bundle)
    assert bundle.facts["measured_odi"] == pytest.approx(0.06, rel=0.1)


def slowing(spacing):
    """1 − D/D₀ along a straight chain of unit spheres, from Laplace's equation in half a link."""
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 81), np.linspace(0, spacing / 2, 21))
    across, z = mesh.p
    basis = skfem.Basis(
        skfem.MeshQuad([across * np.sqrt(1 - z**2), z], mesh.t), skfem.ElementQuad1()
    )
    matrix = skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) * w.x[0]).assemble(basis)
    ends = np.flatnonzero((z == 0) | (z == z.max()))
    u = skfem.solve(*skfem.condense(matrix, x=z.copy(), D=ends))
    return 1 - (u @ matrix @ u) / (z @ matrix @ z)


def test_the_ripple_slows_diffusion_by_under_one_per_cent():
    widest = max(
        (listed(name).lengths / listed(name).radii).max() for name in ("dense", "dispersed")
    )
    assert 0.001 < slowing(widest) < 0.007
    assert slowing(1.0) > 0.01


def test_the_seed_and_the_repeat_alone_decide_the_bundle():
    spec = {"fraction": 0.4, "odi": 0.1, "box_um": 12}
    first = Listed(spec).centres
    assert np.array_equal(first, Listed(spec | {"diffusivity_um2_ms": 1, "g_ratio": 0.6}).centres)
    assert not np.array_equal(first, Listed(spec, seed=1).centres)
    assert not np.array_equal(first, Listed(spec | {"repeat": 1}).centres)


def test_a_fraction_past_reach_names_one_that_builds():
    spec = {"shape": 20, "fraction": 0.9, "odi": 0.3, "box_um": 9}
    with pytest.raises(
        InputError, match=r"fraction 0.9 cannot be reached.* was (0\.\d\d)"
    ) as error:
        Listed(spec)
    reached = float(str(error.value).split(" was ")[1][:4])
    assert 0.5 < reached < 0.75
    assert_sound(Listed(spec | {"fraction": reached}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"box_um": 3}, "box_um .* fewer than 5 fibres"),
        ({"box_um": 500}, "box_um .* the limit is 5,000,000"),
        ({"shape": 1, "box_um": 12}, "box_um .* too small for the thickest fibre"),
        (
            {"beading": 0.5, "beading_wavelength_um": 2},
            "beading_wavelength_um must be at least 4.19",
        ),
        ({"beading_wavelength_um": 9}, "needs beading"),
        ({"odi": 16}, "odi"),
        ({"g_ratio": 0.7, "permeability_um_ms": 0.01}, "a sheath holds no water"),
    ],
)
def test_refusals_come_before_any_packing(change, message):
    with pytest.raises(InputError, match=message):
        substrate_of(BASE | CASES["dense"] | change).check()
