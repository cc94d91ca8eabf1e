"""One band of a georeferenced raster, through rasterio."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Num

from ...runtime.advice import Option
from .._errors import FormatError, quote
from .._input import Content
from ._netcdf import conventions
from ._raster import Place, Raster, Wanted, brightness, equals, require_pixels
from ._sandbox import Sandbox, itemsize, sandbox
from ._sidecars import Pair


def read_described(content: Content, kind: str, path: str | None, wanted: Wanted) -> Raster:
    with sandbox(content.name, kind, path, wanted.allow_folder) as box:
        dataset = box.open(content, kind, path)
        if dataset.driver == "netCDF":
            return _variable(content, box, dataset, wanted)
        return _raster(content.name, box, dataset, wanted)


def read_pair(pair: Pair, path: str | None, wanted: Wanted) -> Raster:
    with sandbox(pair.pixel_path, pair.header.kind, path, wanted.allow_folder) as box:
        return _raster(pair.pixel_path, box, box.open_pair(pair), wanted)


def _variable(content: Content, box: Sandbox, dataset: Any, wanted: Wanted) -> Raster:
    """One variable of a NetCDF file, with north up if it has coordinates."""
    file, paths = content.name, [name.rpartition(":")[2] for name in dataset.subdatasets]
    if not paths and not dataset.count:
        raise FormatError(file, None, "the file holds no image")
    single, paths = not paths, paths or [dataset.tags(1)["NETCDF_VARNAME"]]
    names = [path.rpartition("/")[2] for path in paths]
    names = names if len({*names}) == len(names) else paths
    first, colon, rest = str(wanted.band).partition(":")
    if single and not colon and first.isdecimal():
        first, colon, rest = "1", ":", first
    at = replace(wanted, band=first if colon else wanted.band).choose(file, names, "variable")
    marks, place = conventions(content, paths[at].lstrip("/"))
    name = dataset.name if single else f'NETCDF:"{dataset.name}":{paths[at]}'
    dataset = box.dataset(file, name, "netCDF")
    if dataset.count > 1 and not rest:
        cause = f"{quote(names[at])} has {dataset.count} bands"
        raise FormatError(file, None, cause, Option("band", f"{at + 1}:N", "to choose one"))
    # GDAL turns over even a grid with no coordinates, on a guess that holds only for its own.
    if place or (dataset.transform.is_identity and "NC_GLOBAL#GDAL" not in dataset.tags()):
        with box.rasterio.Env(GDAL_NETCDF_BOTTOMUP="NO"):
            dataset = box.dataset(file, name, "netCDF")
    raster = _raster(file, box, dataset, replace(wanted, band=rest or None)).without(*marks)
    if place is None or tuple(map(len, place.ticks)) != raster.values.shape:
        return raster
    turn = -1 if place.axes[0, 0] else 1
    ys, xs = place.ticks[::turn]
    flip = -1 if ys[0] < ys[-1] else 1
    parts: Any = raster.values, raster.missing, raster.stored
    values, missing, stored = ((np.transpose(x) if turn < 0 else x)[::flip] for x in parts)
    degrees = place.in_degrees or place.units.count("degree") == 2
    place = Place([ys[::flip], xs], system=dataset.crs, in_degrees=degrees, units=place.units)
    return Raster(values, missing, place, stored, {}, raster.files)


def _raster(file: str, box: Sandbox, dataset: Any, wanted: Wanted) -> Raster:
    if not dataset.count:
        raise FormatError(file, None, "the file holds no image")
    if dataset.driver == "GTiff" and (pages := len(dataset.subdatasets)) > 1:
        page = dataset.subdatasets[wanted.choose(file, [""] * pages, "page")].split(":", 1)[1]
        dataset, wanted = box.dataset(file, f"GTIFF_DIR:{page}", "GTiff"), Wanted()
    # GDAL unpacks all the bands of a pixel together.
    if dataset.profile.get("interleave") == "pixel":
        require_pixels(file, (*dataset.block_shapes[0], dataset.count), itemsize(dataset))
    colours = [colour.name for colour in dataset.colorinterp]
    palette = colours[0] == "palette" and dataset.count == 1
    band = 1 if palette else _band(file, dataset, colours, wanted)
    values = stored = dataset.read(band)
    scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
    if palette:
        values = _from_palette(file, dataset.colormap(1), stored, wanted)
    if (scale, offset) != (1, 0):
        with np.errstate(invalid="ignore", over="ignore"):
            values = values * np.float64(scale) + offset
    missing, (place, header) = _missing(dataset, band, stored, colours), _place(box, dataset)
    return Raster(values, missing, place, stored, header, tuple(box.files))


def _band(file: str, dataset: Any, colours: list[str], wanted: Wanted) -> int:
    """The band's number, from 1."""
    names = [name or "" for name in dataset.descriptions]
    if wanted.band is None:
        shown = [band for band, colour in enumerate(colours, 1) if colour != "alpha"]
        if len(shown) == 1:
            return shown[0]
        if colours[:3] == ["red", "green", "blue"] and len(shown) == 3:
            if all(np.array_equal(dataset.read(1), dataset.read(band)) for band in (2, 3)):
                return 1
            names[:3] = [names[at] or f"the colour {colours[at]}" for at in range(3)]
        if dataset.count == 2 and dataset.driver != "GTiff" and wanted.is_second(file):
            return 2
    return wanted.choose(file, names) + 1


def _from_palette(file: str, palette: Any, indices: np.ndarray, wanted: Wanted) -> np.ndarray:
    """The indices may be the data, or only stand for colours. Of a grey scale, both agree."""
    used, places = np.unique(indices, return_inverse=True)
    grey = brightness(np.array([palette.get(index, (0, 0, 0))[:3] for index in used.tolist()]))
    if wanted.band is None and (grey == used).all():
        return indices
    return grey[places] if wanted.choose(file, ["palette index", "brightness"]) else indices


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


def _place(box: Sandbox, dataset: Any) -> tuple[Place | None, dict[str, Any]]:
    """Where the cells are, and the keywords that give an output the same georeferencing."""
    (points, system), transform = dataset.gcps, dataset.transform
    header = {"rpcs": dataset.rpcs} if dataset.rpcs else {}
    if points and transform.is_identity:
        header |= {"gcps": points, "crs": system or box.rasterio.crs.CRS()}
        transform = box.rasterio.transform.from_gcps(points)
    elif (system := dataset.crs) or not transform.is_identity:
        header |= {"transform": transform, "crs": system}
    # GDAL counts from the corner of a pixel, and takes the column first.
    affine = np.reshape(transform[:6], (2, 3))
    centres = np.c_[affine[:, 1::-1], affine[:, 2] + affine[:, 0] / 2 + affine[:, 1] / 2]
    place = None if transform.is_identity else Place.of(centres, dataset.shape)
    degrees = bool(system and system.is_geographic)
    return place and place._replace(system=system, in_degrees=degrees), header
