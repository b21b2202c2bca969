"""A prior.json that a user wrote or damaged."""

import json

import numpy as np
import pytest
import xarray as xr
from fitting.closed_form import ClosedForm, Z

import spinprint
from spinprint import InputError

D = ClosedForm([1, 2, 3, 4], [0.4, 0.6])
TABLE = {"substrate": "axons", "edges": {"radius_um": [1, 2, 4]}, "mass": [0.999, 0.001]}


def prior(**changes):
    return json.dumps({"tissue": [TABLE | changes]}, indent=1)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    m, path = spinprint.VoxelModel(D, model="powder"), tmp_path_factory.mktemp("p") / "mine.json"

    def fit(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return m.fit(D.turned(Z)[5], sigma=0.1, prior=path)

    return fit


def test_a_prior_is_the_same_however_it_is_saved(fit):
    wanted = fit(prior())
    assert wanted.radius_um_mean.item() == pytest.approx(1.5, abs=0.05)
    xr.testing.assert_allclose(fit(prior().replace("\n", "\r\n"), "utf-8-sig"), wanted)
    xr.testing.assert_allclose(fit(prior(), "utf-16"), wanted)
    xr.testing.assert_allclose(fit(prior(mass=[999, 1])), wanted)
    wider = prior(edges={"radius_um": [0, 2, 4, 9]}, mass=[1998, 1, 5000])
    xr.testing.assert_allclose(fit(wider), wanted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "(not the prior.json|empty)"),
        (prior()[:-20], "not the prior.json"),
        ("[1, 2]", "not the prior.json"),
        ("[" * 100_000, "not the prior.json"),
        ("{}", "lacks 'tissue'"),
        ('{"format": 2}', "upgrade spinprint"),
        ('{"tissue": []}', "is for 0 grid"),
        ('{"tissue": [], "voxels": Infinity}', "not the prior.json"),
        ('{"tissue": [], "pools": {"soma": []}}', "pool 'soma'"),
        (prior(substrate="cells"), "of cells, but the fit has 1 of axons"),
        (prior(edges={"radius_um": [1, 4, 2]}), "rising"),
        (prior(edges={"radius_um": [1, 2, 3]}), "covers radius_um from 1 to 3"),
        (prior(edges={"radius": [1, 2, 4]}), "radius does not vary"),
        (prior(mass=[1]), "an axis for each list of edges"),
        (prior(mass=[1, -1]), "negative"),
        (prior(mass=[1, np.nan]), "negative"),
        (prior(mass=[1, None]), "negative"),
        (prior(mass=[1e308, 1e308]), "negative"),
        (prior(mass=[10**400, 1]), "not the prior.json"),
        (prior(mass=[0, 0]), "no mass"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_malformed_prior_is_refused_by_name(fit, text, message):
    with pytest.raises(InputError, match=f"mine.json.*{message}"):
        fit(text)


def test_a_missing_prior_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.json"):
        spinprint.fit(D, D.turned(Z), prior=tmp_path / "absent.json")
