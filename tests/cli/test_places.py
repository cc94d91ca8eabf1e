"""Arrays are matched by where their cells are, and a result stays where its input was."""

import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from rasterio import Affine
from rasterio.control import GroundControlPoint

from tests.formats.samples import COLUMNS, PHASE, PLACE, RAMP, ROWS, netcdf, write

START, END = np.float32([[[3, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 3]]])
# One raster, of cells 10 wide and 50 tall, as it can be stored.
NORTH_UP = Affine(10, 0, 500, 0, -50, 900)
STORED = {
    "north up": (lambda x: x, NORTH_UP),
    "south up": (lambda x: x[::-1], Affine(10, 0, 500, 0, 50, 800)),
    "east first": (lambda x: x[:, ::-1], Affine(-10, 0, 530, 0, -50, 900)),
    "transposed": (lambda x: x.T, Affine(0, 10, 500, -50, 0, 900)),
}


def distance(run, command):
    result = run(f"emd {command}")
    assert result.exit_code == 0, result.stderr
    return float(result.stdout)


@pytest.mark.parametrize("way", STORED)
def test_masses_and_costs_in_any_orientation(run, way):
    turn, transform = STORED[way]
    write("a.tif", START, transform=NORTH_UP, crs="EPSG:32633")
    write("b.tif", turn(END), transform=transform, crs="EPSG:32633")
    write("cost.tif", turn(np.float32([[1, 1, 3], [9, 9, 1]])), transform=transform)
    assert distance(run, "a.tif b.tif") == distance(run, "b.tif a.tif") == 3 * 70
    assert distance(run, "a.tif b.tif --cost cost.tif") == 3 * (10 + 20 + 100)
    assert distance(run, "a.tif b.tif --spacing 1") == 3 * 3


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ({"crs": "EPSG:32634"}, "coordinate system"),
        ({"transform": Affine(10, 0, 510, 0, -50, 900)}, "cells are not those"),
        ({"transform": Affine(20, 0, 500, 0, -100, 900)}, "cells are not those"),
        ({"transform": Affine(8, 30, 500, 6, -40, 900)}, "axes do not run"),
    ],
)
def test_another_grid_is_refused(run, place, cause):
    own = {"transform": NORTH_UP, "crs": "EPSG:32633"}
    write("a.tif", START, **own)
    write("b.tif", END, **own | place)
    refused = run("emd a.tif b.tif")
    assert refused.exit_code == 2 and cause in refused.stderr
    assert distance(run, "a.tif b.tif --by-index") == 9


def test_cells_with_no_one_size_need_a_spacing(run):
    for name, image in ("a", START), ("b", END):
        write(f"{name}.tif", image, transform=Affine(1, 0, 5, 0, -1, 60), crs="EPSG:4326")
        rows = zip((0, 1, 10), image.sum(0), strict=True)
        Path(f"{name}.csv").write_text(",mass\n" + "".join(f"{at},{x}\n" for at, x in rows))
    for files, cause, even in ("a.tif b.tif", "degrees", 9), ("a.csv b.csv", "evenly", 6):
        assert cause in run(f"emd {files}").stderr
        assert distance(run, f"{files} --spacing 1") == even


def test_lists_and_labels_say_where_their_cells_are(run):
    write("a.tif", START, transform=NORTH_UP)
    for name, text in {
        "a.csv": "x,y,n\n505,875,3\n",
        "b.csv": "y,x,n\n825,525,3\n875,515,0\n",
        "c.csv": ",n\n0,3\n10,0\n20,0\n",
        "d.csv": ",n\n10,0\n20,3\n0,0\n",
    }.items():
        Path(name).write_text(text)
    for files in "a.csv b.csv", "b.csv a.csv", "a.tif b.csv", "b.csv a.tif":
        assert distance(run, files) == 3 * 70
    assert distance(run, "c.csv d.csv") == distance(run, "d.csv c.csv") == 3 * 20


def test_volumes_in_any_orientation(run):
    affine = np.array([[0, 2, 0, 5], [-3, 0, 0, 7], [0, 0, 4, -1], [0, 0, 0, 1.0]])
    truth = np.tensordot([1.9, -2.3, 2.6], np.indices((3, 4, 2)), 1)
    phase, mass = (nibabel.Nifti1Image(x, affine) for x in (np.angle(np.exp(1j * truth)), truth**2))
    phase.header.set_xyzt_units("mm")
    phase.to_filename("phase.nii")
    mass.to_filename("a.nii")
    mass.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename("b.nii")
    assert distance(run, "a.nii b.nii") == 0
    assert run("unwrap phase.nii --weight b.nii -o out.nii.gz").stdout == "0\n"
    result = nibabel.load("out.nii.gz")
    assert (result.affine == affine).all() and result.header.get_xyzt_units()[0] == "mm"
    assert_allclose(result.get_fdata(), truth, atol=1e-9)
    nibabel.Nifti1Image(np.ones((3, 4, 2, 2)), affine).to_filename("echoes.nii")
    assert "--weight-band" in run("unwrap phase.nii --weight echoes.nii -o out.nii").stderr


