"""No header makes a reader fetch anything or run code. The only address is our own listener."""

import select
import socket
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio

from jaxflow.formats import FormatError, read_array
from tests.formats.samples import PHASE, raw_vrt, source, vrt, write


@pytest.fixture
def url(tmp_path, monkeypatch):
    """An address that must not have been called when the test ends."""
    monkeypatch.chdir(tmp_path)
    for name, value in ("no_proxy", "*"), ("NO_PROXY", "*"), ("GDAL_HTTP_TIMEOUT", "1"):
        monkeypatch.setenv(name, value)
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}/a.tif"
        assert not select.select([server], [], [], 0)[0], "a reader called the address"


def service(url):
    """A local file that describes tiles on a server."""
    window = "<UpperLeftX>0</UpperLeftX><UpperLeftY>6</UpperLeftY><LowerRightX>8</LowerRightX>"
    window += "<LowerRightY>0</LowerRightY><TileLevel>0</TileLevel><SizeX>8</SizeX><SizeY>6</SizeY>"
    server = f'<Service name="TMS"><ServerUrl>{url}</ServerUrl></Service>'
    return f"<GDAL_WMS>{server}<DataWindow>{window}</DataWindow><Timeout>1</Timeout></GDAL_WMS>"


@pytest.mark.parametrize(
    "form", ["{}", "/vsicurl/{}", "/vsizip//vsicurl/{}/b", "vrt://{}", 'NETCDF:"{}":z', "WMS:{}"]
)
def test_a_remote_source_is_refused(url, form):
    name = form.format(url)
    inner = vrt("inner.vrt", source(name))
    mask = f"<MaskBand><VRTRasterBand>{source(name)}</VRTRasterBand></MaskBand>"
    for file in inner, vrt("a.vrt", source(inner)), raw_vrt("b.vrt", name), vrt("c.vrt", mask):
        with pytest.raises(FormatError, match="not a local file"):
            read_array(file)


@pytest.mark.parametrize(
    "inside",
    [
        "<simplesource><SOURCEFILENAME>{}</SOURCEFILENAME></simplesource>",
        '<SimpleSource SourceFilename="{}"/>',
        "<SimpleSource><SourceFilename><![CDATA[{}]]></SourceFilename></SimpleSource>",
        "<SimpleSource><SourceDataset>{}</SourceDataset></SimpleSource>",
        "<SimpleSource><SourceFilename>b.tif</SourceFilename>"
        '<OpenOptions><OOI key="ROOT_PATH">{}</OOI></OpenOptions></SimpleSource>',
    ],
)
def test_other_spellings_of_a_source_are_refused(url, inside):
    write("b.tif", PHASE)
    with pytest.raises(FormatError, match="local"):
        read_array(vrt("a.vrt", inside.format(url)))


def test_a_local_file_is_never_a_service(url):
    Path("tiles.xml").write_text(service(url))
    for name in "tiles.xml", vrt("a.vrt", source("tiles.xml")):
        with pytest.raises(FormatError):
            read_array(name)
    # Under a header, the same text is only pixels.
    pixels = np.frombuffer(service(url).encode().ljust(480), np.uint8).reshape(6, 80)
    write("b.img", pixels, driver="ENVI")
    assert (read_array(vrt("b.vrt", source("b.img"))) == pixels[:, :8]).all()


