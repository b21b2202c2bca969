"""Entries without an axis, and dictionaries or protocols that have no tables for them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from fitting.closed_form import ClosedForm, Z, table
from scipy.spatial.transform import Rotation
from workflow.building import build

import spinprint
from spinprint import InputError, fit, predict

TIMING = {"small_delta_ms": 10, "big_delta_ms": 25}
BOXES = {"kind": "box", "size_um": [3, 5, 14], "diffusivity_um2_ms": [0.5, 1, 1.5, 2]}


def test_cells_without_an_axis_fit_in_any_orientation(tmp_path):
    protocols = {"p": {"shells_s_mm2": [0, 5000], "directions": 3} | TIMING}
    build({"output": str(tmp_path / "out"), "protocols": protocols, "substrates": {"cells": BOXES}})
    d = spinprint.open_dictionary(tmp_path / "out")
    b, direction = table((1000, 2500, 4500), 40)
    np.savetxt(tmp_path / "bval", b[None])
    np.savetxt(tmp_path / "bvec", Rotation.from_rotvec([1, 0.5, 0.2]).apply(direction).T)
    rotated = {"bval": str(tmp_path / "bval"), "bvec": str(tmp_path / "bvec")} | TIMING
    truth = spinprint.simulate(BOXES | {"diffusivity_um2_ms": 1.2}, rotated)
    signal = truth["signal"].values

    result = fit(d, signal, model="powder", bval=b, bvec=direction, sigma=0.002)
    assert result.diffusivity_um2_ms.item() == pytest.approx(1.2, abs=0.03)
    predicted = predict(d, result, bval=b, bvec=direction)[0]
    np.testing.assert_allclose(predicted, truth["powder"].values.ravel(), atol=0.004)
    with pytest.raises(InputError, match=r"'cells' has no axis.*use model powder"):
        fit(d, signal, model="dispersed", bval=b, bvec=direction)


class FirstFormat(ClosedForm):
    """It stored neither tables nor a powder average for entries without an axis."""

    def turning(self, name):
        tables = super().turning(name)
        return tables.assign(amplitude=tables["amplitude"] * np.nan)


def test_stored_signals_are_averaged_where_there_are_no_tables(caplog):
    d = FirstFormat(radii=[4], symmetry="none", gradients=table(count=40))
    signal = d.turned(np.array([0.6, 0.8, 0]))[2]
    result = fit(
        d, signal, model="powder", bval=d.b + 5, bvec=d.direction + (d.b == 0)[:, None] * Z
    )
    assert result.fraction.item() == pytest.approx(0.6, abs=0.01)
    assert "too few to average" not in caplog.text
    with pytest.raises(InputError, match="stored only at the b-values"):
        fit(d, signal, model="powder", bval=d.b * 0.9, bvec=d.direction)

    few = FirstFormat(radii=[4], symmetry="none", gradients=table(count=3))
    fit(few, few.turned(Z)[2], model="powder")
    assert "too few to average" in caplog.text and "give sigma" in caplog.text


@pytest.mark.parametrize("model", ["dispersed", "odf", "powder"])
def test_format_1_serves_every_model(tmp_path, model):
    shutil.unpack_archive(Path(__file__).parents[1] / "dictionary" / "format-1.zip", tmp_path)
    d = spinprint.open_dictionary(tmp_path)
    b, direction = table((500, 1000), 20)
    own, pool = {"bval": b, "bvec": direction}, d.index.substrate.iloc[-1]
    result = fit(d, np.exp(-2e-3 * b), model=model, pools=pool, sigma=1e-3, **own)
    assert result[f"{pool}_weight"].item() > 0.9
    np.testing.assert_allclose(predict(d, result, **own)[0], np.exp(-2e-3 * b), atol=0.003)
