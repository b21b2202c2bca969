import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spinprint.inputs import text
from spinprint.inputs.errors import InputError
from spinprint.inputs.text import read_table, read_text
from spinprint.inputs.yaml import read_yaml

ROWS = [[0.5, -1.25, 3.0], [1e-3, 1000.0, -6.0]]


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "it's {a} tablé.txt"

    def write(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(save, encoding, end):
    assert read_text(save(f"rayon é µm{end}1 2{end}".encode(encoding))) == "rayon é µm\n1 2\n"


@pytest.mark.parametrize(
    "content",
    [
        "0.5\t-1.25\t3\t\n1e-3\t1000\t-6\t",
        "0.5, -1.25, 3,\n1E-03, +1000, -6,\n,,,\n",
        "0,5;-1,25;3\n;;\n1,0E-03;1 000;-6",
        "0,5\t−1,25\t3\n0,001\t1\u202f000\t–6",
        "0.5\xa0-1.25\xa03\n.001\u20091000 -6.",
        '"0,5","-1,25",3\n"0,001",1000,-6',
        '"0.5","-1.25","3"\n"","",""\n"0.001","1000","-6"',
        '"0.5 -1.25 3"\n"0.001 1000 -6"',
        "# 1 2 3\n0.5 -1.25 3 # a, b; c\n\n% 4\n0.001 1000 -6 // d",
        "Scan of 3 May 2024; site 2\n\nx,y,z\n0.5,-1.25,3\n0.001,1000,-6\n\x1a",
        "sep=;\n0.5;-1.25;3\n0.001;1000;-6",
        ",x,y,z\n0,0.5,-1.25,3\n1,0.001,1000,-6",
        "[0.5 -1.25 3;\n 0.001 1000 -6];",
        "Title\ngx;0,5;0,001\ngy;-1,25;1000\ngz;3;-6",
        "# 半径\n0.5 -1.25 3\n0.001 1000 -6".encode("gbk"),
    ],
)
def test_forms_of_one_table(save, content):
    assert read_table(save(content)).matrix().tolist() == ROWS


def test_header_lines_and_ragged_rows(save):
    table = read_table(save("# note\nVERSION: 1\n\n2\n1 nan\n# note\n3 4\n"))
    assert (table.header, table.lines) == (["VERSION: 1"], [4, 5, 7])
    assert np.isnan(table.rows[1][1])
    with pytest.raises(InputError, match="line 4: has 1 numbers, but line 5 has 2"):
        table.matrix()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x y z\n", "no rows of numbers"),
        ("1 2 3\n4 five 6", "line 2: 'five' is not a number"),
        ("1 2 O.3\n4 5 6", "line 1: 'O.3' is not a number"),
        ("1 2 3 is the first row\n4 5 6", "line 1: 'is' is not a number"),
        ("0 1000 1OOO 2000", "'1OOO' is not a number"),
        ("1,2,3\n#N/A,5,6", "line 2: '#N/A'"),
        ("1 2\n50% 3", "'50%'"),
        ("1,2,3\n4,,6", "line 2: a cell is empty"),
        ("1 2\n3 1e999", "line 2: a number is infinite"),
        ("0 1,000 2,000", "'1,000' could mark decimals, thousands"),
        ("0.5;2\n1,5;3", "line 2: the comma in '1,5'"),
        ("1 2; 3 4", "both blanks and semicolons"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "binary"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"\xff\xfe1\x002", "damaged"),
    ],
)
def test_refusals_name_the_file_and_cause(save, content, message):
    path = save(content)
    with pytest.raises(InputError, match=message) as error:
        read_table(path)
    assert str(path) in str(error.value)


def test_missing_and_oversize_files(save, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="3 rows are past the limit of 2"):
        read_table(save("b\n1\n2\n3"), max_rows=2)
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 4)
    with pytest.raises(InputError, match="past the limit"):
        read_text(save("1 2 3"))


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=5), min_size=1, max_size=4),
    st.sampled_from([(" ", "."), ("\t", ","), (",", "."), (", ", "."), (";", ","), ("; ", ".")]),
)
def test_written_numbers_come_back(save, rows, style):
    separator, point = style
    lines = [separator.join(f"{x:.17e}".replace(".", point) for x in row) for row in rows]
    assert read_table(save("\n".join(lines))).rows == rows


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text("012.,;\t \n\"'-e#x[\xa0\x1c\u2028", max_size=20))
def test_any_text_gives_rows_or_a_message(save, content):
    try:
        table = read_table(save(content))
    except InputError:
        return
    assert len(table.rows) == len(table.lines) > 0
    assert all(table.rows)


def test_yaml_states_its_limit_on_depth(save):
    with pytest.raises(InputError, match="limit of 50 levels"):
        read_yaml(save("a: " + "[" * 5000 + "]" * 5000))


@pytest.mark.parametrize("value", ["!!bool maybe", "!!float ''", "!!timestamp 3", "!!int [1]"])
def test_yaml_with_a_wrong_tag_gets_a_message(save, value):
    with pytest.raises(InputError):
        read_yaml(save(f"a: {value}"))
