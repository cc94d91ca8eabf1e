"""Open rasters with rasterio, so that nothing in them can make GDAL reach for another file.

GDAL sees only copies in memory, under names of our own, and is told which driver to use.
"""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...runtime.advice import Option
from ...runtime.limits import require_memory
from .._errors import FormatError, parsing, quote
from .._input import MEMORY_PER_BYTE, Content, decode_text, read_content, require_extra
from .._kinds import ESRI_ASCII, HDF5, NETCDF, TIFF, VRT, kind_of
from ._netcdf import check_netcdf
from ._raster import require_pixels
from ._sidecars import Pair, find_pair, sidecars
from ._vrt import local_vrt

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
def sandbox(file: str, kind: str, path: str | None, allowed: Any) -> Iterator["Sandbox"]:
    """It reads only beside or below `path`, the user's file, or in an `allowed` folder."""
    homes = [Path(path).parent, Path(path).resolve().parent] if path else []
    folders = [Path(each).resolve() for each in homes + [allowed] * (allowed is not None)]
    rasterio = require_extra("rasterio", "raster", file, kind)
    with parsing(file, kind), contextlib.ExitStack() as stack:
        stack.enter_context(rasterio.Env(session=rasterio.session.DummySession(), **_SETTINGS))
        yield Sandbox(rasterio, stack, folders)


class Sandbox:
    """The copies and datasets of one reading. `files` lists what was read from disk."""

    def __init__(self, rasterio: Any, stack: contextlib.ExitStack, folders: list[Path]) -> None:
        self.rasterio, self.stack, self.folders = rasterio, stack, folders
        self.files: list[str] = []
        self._staged: dict[tuple[str, str | None], str] = {}
        self._raw: dict[str, tuple[str, int]] = {}
        self._depth = self._bytes = 0

    def open(self, content: Content, kind: str, path: str | None) -> Any:
        """A file that describes itself. With its `path`, the files beside it count too."""
        data = decode_text(content).encode() if kind == ESRI_ASCII else content.data
        if kind == VRT:
            data = local_vrt(content, os.path.dirname(path or ""), self._bare, self._source)
        elif DRIVERS[kind] == "netCDF":
            check_netcdf(content)
        name = self._copy(data, ".nc" if DRIVERS[kind] == "netCDF" else ".img", path)
        dataset = self.dataset(content.name, name, DRIVERS[kind])
        if kind == ESRI_ASCII:
            _check_cells(content.name, data, dataset.width * dataset.height)
        return dataset

    def open_pair(self, pair: Pair) -> Any:
        """Bare pixels with a header file."""
        header, file = self._read(pair.header_path), pair.pixel_path
        if pair.header.kind == VRT:
            return self.open(header, VRT, pair.header_path)
        text = header.data if pair.header.suffix == ".xml" else decode_text(header).encode()
        text, packed = re.subn(rb"(?im)^ *file compression *= *1 *$", b"", text)
        data = self._read(file, decompress=bool(packed)).data
        # ROI_PAC's driver takes the type and the bands from the name's ending.
        ending = re.search(r"\.[a-zA-Z]+$", file)
        name = self._copy(data, ending[0].lower() if ending else ".img", file)
        base = name.rpartition(".")[0] if pair.header.suffix == ".hdr" else name
        self._put(text, base + pair.header.suffix)
        dataset = self.dataset(file, name, pair.header.driver)
        # GDAL would read zeros past the end, and a part of a file that is not the header's.
        row = dataset.width * dataset.count * itemsize(dataset)
        start = re.search(rb"(?im)^\s*(header offset *=|skipbytes)\s*([0-9]{1,18})", text)
        size = row * dataset.height + (int(start[2]) if start else 0)
        if not size <= len(data) < size + row:
            cause = f"it has {len(data):,} bytes, but {header.name} describes {size:,}"
            raise FormatError(file, None, f"{cause}; it is cut short, or the header is not its own")
        return dataset

    def dataset(self, file: str, name: str, driver: str) -> Any:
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
        if not any(map(Path(os.path.realpath(path)).is_relative_to, self.folders)):
            cause = "the input names this file, which lies outside its own folder"
            raise FormatError(path, None, cause, Option("allow_folder", ..., "to let it be read"))
        if not os.path.isfile(path):
            raise FormatError(path, None, "the input names this, but it is missing or is no file")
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
        for source, more in sidecars(path).items() if path else ():
            if more != ".ovr":
                extra = self._read(source).data
                # GDAL would try every driver on a mask.
                if more != ".msk" or kind_of(extra) == TIFF:
                    self._put(extra, base + ending * (more in (".aux.xml", ".msk")) + more)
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
            dataset = self.dataset(path, f'NETCDF:"{dataset.name}":{variable}', "netCDF")
        self._count(dataset.width * dataset.height * dataset.count * itemsize(dataset))
        self._depth = depth
        self._staged[key] = self.stack.enter_context(self.rasterio.MemoryFile()).name
        copy(dataset, self._staged[key], driver="GTiff")
        return self._staged[key]


def itemsize(dataset: Any) -> int:
    names = ("int32" if name == "complex_int16" else name for name in dataset.dtypes)
    return max((np.dtype(name).itemsize for name in names), default=0)


def _check_cells(file: str, data: bytes, count: int) -> None:
    """GDAL reads a word as zero, and passes over cells that are too many."""
    start = heading.end() if (heading := _ESRI_HEADING.match(data)) else 0
    if word := _NOT_A_NUMBER.search(data.lower(), start):
        line = data.count(b"\n", 0, word.start()) + 1
        raise FormatError(file, line, f"{quote(word[0])} is not a number")
    if (found := len(data[start:].split())) != count:
        raise FormatError(file, None, f"it has {found:,} cells, but its heading says {count:,}")
