import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spinprint.inputs.cells import split_rows
from spinprint.inputs.columns import read_columns
from spinprint.inputs.errors import InputError
from spinprint.inputs.headings import RADIUS, Column, position
from spinprint.inputs.records import read_number, read_records
from spinprint.inputs.rows import Rows
from spinprint.inputs.strings import Strings

COLUMNS = {"x": position("x"), "y": position("y"), "radius": RADIUS}
ROWS = [[1.5, 2, 0.25], [7, -8, 3]]


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("columns") / "table.csv"

    def write(content):
        path.write_text(content, encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        "radius,pos_x,pos_y\n0.25,1.5,2\n3,7,-8",
        "name,x_um,y_um,radius_um\na1,1.5,2,0.25\naxon #2,7,-8,3",
        'x,y,r,remark\n1.5,2,0.25\n7,-8,3,"50% sure,\nsee 2"',
        "x,y,r,remark\n1.5,2,0.25,good, or nearly\n7,-8,3,",
        "x y r remark\n1.5 2 0.25 seen twice\n7 -8 3",
        "Axons in the x y plane, 3 May\n\nRadius (nm);Centroid X [mm];Y / µm\n250;0,0015;2\n3 000;0,007;-8",  # noqa: E501
        "r (µm) x (µm) y (µm)\n0,25 1,5 2\n3 7 -8",
        "r,x,y\nnm,um,um\n250,1.5,2\n3000,7,-8",
        "r_nm,x,y\nnm,-,-\n250,1.5,2\n3000,7,-8",
        "```csv\nr,x,y\n-,-,-\n0.25,1.5,2\n3,7,-8\n```",
        " ,Label,X,Y,Radius\n1,a,1.5,2,0.25\n2,b,7,-8,3\n3,Mean,4.25,-3,1.6\n4,SD,4,7,2",
        "name,x,y,r\na,1.5,2,0.25\nb,7,-8,3\nTotal,8.5,-6,3.25",
        "# r x y\n0.25 1.5 2 # first\n# between\n3 7 -8",
        "#r,x,y\nVERSION: 1\n0.25 1.5 2\n3 7 -8",
        "%--r---pos-x----pos-y--\n0.25 1.5 2\n3 7 -8",
        ",r,x,y\n0,0.25,1.5,2\n1,3,7,-8",
        '"r" "x" "y"\n"1" 0.25 1.5 2\n"2" 3 7 -8',
        'r,x,y\n"0,25","1,5",2\n3,7,-8',
        "area\tr\tx\ty\n\t0.25\t1.5\t2\n9\t3\t7\t-8",
        "name,a1,a2\nr_nm,250,3000\nx,1.5,7\ny,2,-8",
    ],
)
def test_named_columns_win(save, content):
    assert read_columns(save(content), COLUMNS).need(*COLUMNS).tolist() == ROWS


@pytest.mark.parametrize(
    "content",
    [
        "1.5 2 0.25\n7 -8 3",
        "Axons of the x y plane\n1.5 2 0.25\n7 -8 3",
        "My own axons\n1.5,2,0.25\n7,-8,3",
        "# my own axons\n1.5 2 0.25\n7 -8 3",
        "a1,1.5,2,0.25\na2,7,-8,3",
        "1.5;2;0.25;good\n7;-8;3;bad",
    ],
)
def test_without_a_header_numbers_come_bare(save, content):
    table = read_columns(save(content), COLUMNS)
    assert (table.named, table.rows) == ({}, ROWS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("size,east,north\n1,2,3", "line 1: the header 'size,east,north' is not understood"),
        ("size east north\n1 2 3", "not understood"),
        ("#size,east,north\n1 2 3", "not understood"),
        ("name,size,east,north\na1,1,2,3", "not understood"),
        ("size,1,2,3\neast,1,2,3\nnorth,4,5,6", "not understood"),
        ("# size x y\n1 2 3", "does not name radius"),
        ("x,y,radius_px\n1,2,3", "does not name radius"),
        ("x,y,radius (px)\n1,2,3", r"unit of 'radius \(px\)'"),
        ("x,y,r,radius\n1,2,3,4", "both name radius"),
        ("x,y,r\n1,2,3,4", "line 2: has 4 cells, but the header on line 1 has 3"),
        ("x,y,r,remark\n1,5,2,5,3,good", "line 2: has 6 cells"),
        ("x,y,r\n1,2,3\n1,2", "line 3: has 2 cells"),
        ("id x y r area\n1 1 2 3 4\n2 2 3 4", "line 3: has 4 cells"),
        ("x,y,r\n1,2,3\n,2,3", "line 3: a cell is empty"),
        ("x,y,r\n1,O.2,3\n1,2,3", "line 2: 'O.2' is not a number"),
        ("x,y,r\nnone,none,none\n1,2,3", "line 2: 'none' is not a number"),
        ('x,y,r,remark\n1,2,3,"open\n4,5,6,shut', "line 2: its quotes"),
        ("a1,1,2,3\na2,1,O,3\na3,4,5,6", "line 2"),
    ],
)
def test_a_header_is_never_passed_over(save, content, message):
    with pytest.raises(InputError, match=message):
        read_columns(save(content), COLUMNS).need(*COLUMNS)


