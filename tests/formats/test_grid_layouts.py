"""A grid is read in its one plain meaning, or refused with the options that settle it."""

import io

import openpyxl
import pytest

from jaxflow.formats import FormatError, read_array
from tests.formats.samples import readings

pytestmark = pytest.mark.filterwarnings("error")
COLUMN, GRID = [[4], [0], [7]], [[4, 0, 9], [7, 5, 2], [6, 1, 8]]
TEXT = "4,0,9\n7,5,2\n6,1,8\n"


def read(content, **options):
    stream = io.StringIO(content) if isinstance(content, str) else io.BytesIO(content)
    # None compares equal, as NaN does not.
    return [[x if x == x else None for x in row] for row in read_array(stream, **options).tolist()]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (TEXT, {}, GRID),
        ("1,2,3\n4,5,6\n", {}, [[1, 2, 3], [4, 5, 6]]),
        ("count\n4\n0\n7\n", {}, COLUMN),
        ("0,5\n0,25\n0,25\n", {"decimal": ","}, [[0.5], [0.25], [0.25]]),
        ("mass\n0,5\n1\n2\n", {"decimal": ","}, [[0.5], [1], [2]]),
        ("0,5 0,25\n1 0,75\n", {}, [[0.5, 0.25], [1, 0.75]]),
        ("0,5\n0,25\n", {"decimal": "."}, [[0, 5], [0, 25]]),
        ("1,000\n250\n", {"decimal": "."}, [[1000], [250]]),
        (TEXT, {"decimal": ","}, GRID),
        ('"0,5","0,25"\n', {"decimal": ","}, [[0.5, 0.25]]),
        (",0\n0,4\n1,0\n2,7\n", {}, COLUMN),
        ("0,4\n1,0\n2,7\n", {"index": True, "decimal": "."}, COLUMN),
        ("0,1,2\n" + TEXT, {"header": True}, GRID),
        ("a,b,c\n" + TEXT, {"header": True}, GRID),
        ("0,1,2\n" + TEXT, {"header": False}, [[0, 1, 2], *GRID]),
        (",5,3\n9,4,0\n2,7,5\n", {"header": True, "index": True}, [[4, 0], [7, 5]]),
    ],
)
def test_a_plain_or_stated_layout_is_read_without_a_word(text, options, expected):
    assert read(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",count\n0,4\n1,0\n2,7\n", COLUMN),
        (",count\n5,4\n0,0\n2,7\n", COLUMN),
        ("bin,count\n1,4\n2,0\n3,7\n", COLUMN),
        ("count,bin\n4,1\n0,2\n7,3\n", COLUMN),
        ("mon,4\ntue,0\nwed,7\n", COLUMN),
        ("Q1\n4\n0\n7\n\n", COLUMN),
        ("n,note\n4,ok\n0,\n7,late\n", COLUMN),
        ('4\n0\n7\n""\n', COLUMN),
        ('"","V1","V2","V3"\n"1",4,0,9\n"2",7,5,2\n"3",6,1,8\n', GRID),
        ('"V1" "V2" "V3"\n"1" 4 0 9\n"2" 7 5 2\n"3" 6 1 8\n', GRID),
        ("y/x,10,20,30\n1.5,4,0,9\n1,7,5,2\n0.5,6,1,8\n", GRID),
        ("Heights,in May\n" + TEXT, GRID),
        (",,\n" + TEXT, GRID),
        (TEXT.replace("\n", ",\n\n"), GRID),
        (",2020,2025\nx,4,0\ny,7,5\n", [[4, 0], [7, 5]]),
        ("0,1,2\n3,4,5\n6,7,8\n", [[0, 1, 2], [3, 4, 5], [6, 7, 8]]),
        ("0,1\n0,2\n", [[0, 1], [0, 2]]),
        ("7,10\n3,5\n9,1\n", [[7, 10], [3, 5], [9, 1]]),
        ("128 255\n100 200\n", [[128, 255], [100, 200]]),
        ("0,5\n0,05\n", [[0.5], [0.05]]),
        ("1\n0,5\n0,5\n", [[1], [0.5], [0.5]]),
        ("1 050\n3 400\n", [[1050], [3400]]),
    ],
)
def test_one_plain_meaning(text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "cause", "expected"),
    [
        ("0;4\n1;0\n2;7\n", "first column", [COLUMN, [[0, 4], [1, 0], [2, 7]]]),
        ("0,1,2\n" + TEXT, "first row", [GRID, [[0, 1, 2], *GRID]]),
        ("0\n4.0\n0.0\n7.0\n", "first row", [COLUMN, [[0], *COLUMN]]),
        ("O.5\n4\n0\n7\n", "'O.5' is not a number", [COLUMN]),
        ("0,5\n0,25\n", "ambiguous", [[[0.5], [0.25]], [[0, 5], [0, 25]]]),
        ("0,3\n0,7\n", "ambiguous", [[[0.3], [0.7]], [[0, 3], [0, 7]]]),
        ("1 200\n3 400\n", "ambiguous", [[[1200], [3400]], [[1, 200], [3, 400]]]),
        ("1,000\n2,500\n", "ambiguous", [[[1000], [2500]], [[1], [2.5]]]),
        ("1.200\n800\n", "ambiguous", [[[1.2], [800]], [[1200], [800]]]),
        ('4\n""\n0\n7\n', "line 2: this empty row", [[[4], [None], [0], [7]], COLUMN]),
        ('n\n""\n4\n0\n7\n', "line 2: this empty row", [[[None], *COLUMN], COLUMN]),
        ("4\n0\n\n7\n", "line 3: this empty row", [[[4], [0], [None], [7]], COLUMN]),
        ("4;9\n;\n7;5\n", "empty row", [[[4, 9], [None, None], [7, 5]], [[4, 9], [7, 5]]]),
        ("a;b;c\n4;9;\n7;5;\n", "cell is empty", [[[4, 9, None], [7, 5, None]]]),
    ],
)
def test_each_reading_has_its_option(text, cause, expected):
    assert readings(lambda **options: read(text, **options), cause) == expected


@pytest.mark.parametrize("text", ["#N/A\n4\n0\n", ",1,9\n2,5,2\n6,1,8\n", "4x,0,9\n7,5,2\n6,1,8\n"])
def test_a_bad_first_cell_is_not_taken_for_a_label(text):
    with pytest.raises(FormatError, match="line 1: in column 1"):
        read(text)


def test_a_row_of_no_data_is_kept():
    assert read("NA,NA,NA\n4,0,NULL\n") == [[None] * 3, [4, 0, None]]


def test_a_grid_in_a_workbook():
    workbook, stream = openpyxl.Workbook(), io.BytesIO()
    for row in ["Heights"], [], [None, 1.125, 0], [None, 7, 5]:
        workbook.active.append(row)
    workbook.save(stream)
    assert read(stream.getvalue()) == [[1.125, 0], [7, 5]]
