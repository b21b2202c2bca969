"""A table of signals in, a table of results out."""

import numpy as np
import pandas as pd
import pytest
from fitting.closed_form import ClosedForm

from spinprint.commands.fit_table import fit_table
from spinprint.inputs.errors import InputError
from spinprint.scans.samples import read_samples

B = np.array([0.0, 1000, 3000])
SIGNALS = [[1, 0.5, 0.25], [2, 1.5, 0.125]]


def read(text, folder, encoding="utf-8"):
    (folder / "signals.csv").write_text(text, encoding)
    return read_samples(folder / "signals.csv", B)


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1,0.5,0.25\n2,1.5,0.125\n", {}),
        ("0,1,2\n1,0.5,0.25\n2,1.5,0.125\n", {}),
        ("0 1000 3000\n1 0.5 0.25\n2 1.5 0.125\n", {}),
        ("a,1,0.5,0.25\nb,2,1.5,0.125\n", {"name": ["a", "b"]}),
        ("Run 4\n\nname;0;1000;3000\r\n007;1;0,5;0,25\r\n8;2;1,5;0,125", {"name": ["007", "8"]}),
        (",s0,s1,s2\n0,1,0.5,0.25\n1,2,1.5,0.125\n", {"name": ["0", "1"]}),
        ('"a"\t"b"\t"c"\n"x"\t1\t0.5\t0.25\n"y"\t2\t1.5\t0.125\n', {"name": ["x", "y"]}),
        ("age,m2,m0,m1\n30,0.25,1,0.5\n41,0.125,2,1.5\n", {"age": ["30", "41"]}),
        ('b0,low,high,cell\n1,0.5,0.25,"a, b"\n2,1.5,0.125,c\n', {"cell": ["a, b", "c"]}),
    ],
)
def test_tables_as_people_save_them(text, labels, tmp_path):
    samples = read(text, tmp_path, "utf-16")
    assert (samples.signals.tolist(), samples.labels) == (SIGNALS, labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("a,b,c\n", "no rows"),
        ("name,a,b\n1,0.5,0.25\n", "has 2 columns of signals, but there are 3"),
        ("7,1,0.5,0.25\n9,2,1.5,0.125\n", "has 4 columns of signals"),
        ("1,2\n0.5,1.5\n0.25,0.125\n9,9\n", "has 2 columns of signals"),
        ("1,0.5,0.25\n2,1.5\n1,1,1\n", "line 2: has 2 cells"),
        ("1,0.5,0.25\n2,1.5,O.125\n1,1,1\n", "line 2: 'O.125' is not a number"),
        ("1,500;1,250;1,125\n", "could mark decimals"),
    ],
)
def test_an_unclear_table_is_refused(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(text, tmp_path)


def test_each_row_gets_its_results_and_its_name_stays_text(tmp_path, caplog):
    d = ClosedForm(symmetry="isotropic")
    table = pd.DataFrame(d.turned(np.array([0, 0, 1.0]))[[5, 22, 0]], ["007", "=1+1", "gap"])
    table.iloc[2, 7] = np.nan
    table.to_csv(signals := tmp_path / "signals.csv", index_label="name")
    results = pd.read_csv(fit_table(d, signals, tmp_path / "out"), dtype={"name": str})
    assert results["name"].tolist() == ["007", "'=1+1", "gap"]
    np.testing.assert_array_equal(results["radius_um_0"], [1, 5, np.nan])
    np.testing.assert_array_equal(results["entry_0"], [5, 22, -1])
    assert "line 4: a signal is missing" in caplog.text
    whole = pd.read_csv(fit_table(d, signals, tmp_path / "r.csv", exclude=7))
    assert whole["entry_0"].tolist() == [5, 22, 0]
    with pytest.raises(InputError, match="would overwrite"):
        fit_table(d, signals, signals)
    with pytest.raises(InputError, match="mask is for images"):
        fit_table(d, signals, tmp_path, mask="mask.nii")
