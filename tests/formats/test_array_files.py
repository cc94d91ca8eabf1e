import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
from PIL import Image

from jaxflow.formats import (
    FormatError,
    parse_dimacs,
    read_array,
    read_raw_complex,
    read_tables,
)
from tests.formats.samples import readings

GRID = [[1, 2.5, 3], [4, 5, 1600]]


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        "1,2.5,3\n4,5,1600\n",
        ";;;\r\n1;2,5;3;\r\n\r\n4;5;1.600;\r\n;;;\r\n",
        "# saved by numpy\n 1.0e0  2.5 3\n 4 5 1.6e3\n",
        "Heights\n\n1\t2.5\t3\n4\t5\t1600".encode("utf-16"),
        ",0,1,2\n0,1,2.5,3\n1,4,5,1600\n",
        ",a,b,c\nr1,1,2.5,3\nr2,4,5,1600\n",
        "Höhe\n1,2.5,3,dry\n4,5,1600,\n".encode("cp1252"),
        npy(np.array(GRID, ">f4")),
    ],
)
def test_forms_of_a_grid_read_alike(save, content):
    array = read_array(save("grid", content))
    assert array.tolist() == GRID and array.dtype.isnative


def test_labels_alone_are_no_grid(save):
    with pytest.raises(FormatError, match="no numbers"):
        read_array(save("grid", '1;2,2\n4;1.600;\n"1,5"'), header=True, index=True)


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
        (npy(np.ones(9))[:-1], "not a usable NumPy .npy"),
        (npy(np.array([{}])), "not a usable NumPy .npy"),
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
    Image.fromarray(pixels).save(tmp_path / "a.png")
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


def zipped(*names):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in names:
            archive.writestr(zipfile.ZipInfo(name), "")
    return stream.getvalue()


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def picture(kind):
    return lambda: saved(lambda file: Image.new("L", (8, 8)).save(file, kind))


OTHERS = {
    "MATLAB": lambda: saved(lambda file: scipy.io.savemat(file, {"a": GRID})),
    "Python pickle": lambda: pickle.dumps(np.ones(3), 4),
    "OpenDocument": lambda: zipped("mimetype", "content.xml"),
    "binary Excel": lambda: zipped("[Content_Types].xml", "xl/workbook.bin"),
    "zip": lambda: zipped("grid.csv"),
    "Parquet": lambda: b"PAR1\x15\x04\0\0",
    "XML": lambda: b'<?xml version="1.0"?>\n<a>1</a>',
    "Netpbm": picture("PPM"),
    **{kind: picture(kind) for kind in ("BMP", "GIF", "JPEG")},
}


@pytest.mark.parametrize("kind", OTHERS)
def test_another_format_is_called_by_its_name(save, kind):
    path = save("file", OTHERS[kind]())
    for read in (
        read_array,
        parse_dimacs,
        lambda p: read_tables(p, p),
        lambda p: read_raw_complex(p, 1),
    ):
        with pytest.raises(FormatError) as caught:
            read(path)
        assert kind in caught.value.cause and "damaged" not in caught.value.cause


