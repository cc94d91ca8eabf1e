"""Open rasters with rasterio, so that nothing in them can make GDAL reach for another file.

GDAL sees only copies in memory, under names of our own, and is told which driver to use.
"""

import contextlib
import io
import os
import re
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxflow.formats._bands import Wanted, require_pixels
from jaxflow.formats._errors import FormatError, quote, warn
from jaxflow.formats._input import MEMORY_PER_BYTE, Content, read_content, require_extra, text_bytes
from jaxflow.formats._kinds import ESRI_ASCII, HDF5, NETCDF, TIFF, VRT, kind_of
from jaxflow.formats._sidecars import Pair, find_pair
from jaxflow.formats._vrt import local_vrt
from jaxflow.runtime.limits import TooLargeError, require_memory

DRIVERS = {TIFF: "GTiff", NETCDF: "netCDF", HDF5: "netCDF", ESRI_ASCII: "AAIGrid", VRT: "VRT"}
_SETTINGS = {
    "AAIGRID_DATATYPE": "Float64",  # or it would round to 32 bits
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    # Newer versions ask for these before a raw band may read our copy in memory.
    "GDAL_VRT_ENABLE_RAWRASTERBAND": "YES",
    "GDAL_VRT_RAWRASTERBAND_ALLOWED_SOURCE": "ALL",
}
_DEEPEST = 8
_ESRI_HEADING = re.compile(rb"(\s*(?i:ncols|nrows|[xy]ll\w+|cellsize|d[xy]|nodata_value)\s+\S+)+")
_NOT_A_NUMBER = re.compile(rb"(?<!\S)(?![-+]?([0-9]*[.,]?[0-9]+[.,]?(e[-+]?[0-9]+)?|nan)(?!\S))\S+")


@contextlib.contextmanager
def sandbox(file: str, kind: str) -> Iterator["Sandbox"]:
    rasterio = require_extra("rasterio", "raster", file, kind)
    from rasterio._err import CPLE_BaseError

    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(rasterio.Env(session=rasterio.session.DummySession(), **_SETTINGS))
            stack.enter_context(warnings.catch_warnings())
            for category in "NotGeoreferencedWarning", "NodataShadowWarning":
                warnings.simplefilter("ignore", getattr(rasterio.errors, category))
            yield Sandbox(rasterio, stack)
    except (FormatError, TooLargeError):
        raise
    except (rasterio.errors.RasterioError, CPLE_BaseError, ValueError, KeyError) as error:
        reason = re.sub(r"/vsimem/\w+/", "", str(error.__cause__ or error))
        reason = "".join(filter(str.isprintable, reason))[:200]
        raise FormatError(file, None, f"cannot be read as {kind} ({reason})") from error