def test_weights_follow_the_phase(run):
    write("a.tif", np.angle(COLUMNS - 3.5 + 1j * (ROWS - 1.5)), **PLACE)
    # The cut is cheap only downwards, which is the longer way.
    trust = np.where((ROWS > 1) & (COLUMNS == 3), 0.01, 0.9)
    write("b.tif", trust[::-1], transform=Affine(30, 0, 500_000, 0, 30, 4_000_000 - 180))
    assert run("unwrap a.tif --weight b.tif -o out.npy").stdout == "4\n"
    assert run("unwrap a.tif --weight b.tif -o out.npy --by-index").stdout == "2\n"


@pytest.mark.parametrize("world", ["a.TFW", "a.tifw", "a.wld", None])
def test_an_output_has_its_inputs_place_and_no_older_files(run, world):
    if world:
        Path(world).write_text("1\n0\n0\n-30\n0\n150\n")
    name = write("a.tif", PHASE) if world else netcdf("a.nc", 30 * np.arange(6), z=PHASE[::-1])
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write("out.tif", PHASE, mask=COLUMNS < 2, profile="BASELINE", **PLACE)
    assert run(f"unwrap {name} -o out.tif").exit_code == 0
    assert [path.name for path in Path().glob("out*")] == ["out.tif"]
    with rasterio.open("out.tif") as out:
        assert out.transform == Affine(1, 0, -0.5, 0, -30, 165)
        assert_allclose(out.read(1), RAMP, atol=1e-6)


def test_control_points_need_no_coordinate_system(run):
    points = [GroundControlPoint(row, column, column, -row) for row, column in np.eye(3, 2)]
    write("a.tif", PHASE, gcps=points, crs=rasterio.crs.CRS())
    run("unwrap a.tif -o out.tif")
    with warnings.catch_warnings(action="ignore"), rasterio.open("out.tif") as out:
        assert [(point.x, point.y) for point in out.gcps[0]] == [(0, -1), (1, 0), (0, 0)]


def test_labels_of_text_show_the_order(run):
    for name, rows in {
        "a": "lo,3 mid,0 hi,0",
        "b": "hi,1 mid,0 lo,2",
        "c": "mid,3 lo,0 hi,0",
    }.items():
        Path(f"{name}.csv").write_text("\n".join(["bin,n", *rows.split()]))
    assert distance(run, "a.csv b.csv") == distance(run, "b.csv a.csv") == 2
    assert "--by-index" in run("emd a.csv c.csv").stderr


@pytest.mark.parametrize(
    ("first", "second", "option"),
    [
        ("x (km),y (m)", "x (km),y (m)", "--spacing"),
        ("x (km),y (km)", "x_m,y_m", "--by-index"),
        ("lon,lat", "easting,northing", "--by-index"),
    ],
)
def test_coordinates_in_other_units(run, first, second, option):
    Path("a.csv").write_text(f"{first},n\n0,0,3\n1,1,0\n")
    Path("b.csv").write_text(f"{second},n\n0,0,0\n1,1,3\n")
    assert option in run("emd a.csv b.csv").stderr


def test_systems_are_compared_though_the_first_file_has_none(run):
    for name, crs in ("a", None), ("b", "EPSG:32633"), ("c", "EPSG:32634"):
        write(f"{name}.tif", PHASE**2, transform=Affine(1, 0, -0.5, 0, -1, 5.5), crs=crs)
    netcdf("d.nc", np.arange(6), z=PHASE**2)
    for files in "a.tif b.tif --cost c.tif", "d.nc b.tif":
        assert "coordinate system" in run(f"emd {files}").stderr


def test_fill_in_a_turned_raster_is_named_as_stored(run):
    turn, transform = STORED["transposed"]
    write("a.tif", START, transform=NORTH_UP)
    write("b.tif", turn(-3 * END), transform=transform)
    assert "--nodata -9 " in run("emd a.tif b.tif").stderr


def test_an_output_through_a_link_leaves_no_older_mask(run):
    write("a.tif", PHASE, **PLACE)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        write("real.tif", PHASE, mask=COLUMNS < 2, **PLACE)
    Path("out.tif").symlink_to("real.tif")
    assert run("unwrap a.tif -o out.tif").exit_code == 0
    assert [path.name for path in Path().glob("real*")] == ["real.tif"]
