"""`unwrap` and `emd` on rasters as their makers deliver them."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from PIL import Image
from rasterio.control import GroundControlPoint

from tests.formats.samples import (
    AMPLITUDE,
    COHERENCE,
    LAKE,
    PHASE,
    PLACE,
    RAMP,
    source,
    vrt,
    write,
)

SHORES = np.where(LAKE, np.nan, RAMP)
COUNTS = np.round(RAMP * 40).astype(int)


def unwrapped(run, command):
    result = run(f"unwrap {command} -o out.npy")
    assert (result.exit_code, result.stderr) == (0, "")
    return np.load("out.npy")


def test_a_geotiff_keeps_its_place_and_its_holes(run):
    write("a.tif", np.where(LAKE, 0, PHASE), nodata=0, **PLACE)
    write("trust.tif", COHERENCE, **PLACE)
    result = run("unwrap a.tif --weight trust.tif -o out.tif")
    assert (result.stdout, result.stderr) == ("0\n", "")
    with rasterio.open("out.tif") as out:
        assert (out.crs, out.transform) == tuple(PLACE.values()) and np.isnan(out.nodata)
        assert_allclose(out.read(1), SHORES, atol=1e-6)
    write("trust.tif", COHERENCE, transform=rasterio.Affine(30, 0, 500_060, 0, -30, 4_000_000))
    assert "--by-index" in run("unwrap a.tif --weight trust.tif -o out.tif").stderr


def test_control_points_are_kept(run):
    points = [
        GroundControlPoint(row, column, 10 + column, 50 - row) for row, column in np.eye(3, 2)
    ]
    write("a.tif", PHASE, gcps=points, crs="EPSG:4326")
    run("unwrap a.tif -o out.tif")
    with rasterio.open("out.tif") as out:
        assert [(point.x, point.y) for point in out.gcps[0]] == [(10, 49), (11, 50), (10, 50)]


def test_the_phase_among_several_bands(run):
    write("a.unw", AMPLITUDE, PHASE, driver="ISCE", SCHEME="BIP")
    write("named.tif", PHASE, AMPLITUDE, set={"descriptions": ["Phase_ifg", "Intensity"]})
    write("plain.tif", AMPLITUDE, PHASE)
    np.savez("a.npz", amplitude=AMPLITUDE, phase=PHASE)
    for command in "a.unw", "a.unw --width 8", "named.tif", "plain.tif --band 2", "a.npz":
        assert_allclose(unwrapped(run, command), RAMP, atol=1e-6)
    weighted = unwrapped(run, "a.npz --weight plain.tif --weight-band 1")
    assert_allclose(weighted, RAMP, atol=1e-6)
    assert run("unwrap plain.tif -o out.npy").stderr.endswith(
        "--band to choose one, counting from 1\n"
    )


@pytest.mark.parametrize("shape", [(1, 6, 8), (6, 1, 8), (1, 1, 6, 8)])
def test_axes_of_one_are_passed_over(run, shape):
    np.save("a.npy", PHASE.reshape(shape))
    assert_allclose(unwrapped(run, "a.npy"), RAMP.reshape(shape), atol=1e-6)


@pytest.mark.parametrize("fill", ["0", "-9999", "-3.4028235e+38"])
def test_fill_that_is_not_marked(run, fill):
    np.save("a.npy", np.where(LAKE, np.float32(fill), PHASE))
    for other in "", "--nodata 77":
        refused = run(f"unwrap a.npy -o out.npy {other}")
        assert refused.exit_code == 2 and f"give --nodata {fill} if" in refused.stderr
    assert "--nodata" not in run("unwrap a.npy --nodata nan -o out.npy").stderr
    assert_allclose(unwrapped(run, f"a.npy --nodata {fill}"), SHORES, atol=1e-6)


def test_fill_among_complex_values_and_under_a_scale(run):
    np.save("a.npy", np.where(LAKE, -9999, np.exp(1j * RAMP)))
    write("a.tif", np.int16(np.where(LAKE, -9999, PHASE * 1e3)), set={"scales": [1e-3]})
    for name in "a.npy", "a.tif":
        assert "give --nodata -9999 if" in run(f"unwrap {name} -o out.npy").stderr
        assert_allclose(unwrapped(run, f"{name} --nodata -9999"), SHORES, atol=2e-3)


def test_a_flat_part_of_the_data_is_no_fill(run):
    np.save("a.npy", np.maximum(RAMP - 4, 0) / 20)
    assert_allclose(unwrapped(run, "a.npy"), np.load("a.npy"), atol=1e-9)


def test_fill_in_the_weights(run):
    np.save("a.npy", PHASE)
    np.save("trust.npy", np.where(LAKE, -9999, COHERENCE))
    assert "give --nodata -9999" in run("unwrap a.npy --weight trust.npy -o out.npy").stderr
    assert_allclose(unwrapped(run, "a.npy --weight trust.npy --nodata -9999"), SHORES, atol=1e-6)
    np.save("a.npy", np.where(LAKE, np.nan, PHASE))
    assert_allclose(unwrapped(run, "a.npy --weight trust.npy"), SHORES, atol=1e-6)


def test_pictures_of_a_phase(run):
    grey = (COUNTS % 256).astype(np.uint8)
    Image.fromarray(np.dstack([grey] * 3 + [np.uint8(200) * ~LAKE])).save("clear.png")
    assert_allclose(unwrapped(run, "clear.png --period 256"), np.where(LAKE, np.nan, COUNTS))
    picture = Image.fromarray(grey)
    picture.putpalette([part for index in range(256) for part in (index, 255 - index, 0)])
    picture.save("palette.png")
    picture.convert("RGB").save("colour.png")
    for name in "palette.png", "colour.png":
        refused = run(f"unwrap {name} --period 256 -o out.npy")
        assert refused.exit_code == 2 and "picture in colour" in refused.stderr
        assert_allclose(unwrapped(run, f"{name} --period 256 --band 1"), COUNTS)


def test_a_source_of_the_input_is_not_overwritten(run):
    before = Path(write("a.tif", PHASE)).read_bytes()
    result = run("unwrap", vrt("a.vrt", source("a.tif")), "-o", "a.tif")
    assert "overwrite the input" in result.stderr and Path("a.tif").read_bytes() == before


def test_a_stack_gets_advice_for_the_command_line(run):
    np.save("a.npy", np.zeros((2, 2, 6, 8)))
    said = run("unwrap a.npy -o out.npy").stderr
    assert "one at a time" in said and "vmap" not in said
    np.save("a.npy", np.zeros((2, 6, 8)))
    assert "are for images" in run("unwrap a.npy -o out.tif").stderr


def test_no_data_has_no_mass(run):
    write("a.tif", np.int16([[3, -9999], [0, 0]]), nodata=-9999)
    np.save("b.npy", [[-1, 1], [0, 2]])
    assert "give --nodata -1" in run("emd a.tif b.npy").stderr
    assert run("emd a.tif b.npy --nodata -1").stdout == "5\n"