class Sandbox:
    """The copies and datasets of one reading. `files` lists what was read from disk."""

    def __init__(self, rasterio: Any, stack: contextlib.ExitStack) -> None:
        self.rasterio, self.stack = rasterio, stack
        self.files: list[str] = []
        self._staged: dict[tuple[str, str | None], str] = {}
        self._raw: dict[str, tuple[str, int]] = {}
        self._depth = self._bytes = 0

    def open(self, content: Content, kind: str, path: str | None) -> Any:
        """A file that describes itself. With its `path`, the files beside it count too."""
        data = text_bytes(content) if kind == ESRI_ASCII else content.data
        if kind == VRT:
            data = local_vrt(content, os.path.dirname(path or ""), self._bare, self._source)
        name = self._copy(data, ".nc" if DRIVERS[kind] == "netCDF" else ".img", path)
        dataset = self._open(content.name, name, DRIVERS[kind])
        if kind == ESRI_ASCII:
            _check_cells(content.name, data, dataset.width * dataset.height)
        if data.startswith((b"CDF\1", b"CDF\2")):
            _check_variables(content.name, data)
        return dataset

    def open_pair(self, pair: Pair) -> Any:
        """Bare pixels with a header file."""
        header, file = self._read(pair.header_path), pair.pixel_path
        if pair.header.kind == VRT:
            return self.open(header, VRT, pair.header_path)
        text = header.data if pair.header.suffix == ".xml" else text_bytes(header)
        text, packed = re.subn(rb"(?im)^ *file compression *= *1 *$", b"", text)
        data = self._read(file, decompress=bool(packed)).data
        # ROI_PAC's driver takes the type and the bands from the name's ending.
        ending = re.search(r"\.[a-zA-Z]+$", file)
        name = self._copy(data, ending[0].lower() if ending else ".img", file)
        base = name.rpartition(".")[0] if pair.header.suffix == ".hdr" else name
        self._put(text, base + pair.header.suffix)
        dataset = self._open(file, name, pair.header.driver)
        # GDAL would read zeros past the end, and a part of a file that is not the header's.
        row = dataset.width * dataset.count * itemsize(dataset)
        start = re.search(rb"(?im)^\s*(header offset *=|skipbytes)\s*([0-9]{1,18})", text)
        size = row * dataset.height + (int(start[2]) if start else 0)
        if not size <= len(data) < size + row:
            cause = f"it has {len(data):,} bytes, but {header.name} describes {size:,}"
            raise FormatError(file, None, f"{cause}; it is cut short, or the header is not its own")
        return dataset

    def variable(self, file: str, dataset: Any, wanted: Wanted) -> tuple[Any, Wanted]:
        """One variable of a NetCDF file, and what is still wanted of its bands."""
        paths = [name.rpartition(":")[2] for name in dataset.subdatasets]
        names = [path.rpartition("/")[2] for path in paths]
        if len({*names}) < len(names):
            names = paths
        own = dataset.tags(1).get("NETCDF_VARNAME", "") if dataset.count else ""
        first, colon, rest = str(wanted.band).partition(":")
        if paths:
            place = wanted._replace(band=first if colon else wanted.band).choose(
                file, names, "variable"
            )
            if dataset.count == 0 or names[place] != own:
                dataset = self._open(file, f'NETCDF:"{dataset.name}":{paths[place]}', "netCDF")
        if paths or first == own:
            wanted = wanted._replace(band=rest or None)
        if paths and dataset.count > 1 and not rest:
            cause = f"{quote(names[place])} has {dataset.count} bands"
            remedy = f"choose one with {wanted.option} {place + 1}:N (band= in Python)"
            raise FormatError(file, None, f"{cause}; {remedy}")
        # GDAL turns a grid north up, and turns one with no coordinates over on a guess.
        if dataset.transform.is_identity and "NC_GLOBAL#GDAL" not in dataset.tags():
            with self.rasterio.Env(GDAL_NETCDF_BOTTOMUP="NO"):
                dataset = self._open(file, dataset.name, "netCDF")
        return dataset, wanted

    def page(self, file: str, dataset: Any, place: int) -> Any:
        """One of the images of a TIFF file."""
        return self._open(file, f"GTIFF_DIR:{dataset.subdatasets[place].split(':', 1)[1]}", "GTiff")

    def _open(self, file: str, name: str, driver: str) -> Any:
        dataset = self.stack.enter_context(self.rasterio.open(name, driver=driver, sharing=False))
        # GDAL opens the file that this names, wherever it is, as soon as a mask is asked for.
        if dataset.tags(ns="OVERVIEWS"):
            cause = "it names a file of overviews, which is never opened"
            remedy = "remove OVERVIEW_FILE from its metadata, or delete its .aux.xml"
            raise FormatError(file, None, f"{cause}; {remedy}")
        if dataset.count:
            require_pixels(file, dataset.shape, itemsize(dataset))
            require_pixels(f"a block of {file}", dataset.block_shapes[0], itemsize(dataset))
        return dataset

    def _read(self, path: str, *, decompress: bool = False) -> Content:
        self.files.append(path)
        return read_content(Path(path), decompress=decompress)

    def _put(self, data: bytes, name: str) -> str:
        self._count(len(data))
        folder, base = name.split("/")[-2:]
        self.stack.enter_context(self.rasterio.MemoryFile(data, dirname=folder, filename=base))
        return name

    def _count(self, size: int) -> None:
        self._bytes += size
        cause = f"the raster and its sources hold {self._bytes:,} bytes or more"
        require_memory(self._bytes * MEMORY_PER_BYTE, cause)

    def _copy(self, data: bytes, ending: str, path: str | None) -> str:
        """In a folder of its own, with the files that add no-data marks and georeferencing."""
        base = f"/vsimem/{uuid.uuid4().hex}/raster"
        if path is not None:
            stem = os.path.splitext(path)[0]
            beside = {path + more: base + ending + more for more in (".aux.xml", ".msk")}
            beside |= {stem + ".prj": base + ".prj"}
            beside |= {stem + more: base + ".wld" for more in (".wld", ".tfw")}
            for source, name in beside.items():
                if os.path.isfile(source):
                    extra = self._read(source).data
                    # GDAL would try every driver on a mask.
                    if not name.endswith(".msk") or kind_of(extra) == TIFF:
                        self._put(extra, name)
        return self._put(data, base + ending)

    def _bare(self, path: str, extent: int) -> str:
        if (key := os.path.realpath(path)) not in self._raw:
            data = self._read(path).data
            self._raw[key] = self._copy(data, ".raw", None), len(data)
        name, size = self._raw[key]
        if size < extent:
            cause = f"it has {size:,} bytes, but its VRT describes {extent:,}; is it cut short?"
            raise FormatError(path, None, cause)
        return name

    def _source(self, path: str, variable: str | None) -> str:
        """A VRT's source as a GeoTIFF of our own, for GDAL would try every driver on it."""
        from rasterio.shutil import copy

        if (key := (os.path.realpath(path), variable)) in self._staged:
            return self._staged[key]
        if (depth := self._depth) >= _DEEPEST:
            raise FormatError(path, None, "VRT files name each other in a circle, or too deeply")
        self._depth += 1
        content = self._read(path, decompress=True)
        if (kind := kind_of(content.data)) in DRIVERS:
            dataset = self.open(content, kind, path)
        elif kind is None and (pair := find_pair(path)):
            dataset = self.open_pair(pair)
        else:
            what = f"its format is {kind}" if kind else "it has no header"
            raise FormatError(path, None, f"{what}, so it cannot be a VRT's source")
        if variable is not None and dataset.subdatasets:
            dataset = self._open(path, f'NETCDF:"{dataset.name}":{variable}', "netCDF")
        self._count(dataset.width * dataset.height * dataset.count * itemsize(dataset))
        self._depth = depth
        self._staged[key] = self.stack.enter_context(self.rasterio.MemoryFile()).name
        copy(dataset, self._staged[key], driver="GTiff")
        return self._staged[key]


def itemsize(dataset: Any) -> int:
    names = ("int32" if name == "complex_int16" else name for name in dataset.dtypes)
    return max((np.dtype(name).itemsize for name in names), default=0)


def _check_variables(file: str, data: bytes) -> None:
    """GDAL does without coordinates that are cut off, and may then turn the image over."""
    from scipy.io import netcdf_file

    try:
        netcdf_file(io.BytesIO(data), mmap=False).close()
    except (ValueError, TypeError, LookupError, OverflowError):
        warn(file, None, "not all of its variables can be read; is it cut short?")


def _check_cells(file: str, data: bytes, count: int) -> None:
    """GDAL reads a word as zero, and passes over cells that are too many."""
    start = heading.end() if (heading := _ESRI_HEADING.match(data)) else 0
    if word := _NOT_A_NUMBER.search(data.lower(), start):
        line = data.count(b"\n", 0, word.start()) + 1
        raise FormatError(file, line, f"{quote(word[0])} is not a number")
    if (found := len(data[start:].split())) != count:
        raise FormatError(file, None, f"it has {found:,} cells, but its heading says {count:,}")
