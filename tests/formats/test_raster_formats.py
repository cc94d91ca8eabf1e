"""Rasters that describe themselves, or have a header file."""

import gzip
import io
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import rasterio.shutil
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from jaxflow.formats import FormatError, read_array, read_weights
from jaxflow.runtime import limits
from tests.formats.samples import (
    AMPLITUDE,
    COHERENCE,
    LAKE,
    PHASE,
    PLACE,
    esri_ascii,
    netcdf,
    raw_vrt,
    source,
    vrt,
    write,
)

pytestmark = pytest.mark.filterwarnings("error")
FILLED, HOLED = (np.where(LAKE, np.float32(fill), PHASE) for fill in (-9999, np.nan))
OPACITY = np.where(LAKE, 0, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def converted(name, **options):
    rasterio.shutil.copy(write("first.tif", FILLED, nodata=-9999, **PLACE), name, **options)
    return name


def with_file(name, content, result):
    Path(name).write_bytes(content)
    return result


def external_mask():
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        return write("a.tif", FILLED, mask=OPACITY)


MARKED = {
    "tag": lambda: write("a.tif", FILLED, nodata=-9999, compress="lzw", tiled=True),
    "big": lambda: write("a", FILLED, nodata=-9999, BIGTIFF="YES", ENDIANNESS="BIG"),
    "mask": lambda: write("a.tif", FILLED, mask=OPACITY),
    "mask file": external_mask,
    "alpha": lambda: write("a.tif", FILLED, OPACITY, alpha="YES"),
    "aux.xml": lambda: write("a.tif", FILLED, nodata=-9999, profile="BASELINE"),
    "ENVI": lambda: write("a.img", FILLED, driver="ENVI", nodata=-9999),
    "ENVI's header": lambda: write("a.img", FILLED, driver="ENVI", nodata=-9999) and "a.hdr",
    "ESRI": lambda: write("a.flt", FILLED, driver="EHdr", nodata=-9999),
    "ESRI ASCII": lambda: esri_ascii("a.asc", FILLED),
    "NetCDF": lambda: converted("a.nc", driver="netCDF"),
    "NetCDF-4": lambda: converted("a.nc", driver="netCDF", FORMAT="NC4"),
    "VRT": lambda: converted("a.vrt", driver="VRT"),
    "nested VRT": lambda: vrt(
        "b.vrt", "<NoDataValue>-9999</NoDataValue>" + source(converted("a.vrt", driver="VRT"))
    ),
    "raw VRT": lambda: with_file(
        "a.bin",
        FILLED.astype(">f4").tobytes(),
        raw_vrt("a.vrt", "a.bin", "<ByteOrder>MSB</ByteOrder><NoDataValue>-9999</NoDataValue>"),
    ),
}


@pytest.mark.parametrize("form", MARKED)
def test_marks_of_no_data_are_honoured(form):
    assert_array_equal(read_array(MARKED[form]()), HOLED)


def test_streams_compression_and_other_folders():
    data = Path(MARKED["tag"]()).read_bytes()
    assert_array_equal(read_array(io.BytesIO(gzip.compress(data))), HOLED)
    Path("scène 1").mkdir()
    name = vrt("scène 1/a.vrt", source("../a.tif"))
    assert_array_equal(read_array(Path(name), nodata=-9999, allow_folder="."), HOLED)
    write("b.img", PHASE, driver="ENVI")
    Path("b.img").write_bytes(gzip.compress(PHASE.tobytes()))
    Path("b.hdr").write_text(Path("b.hdr").read_text() + "file compression = 1\n")
    assert_array_equal(read_array("b.img"), PHASE)


@pytest.mark.parametrize(("driver", "header"), [("ISCE", ".xml"), ("ROI_PAC", ".rsc")])
def test_radar_products(driver, header):
    signal = (AMPLITUDE * np.exp(1j * PHASE)).astype(np.complex64)
    write("a.int", signal, driver=driver)
    layout = {"SCHEME": "BIL"} if driver == "ISCE" else {}
    write("a.cor", AMPLITUDE, COHERENCE, driver=driver, **layout)
    for name in "a.int", "a.int" + header:
        assert_array_equal(read_array(name), signal)
    for name in "a.cor", "a.cor" + header:
        assert_array_equal(read_weights(name, (6, 8)), COHERENCE)
    assert_array_equal(read_array("a.cor", band=1), AMPLITUDE)
    write("a.unw", AMPLITUDE, PHASE, driver=driver, **layout)
    with pytest.raises(FormatError, match="2 bands; give band="):
        read_weights("a.unw", (6, 8))


def test_a_complex_value_is_no_data_only_as_a_whole():
    signal = np.complex64([[0, 2j, 3]])
    for dtype in "complex64", "complex_int16":
        assert_array_equal(
            read_array(write("a.tif", signal, nodata=0, dtype=dtype)), [[np.nan, 2j, 3]]
        )


def test_packed_values_are_scaled():
    counts = np.int16([[-32768, 100, 7]])
    name = write("a.tif", counts, nodata=-32768, set={"scales": [0.5], "offsets": [1]})
    assert_array_equal(read_array(name), [[np.nan, 51, 4.5]])
    assert_array_equal(read_array(name, nodata=100), [[np.nan, np.nan, 4.5]])


def test_bands_by_number_and_by_name():
    name = write("a.tif", AMPLITUDE, COHERENCE, set={"descriptions": ["Intensity", "coh_VV"]})
    assert_array_equal(read_weights(name, (6, 8)), COHERENCE)
    for band in 1, "1", "intensity":
        assert_array_equal(read_array(name, band=band), AMPLITUDE)
    for band in None, 0, 3, "phase":
        with pytest.raises(FormatError, match=r"2 bands \(1 is 'Intensity', .*band="):
            read_array(name, band=band)


def test_colours_and_pages():
    assert_array_equal(read_array(write("a.tif", *[OPACITY] * 3)), OPACITY)
    with pytest.raises(FormatError, match="the colour red"):
        read_array(write("a.tif", OPACITY, OPACITY, ~OPACITY))
    with rasterio.open(write("a.tif", OPACITY, **PLACE), "r+") as file:
        file.write_colormap(1, {0: (9, 9, 9), 255: (0, 0, 0)})
    with pytest.raises(FormatError, match="1 is 'palette index', 2 is 'brightness'"):
        read_array("a.tif")
    assert_array_equal(read_array("a.tif", band=1), OPACITY)
    assert_array_equal(read_array("a.tif", band=2), 9 * LAKE)
    write("b.tif", AMPLITUDE)
    write("b.tif", PHASE, APPEND_SUBDATASET="YES")
    with pytest.raises(FormatError, match="2 pages"):
        read_array("b.tif")
    assert_array_equal(read_array("b.tif", band=2), PHASE)


def test_netcdf_variables():
    assert_array_equal(read_array(netcdf("a.grd", z=PHASE), band="z"), PHASE)
    assert_array_equal(read_array(netcdf("a.grd", np.arange(6), z=PHASE)), PHASE[::-1])
    name = netcdf("a.nc", coherence=COHERENCE, stack=np.stack([AMPLITUDE, PHASE]))
    assert_array_equal(read_weights(name, (6, 8)), COHERENCE)
    assert_array_equal(read_array(name, band="stack:2"), PHASE)
    with pytest.raises(FormatError, match="2 variables"):
        read_array(name)
    with pytest.raises(FormatError, match="band='2:N'"):
        read_array(name, band="stack")
    with h5py.File("a.h5", "w") as file:
        file["group/z"] = PHASE
    assert_array_equal(read_array("a.h5"), PHASE)
    netcdf("b.nc", -np.arange(6), a=AMPLITUDE, b=PHASE)
    assert_array_equal(read_array(vrt("b.vrt", source('NETCDF:"b.nc":b'))), PHASE)


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("north", [[0, 1, 2, 3, 4, 50], [9, 8, 7, 6, 5, 4]])
@pytest.mark.parametrize("axes", [("lat", "lon"), ("lon", "lat")])
def test_netcdf_is_north_up_however_it_is_stored(version, north, axes):
    stored = FILLED[:: 1 if north[0] else -1]
    stored, ticks = stored if axes[0] == "lat" else stored.T, {"lat": north, "lon": range(8)}
    marks = {"_FillValue": np.float32(-1), "missing_value": np.float32(-9999)}
    if version == 3:
        with scipy.io.netcdf_file("a.nc", "w") as file:
            for axis in axes:
                file.createDimension(axis, len(ticks[axis]))
                file.createVariable(axis, "d", (axis,))[:] = ticks[axis]
            file.createVariable("z", "f", axes)[:] = stored
            file.variables["z"]._attributes.update(marks)
    else:
        with h5py.File("a.nc", "w") as file:
            file.create_dataset("z", data=stored).attrs.update(marks)
            for axis, dimension in zip(axes, file["z"].dims, strict=True):
                file.create_dataset(axis, data=np.float64(ticks[axis])).make_scale(axis)
                dimension.attach_scale(file[axis])
    assert_array_equal(read_array("a.nc"), HOLED)


@pytest.mark.parametrize("name", ["coherence_std", "coh_mask", "correlation length"])
def test_a_band_that_only_mentions_what_is_wanted(name):
    np.savez("a.npz", quality=COHERENCE, **{name: AMPLITUDE})
    with pytest.raises(FormatError, match="2 arrays"):
        read_weights("a.npz", (6, 8))
    np.savez("a.npz", coh_IW1_VV_12Jan2020=COHERENCE, **{name: AMPLITUDE})
    assert_array_equal(read_weights("a.npz", (6, 8)), COHERENCE)


def test_a_vrt_may_take_the_phase_of_complex_pixels():
    write("a.int", np.exp(1j * PHASE), driver="ISCE")
    steps = "<PixelFunctionType>phase</PixelFunctionType><SourceTransferType>CFloat32"
    inside = f"{steps}</SourceTransferType>{source('a.int')}"
    name = vrt("a.vrt", inside, 'dataType="Float32" subClass="VRTDerivedRasterBand"')
    assert_allclose(read_array(name), PHASE, atol=1e-6)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_nifti_volumes(kind):
    echoes = np.arange(120, dtype=np.int16).reshape(3, 4, 5, 2)
    image = kind(echoes, np.eye(4))
    image.header.set_slope_inter(0.5, -1)
    image.to_filename("a.nii.gz")
    assert_array_equal(read_array("a.nii.gz", band=2), echoes[..., 1] / 2 - 1)
    assert np.argwhere(np.isnan(read_array("a.nii.gz", band=2, nodata=3))).tolist() == [[0, 0, 1]]
    data = kind(echoes[..., :1], np.eye(4)).to_bytes()
    assert_array_equal(read_array(io.BytesIO(data)), echoes[..., 0])
    with pytest.raises(FormatError, match="NIfTI file: it is damaged"):
        read_array(io.BytesIO(data[:-9]))


@pytest.mark.parametrize(
    ("form", "part"),
    [
        ("ENVI", "a.img"),
        ("raw VRT", "a.bin"),
        ("ESRI ASCII", "a.asc"),
        ("big", "a"),
        ("NetCDF", "a.nc"),
    ],
)
def test_a_file_that_is_cut_short_is_not_padded(form, part):
    name = MARKED[form]()
    Path(part).write_bytes(Path(part).read_bytes()[:-40])
    with pytest.raises(FormatError, match="cut short|cells, but"):
        read_array(name)


def test_coordinates_that_are_cut_off_are_refused():
    data = Path(netcdf("a.nc", np.arange(6), z=PHASE)).read_bytes()
    with pytest.raises(FormatError, match="cut short"):
        read_array(io.BytesIO(data[:-8]))


def test_pixels_find_the_vrt_beside_them():
    PHASE.astype(">f4").tofile("a.phs")
    raw_vrt("a.phs.vrt", "a.phs", "<ByteOrder>MSB</ByteOrder>")
    assert_array_equal(read_array("a.phs"), PHASE)


def test_a_word_in_esri_ascii_is_not_zero():
    text = Path(esri_ascii("a.asc", FILLED)).read_text()
    with pytest.raises(FormatError, match="line 8: 'lake' is not a number"):
        read_array(io.StringIO(text.replace(" -9999 ", " lake ")))


def test_anothers_header_does_not_capture_a_file():
    write("a.img", np.exp(1j * PHASE), driver="ENVI")
    Path("a.csv").write_text("4;0\n7;5\n")
    assert read_array("a.csv").tolist() == [[4, 0], [7, 5]]
    COHERENCE.tofile("a.cor")
    with pytest.raises(FormatError, match="dtype=.* without a.hdr"):
        read_weights("a.cor", (6, 8))
    assert_array_equal(read_weights("a.cor", (6, 8), dtype="float32"), COHERENCE)


@pytest.mark.parametrize("kind", ["TIFF", "ENVI", "NetCDF", "ESRI ASCII", "VRT", "NIfTI"])
def test_without_the_extra_the_format_is_named(monkeypatch, kind):
    nibabel.Nifti1Image(PHASE, np.eye(4)).to_filename("a.nii")
    name = "a.nii" if kind == "NIfTI" else MARKED.get(kind, MARKED["tag"])()
    for module in "rasterio", "nibabel":
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(FormatError, match=f"{kind} files need .* the extra 'raster'"):
        read_array(name)


def test_raw_weights_beside_a_header_need_no_extra(monkeypatch):
    write("a.cor", COHERENCE, driver="ISCE")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(FormatError, match="dtype=.* without a.cor.xml"):
        read_weights("a.cor", (6, 8))
    assert_array_equal(read_weights("a.cor", (6, 8), dtype="float32"), COHERENCE)


def test_a_header_that_promises_too_much_is_refused(monkeypatch):
    write("a.tif", np.zeros((2000, 2000), np.uint8), compress="deflate")
    header = nibabel.Nifti1Header()
    header.set_data_shape((900, 900, 900))
    Path("a.nii").write_bytes(header.binaryblock + bytes(4))
    np.savez_compressed("a.npz", np.zeros(10**6))
    monkeypatch.setattr(limits, "available_memory", lambda: 10**7)
    for name in "a.tif", vrt("a.vrt", source("a.tif")), "a.nii", "a.npz":
        with pytest.raises(limits.TooLargeError):
            read_array(name)
