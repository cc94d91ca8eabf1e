import io

import numpy as np
import pytest

from jaxflow.formats import FormatError, FormatWarning, read_array, read_raw_complex

GRID = [[1, 2.5, 3], [4, 5, 1600]]


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "1,2.5,3\n4,5,1600\n",
        "1;2,5;3;\r\n;;;\r\n4;5;1.600;\r\n",
        "# saved by numpy\n 1.0e0  2.5 3\n 4 5 1.6e3\n",
        "Heights\n\n1\t2.5\t3\n4\t5\t1600".encode("utf-16"),
        ",0,1,2\n0,1,2.5,3\n1,4,5,1600\n",
        npy(np.array(GRID, ">f4")),
    ],
)
def test_forms_of_a_grid_read_alike(save, content):
    array = read_array(save("grid", content))
    assert array.tolist() == GRID and array.dtype.isnative


def test_headings_are_skipped_with_a_warning(save):
    with pytest.warns(FormatWarning, match="above line 2"):
        assert read_array(save("grid", ",a,b,c\nr1,1,2.5,3\nr2,4,5,1600\n")).tolist() == GRID


def test_whole_numbers_stay_exact_and_nan_is_kept(save):
    assert read_array(save("grid", "9007199254740993,1\n")).tolist() == [[2**53 + 1, 1]]
    np.testing.assert_array_equal(read_array(save("grid", "NaN,1\n")), [[np.nan, 1]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no numbers"),
        ("1,2,3\n4,5\n", "line 2: 2 cells, where line 1 has 3"),
        ("1,,3\n4,5,6\n", "line 1: in column 2, the cell is empty"),
        ("#N/A,2\n4,5\n", "line 1: in column 1, '#N/A' is not a number"),
        ("#NAME?,2\n4,5\n", "line 1: in column 1"),
        ("1;1,234\n4;5\n", "ambiguous"),
        (npy(np.ones(9))[:-1], "not a usable .npy"),
        (npy(np.array([{}])), "not a usable .npy"),
        (npy(np.array(["a"])), "not numbers"),
        (b"\xff\xd8\xff\xe0", "not a .npy, PNG or CSV"),
    ],
)
def test_errors_name_the_cause(save, content, cause):
    with pytest.raises(FormatError, match=cause):
        read_array(save("grid", content))


@pytest.mark.parametrize(
    ("pixels", "expected"),
    [
        (np.array([[0, 7], [255, 9]], np.uint8), [[0, 7], [255, 9]]),
        (np.array([[0, 60000]], np.uint16), [[0, 60000]]),
        (np.array([[[90, 90, 90, 255], [255, 255, 255, 0]]], np.uint8), [[90, 0]]),
    ],
)
def test_png(tmp_path, save, pixels, expected):
    pytest.importorskip("PIL.Image").fromarray(pixels).save(tmp_path / "a.png")
    assert read_array(tmp_path / "a.png").tolist() == expected
    with pytest.raises(FormatError, match="not a usable PNG"):
        read_array(save("cut.png", (tmp_path / "a.png").read_bytes()[:44]))


def test_raw_complex(save):
    image = (np.arange(6) * (1 + 2j)).astype("<c8").reshape(2, 3)
    path = save("a.int", image.tobytes())
    np.testing.assert_array_equal(read_raw_complex(path, 3), image)
    with pytest.raises(FormatError, match="width is wrong"):
        read_raw_complex(path, 4)


def test_public_arrays(public_file):
    path = public_file("data32_1001.csv")
    np.testing.assert_array_equal(read_array(path), np.loadtxt(path, delimiter=","))
    assert read_raw_complex(public_file("ifg_test2.int"), 600).shape == (600, 600)
