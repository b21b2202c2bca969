"""`spinprint.build`, and the `fit_defaults` that it stores."""

import json
from pathlib import Path

import numpy as np
import pytest
from model.tissues import SOMA, TIMING
from workflow.building import bits, saved

import spinprint
from spinprint import InputError

SCAN = {"shells_s_mm2": [0, 1000, 2000, 3000], "directions": 12} | TIMING
AXONS = {"kind": "cylinder", "radius_um": [2, 3, 4], "diffusivity_um2_ms": 2}
DEFAULTS = {"model": "powder", "pools": ["soma"], "csf": True, "noise": "rician"}
CONFIG = {"protocols": {"scan": SCAN}, "substrates": {"axons": AXONS, "soma": SOMA}}
CONFIG |= {"output": "my results", "fit_defaults": DEFAULTS}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """From a mapping with the types that a notebook holds."""
    folder = tmp_path_factory.mktemp("notebook")
    substrates = {"axons": AXONS | {"radius_um": np.arange(2, 5)}}
    substrates["soma"] = SOMA | {"radius_um": range(4, 9)}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        config = CONFIG | {"substrates": substrates, "output": Path("my results")}
        return folder, spinprint.build(config, cores=1)


def test_a_mapping_and_a_file_build_the_same(built, monkeypatch):
    folder, d = built
    wanted = spinprint.simulate(AXONS, SCAN).signal
    np.testing.assert_allclose(d["scan"].signal[:3], wanted, atol=1e-4)
    monkeypatch.chdir(folder)
    before = bits("my results")
    again = spinprint.build(Path(saved(CONFIG)))
    assert again.attrs["build"] == d.attrs["build"] and bits(again.path) == before


def test_options_come_from_the_dictionary_unless_they_are_given(built):
    d = built[1]
    m = spinprint.VoxelModel(d)
    assert list(m.parameters.index) == ["radius_um", "csf_weight", "soma_weight", "soma_radius_um"]
    signals = m.signal({"radius_um": 3, "csf_weight": 0.2})

    def used(result):
        return {name: json.loads(result.attrs["options"])[name] for name in DEFAULTS}

    assert used(m.fit(signals)) == used(spinprint.fit(d, signals)) == DEFAULTS
    assert used(m.fit(signals, noise="gaussian")) == DEFAULTS | {"noise": "gaussian"}
    own = {"model": "dispersed", "pools": [], "csf": False, "noise": "gaussian"}
    assert used(spinprint.fit(d, signals, **own)) == own
    assert used(spinprint.fit(d, signals, substrate="soma"))["pools"] == []


@pytest.mark.parametrize(
    ("config", "cores", "message"),
    [
        (CONFIG | {"substrate": {}}, 1, "substrate"),
        ({"substrates": {"axons": AXONS}}, 1, "protocols is missing"),
        (CONFIG | {"fit_defaults": {"model": "noddi"}}, 1, "fit_defaults.model"),
        (
            CONFIG | {"substrates": {"soma": SOMA, "axons": AXONS | {"radius_um": -1}}},
            1,
            "radius_um",
        ),
        (CONFIG | {"substrates": {"axons": AXONS | {"radius_um": {1, 2}}}}, 1, "cannot stand in"),
        (CONFIG | {"substrates": {("a", "b"): AXONS}}, 1, "config: keys must be"),
        ("absent.yaml", 1, "absent.yaml"),
        (3, 1, "a path or a mapping"),
        (CONFIG, 0, "cores"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(config, cores, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        spinprint.build(config, cores)
    assert not Path("my results").exists()


def test_a_simulation_is_no_dictionary():
    simulated = spinprint.simulate(AXONS, SCAN)
    with pytest.raises(InputError, match=r"result of simulate.*spinprint\.build"):
        spinprint.fit(simulated, simulated.signal)
    with pytest.raises(InputError, match=r"spinprint\.build"):
        spinprint.VoxelModel(simulated)
    with pytest.raises(InputError, match=r"spinprint\.open_dictionary"):
        spinprint.fit("results", simulated.signal)