def test_npz_files_and_stacks(save):
    assert read_array(save("one", saved(lambda file: np.savez(file, GRID)))).tolist() == GRID
    two = saved(lambda file: np.savez_compressed(file, mask=[1], grid=GRID))
    assert read_array(save("two", two), band="grid").tolist() == GRID
    with pytest.raises(FormatError, match=r"2 arrays \(1 is 'mask', 2 is 'grid'\)"):
        read_array(save("two", two))
    with pytest.raises(FormatError, match="not a usable NumPy .npz"):
        read_array(save("cut", two[:-30]))
    stack = np.arange(24).reshape(2, 3, 4)
    assert read_array(save("volume", npy(stack))).shape == (2, 3, 4)
    for array in stack, np.moveaxis(stack, 0, -1):
        assert (read_array(save("stack", npy(array)), band=2) == stack[1]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        " (1.0e+00+2.0e+00j), (0.0e+00-1.5e+00j)\n (3e0+0e0j), (-1e0+-1e0j)\n",
        " (1+2j)  (0-1.5j)\n (3+0j)  (-1-1j)\n",
        "1 + 2i,0-1.5I\n3,-1-i\n",
        ",0,1\n0,(1+2j),-1.5j\n1,(3+0j),(-1-1j)\n",
    ],
)
def test_complex_cells(save, text):
    assert read_array(save("grid", text)).tolist() == [[1 + 2j, -1.5j], [3, -1 - 1j]]


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("x,y,mass\n", "{column},{row},{value}"),
        ("lat;lon;z\n", "{north};{column};{value}"),
        (",row,col,value\n", "{value},{row},{column},{value}"),
        ("", "{column}.5 {north}.5 {value}"),
        ("", "{row},{column},{value},"),
        ("Survey\nmass,Y (m),X (m),note\nkg,m,m,\n", "{value},{row},{column},dry"),
    ],
)
def test_a_list_of_points_is_its_grid(save, heading, line):
    grid = np.arange(12).reshape(3, 4) * 7 % 12
    lines = (
        line.format(row=row, north=50 - row, column=column, value=value) + "\n"
        for (row, column), value in np.ndenumerate(grid)
    )
    assert read_array(save("points", heading + "".join(lines))).tolist() == grid.tolist()


def test_named_points_in_any_order_and_with_gaps(save):
    lines = ["10,0.5,4", "30,0.5,1", "20,0.75,", "60,1.25,9"]
    grid = np.full((4, 6), np.nan)
    grid[0, 0], grid[0, 2], grid[3, 5] = 4, 1, 9
    for order in 1, -1:
        text = "\n".join(["x_100m,y_100m,people", *lines[::order]])
        np.testing.assert_array_equal(read_array(save("points", text)), grid)


def test_points_that_may_not_be_a_grid(save):
    def read(content):
        return lambda **options: read_array(save("points", content), **options).tolist()

    text = "0,0,4\n1,0,0\n0,1,0\n1,1,9\n"
    grid, image = readings(read(text), "may be coordinates")
    assert grid == [[4, 0], [0, 9]] and np.shape(image) == (4, 3)
    two = read("x,y,people,area\n" + text.replace("\n", ",7\n"))
    assert two(band="people") == grid and two(band=2) == [[7, 7], [7, 7]]
    for reader, cause in [
        (two, "2 value columns"),
        (read("".join(f"{k % 3},{k // 3},5,{k}\n" for k in range(9))), "2 value columns"),
        (read("".join(f"{k},{k // 2},{k % 3}\n" for k in range(12))), "may be coordinates"),
        (read("x,y,z\n" + text.replace("9", "dry")), "line 5: in column 3, 'dry'"),
        (read(f"x,y,z\n{text}1,1,2\n"), "a cell twice"),
        (read(f"x,y,z\n{text}2.41421,0,1\n"), "no even grid"),
    ]:
        with pytest.raises(FormatError, match=cause):
            reader()


def test_an_animation_is_not_its_first_frame(tmp_path):
    first, second = (Image.new("L", (2, 2), grey) for grey in (0, 9))
    first.save(tmp_path / "a.png", save_all=True, append_images=[second])
    with pytest.raises(FormatError, match="animation"):
        read_array(tmp_path / "a.png")
    assert read_array(tmp_path / "a.png", band=1).tolist() == [[0, 0], [0, 0]]


def test_a_gap_in_a_row_of_units_drops_no_column(save):
    grid = save("a.csv", "a,b,c\n,kg,kg\n5,1,3\n2,7,12\n4,0,9\n")
    assert read_array(grid).tolist() == [[5, 1, 3], [2, 7, 12], [4, 0, 9]]


def test_a_band_chooses_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([5, 1, 3])
    book.create_sheet("May").append([2, 9, 4])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(FormatError, match=r"2 sheets.*band="):
        read_array(tmp_path / "a.xlsx")
    assert read_array(tmp_path / "a.xlsx", band="May").tolist() == [[2, 9, 4]]
