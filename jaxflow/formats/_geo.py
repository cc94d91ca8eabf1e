"""One band of a georeferenced raster, in and out, through rasterio."""

import warnings
from typing import IO, Any

import numpy as np
from jaxtyping import Bool, Float, Num

from jaxflow.formats._bands import Raster, Wanted, require_pixels
from jaxflow.formats._errors import FormatError, warn
from jaxflow.formats._fill import equals
from jaxflow.formats._input import Content, require_extra
from jaxflow.formats._sandbox import Sandbox, itemsize, sandbox
from jaxflow.formats._sidecars import Pair


def read_described(content: Content, kind: str, path: str | None, wanted: Wanted) -> Raster:
    with sandbox(content.name, kind) as box:
        return _raster(content.name, box, box.open(content, kind, path), wanted)


def read_pair(pair: Pair, wanted: Wanted) -> Raster:
    with sandbox(pair.pixel_path, pair.header.kind) as box:
        return _raster(pair.pixel_path, box, box.open_pair(pair), wanted)


def require_rasterio(file: str) -> Any:
    return require_extra("rasterio", "raster", file, "GeoTIFF")


def write_geotiff(
    stream: IO[bytes],
    file: str,
    image: Float[np.ndarray, "height width"],
    place: dict[str, Any] | None,
) -> None:
    """One band, in which NaN is marked as no data."""
    rasterio, (height, width) = require_rasterio(file), image.shape
    layout = {"width": width, "height": height, "count": 1, "dtype": image.dtype, "nodata": np.nan}
    unplaced = rasterio.errors.NotGeoreferencedWarning
    with warnings.catch_warnings(action="ignore", category=unplaced), rasterio.MemoryFile() as copy:
        with copy.open(driver="GTiff", **layout, **(place or {})) as dataset:
            dataset.write(image, 1)
        stream.write(copy.getbuffer())


def _raster(file: str, box: Sandbox, dataset: Any, wanted: Wanted) -> Raster:
    if dataset.driver == "netCDF":
        dataset, wanted = box.variable(file, dataset, wanted)
    if not dataset.count:
        raise FormatError(file, None, "the file holds no image")
    if dataset.driver == "GTiff" and (pages := len(dataset.subdatasets)) > 1:
        dataset, wanted = (
            box.page(file, dataset, wanted.choose(file, [""] * pages, "page")),
            Wanted(),
        )
    # GDAL unpacks all the bands of a pixel together.
    if dataset.profile.get("interleave") == "pixel":
        require_pixels(file, (*dataset.block_shapes[0], dataset.count), itemsize(dataset))
    colours = [colour.name for colour in dataset.colorinterp]
    band = _band(file, dataset, colours, wanted)
    values = dataset.read(band)
    missing = _missing(dataset, band, values, colours)
    scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
    if (scale, offset) != (1, 0):
        with np.errstate(invalid="ignore", over="ignore"):
            values = values * np.float64(scale) + offset
    return Raster(values, missing, _place(dataset), tuple(box.files))


def _band(file: str, dataset: Any, colours: list[str], wanted: Wanted) -> int:
    """The band's number, from 1."""
    names = [name or "" for name in dataset.descriptions]
    if wanted.band is None:
        shown = [band for band, colour in enumerate(colours, 1) if colour != "alpha"]
        if colours[0] == "palette":
            remedy = f"to confirm it, give {wanted.option} 1 (band= in Python)"
            warn(file, None, f"its palette's indices were read, and not its colours; {remedy}")
        if len(shown) == 1:
            return shown[0]
        if colours[:3] == ["red", "green", "blue"] and len(shown) == 3:
            if all(np.array_equal(dataset.read(1), dataset.read(band)) for band in (2, 3)):
                return 1
            names[:3] = [
                name or f"the colour {c}" for name, c in zip(names, colours[:3], strict=False)
            ]
        if dataset.count == 2 and dataset.driver != "GTiff" and wanted.is_second(file):
            return 2
    return wanted.choose(file, names) + 1


def _missing(
    dataset: Any, band: int, values: Num[np.ndarray, "height width"], colours: list[str]
) -> Bool[np.ndarray, "height width"]:
    mark, flags = dataset.nodatavals[band - 1], dataset.mask_flag_enums[band - 1]
    missing = np.zeros(values.shape, bool) if mark is None else equals(values, mark)
    # GDAL's own mask for a mark would take a complex value with a real part of 0 for no data.
    if values.dtype.kind != "c" or "nodata" not in [flag.name for flag in flags]:
        missing |= dataset.read_masks(band) == 0
    # It also passes over alpha beside floats, or beside a mark.
    if "alpha" in colours and colours[band - 1] != "alpha":
        missing |= dataset.read(colours.index("alpha") + 1) == 0
    return missing


def _place(dataset: Any) -> dict[str, Any] | None:
    points, system = dataset.gcps
    place = {"gcps": points, "crs": system} if points else {}
    if not dataset.transform.is_identity or dataset.crs:
        place = {"transform": dataset.transform, "crs": dataset.crs}
    if dataset.rpcs:
        place["rpcs"] = dataset.rpcs
    return place or None