def test_text_and_lone_numbers_can_be_had(save):
    columns = COLUMNS | {"kind": Column("type", text=True)}
    table = read_columns(save("0.001\nType X Y R\naxon 1 2 3\nglia 4 5 6"), columns)
    assert (list(table.text["kind"]), table.lead, table.lines) == (
        ["axon", "glia"],
        [0.001],
        [3, 4],
    )
    assert read_columns(save("0.001\n1 2 3"), columns).lead == [0.001]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.permutations(range(5)), st.sampled_from(["\t", ";", ",", " ", ", "]), st.booleans())
def test_order_and_separator_do_not_matter(save, order, separator, transposed):
    table = [["x", "y", "r_nm", "name", "id"], [1.5, 2, 250, "a", 1], [7, -8, 3000, "b", 2]]
    table = [[str(row[i]) for i in order] for row in table]
    rows = zip(*table, strict=True) if transposed else table
    path = save("\n".join(map(separator.join, rows)))
    assert read_columns(path, COLUMNS).need(*COLUMNS).tolist() == ROWS


@pytest.mark.parametrize(
    "content",
    [
        'subject,dwi,mask\n007,"a, b#1%.nii",\n8,c.nii,m.nii',
        "Each subject of the study\n\nMask;Subject;DWI\n;007;a, b#1%.nii\n;;\nm.nii;8;c.nii\n",
        "# subject list\nsubject\tdwi\tmask\n007\ta, b#1%.nii\n# 9\tx\n8\tc.nii\tm.nii",
    ],
)
def test_records_stay_text(save, content):
    assert list(read_records(save(content), ["subject"]).values()) == [
        {"subject": "007", "dwi": "a, b#1%.nii"},
        {"subject": "8", "dwi": "c.nii", "mask": "m.nii"},
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name,dwi\na,b", "no header that names 'subject'"),
        ("subject,dwi\n", "no rows"),
        ("subject,dwi\n,b", "line 2: its subject is empty"),
        ("subject,dwi\na,b,c", "line 2: has 3 cells under 2"),
        ("subject,dwi,DWI\na,b,c", "two columns are named 'dwi'"),
    ],
)
def test_bad_records(save, content, message):
    with pytest.raises(InputError, match=message):
        read_records(save(content), ["subject"])


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.lists(
        st.lists(
            st.sampled_from(["1", "a#1", '"b"', '" c"', "", " ", "\xa0", "é/", "#", '"', "2#x"])
        ),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from(["\t", ";", ",", " "]),
)
def test_arrow_cuts_rows_as_python_does(rows, separator):
    lines = [separator.join(["0", *cells]) for cells in rows]
    numbers = np.arange(len(lines))
    try:
        expected = [cells for _, cells in split_rows("a", lines, numbers.tolist(), separator)]
    except InputError:
        with pytest.raises(InputError):
            Rows.split("a", Strings.of(lines), numbers, separator)
        return
    cut = Rows.split("a", Strings.of(lines), numbers, separator)
    cells = list(cut.cells)
    assert [cells[at : at + n] for at, n in zip(cut.starts, cut.widths, strict=True)] == expected


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("0,125", 0.125),
        ("12,1250", 12.125),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("a,1", None),
    ],
)
def test_a_number_in_a_sheet(cell, number):
    assert read_number(cell, "here") == number


def test_a_comma_before_three_digits_has_two_readings():
    with pytest.raises(InputError, match=r"here: '12,125' could be 12\.125 or 12125"):
        read_number("12,125", "here")