def test_overviews_masks_and_projections_are_not_fetched(url):
    write("a.tif", PHASE)
    Path("a.tif.ovr").write_text(service(url))
    flags = '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
    vrt("a.tif.msk", source(url), 'dataType="Byte"', flags)
    overview = f"<Overview><SourceFilename>{url}</SourceFilename></Overview>"
    for name in "a.tif", vrt("a.vrt", source("a.tif") + overview):
        assert (read_array(name) == PHASE).all()
    with pytest.raises(FormatError, match="only plain local sources"):
        read_array(vrt("a.vrt", source("a.tif"), root=f"<SRS>{url}</SRS>"))
    Path("a.tif.aux.xml").write_text(f"<PAMDataset><SRS>{url}</SRS></PAMDataset>")
    with pytest.raises(FormatError):
        read_array("a.tif")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_overviews_that_metadata_names_are_refused(url):
    item = f'<Metadata domain="overviews"><MDI key="OVERVIEW_FILE">{url}</MDI></Metadata>'
    for name, driver in ("a.tif", "GTiff"), ("b.img", "ENVI"):
        write(name, PHASE, driver=driver)
        Path(name + ".aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
    with rasterio.open(write("c.tif", PHASE), "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=url)
    for name in "a.tif", "b.img", "c.tif", vrt("a.vrt", source("c.tif")):
        with pytest.raises(FormatError, match="file of overviews"):
            read_array(name)


def test_no_code_is_run(url, monkeypatch):
    monkeypatch.setenv("GDAL_VRT_ENABLE_PYTHON", "YES")
    code = "<PixelFunctionCode>open('ran', 'w')\ndef phase(*a, **k): pass</PixelFunctionCode>"
    names = "<PixelFunctionType>phase</PixelFunctionType>"
    names += "<PixelFunctionLanguage>Python</PixelFunctionLanguage>"
    with pytest.raises(FormatError, match="no code is run"):
        read_array(vrt("a.vrt", names + code, 'subClass="VRTDerivedRasterBand"'))
    assert not Path("ran").exists()


def test_sources_in_a_circle_or_missing(url):
    vrt("a.vrt", source(vrt("b.vrt", source("a.vrt"))))
    with pytest.raises(FormatError, match="in a circle"):
        read_array("a.vrt")
    with pytest.raises(FormatError, match="is missing or is no file"):
        read_array(raw_vrt("c.vrt", "."))


@pytest.fixture
def received(tmp_path, monkeypatch):
    """A working folder, beside which lie rasters that are not its files' to name."""
    PHASE.tofile(tmp_path / "other.bin")
    write(tmp_path / "other.tif", PHASE)
    (tmp_path / "received").mkdir()
    monkeypatch.chdir(tmp_path / "received")
    return tmp_path


def linked(name, target, result):
    Path(name).unlink(missing_ok=True)
    Path(name).symlink_to(target)
    return result


@pytest.mark.parametrize(
    "make",
    [
        lambda: raw_vrt("a.tif", "../other.bin"),
        lambda: raw_vrt("a.vrt", Path("../other.bin").resolve()),
        lambda: vrt("a.vrt", source(vrt("b.vrt", source("../other.tif")))),
        lambda: linked("b.bin", "../other.bin", raw_vrt("a.vrt", "b.bin")),
        lambda: linked("up", "..", raw_vrt("a.vrt", "up/other.bin")),
        lambda: linked(write("a.img", PHASE, driver="ENVI"), "../other.bin", "a.hdr"),
    ],
)
def test_a_file_names_only_what_lies_beside_or_below_it(received, make):
    name = make()
    with pytest.raises(FormatError, match="outside its own folder; give allow_folder="):
        read_array(name)
    assert (read_array(name, allow_folder=received) == PHASE).all()


def test_a_stream_has_no_folder_and_a_link_has_its_targets(received):
    name = vrt("a.vrt", source(write("b.tif", PHASE)))
    with open(name, "rb") as stream, pytest.raises(FormatError, match="outside"):
        read_array(stream)
    write(received / "c.img", PHASE, driver="ENVI")
    assert (
        read_array(linked("c.hdr", "../c.hdr", linked("c.img", "../c.img", "c.img"))) == PHASE
    ).all()


@pytest.mark.parametrize("way", ["storage", "link", "virtual"])
def test_netcdf_reaches_into_no_other_file(received, way):
    with h5py.File("../other.h5", "w") as file:
        file["z"] = PHASE
    with h5py.File("a.nc", "w") as file:
        group = file.create_group("inner")
        if way == "storage":
            group.create_dataset("z", (6, 8), "f4", external=[("../other.bin", 0, 192)])
        elif way == "link":
            group["z"] = h5py.ExternalLink("../other.h5", "z")
        else:
            layout = h5py.VirtualLayout((6, 8), "f4")
            layout[:] = h5py.VirtualSource("../other.h5", "z", (6, 8))
            group.create_virtual_dataset("z", layout)
    for name in "a.nc", vrt("a.vrt", source("a.nc")):
        with pytest.raises(FormatError, match="'inner/z' lies in another file"):
            read_array(name)
