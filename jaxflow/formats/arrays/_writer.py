"""Write an image or a volume where its input lay: as GeoTIFF, NIfTI or a NumPy file."""

import gzip
import os
import warnings
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from .._errors import FormatError
from .._input import require_extra
from .._output import atomic_output
from ._points import ROUNDING
from ._raster import Place, Raster
from ._sidecars import sidecars

TIFF_ENDINGS, NIFTI_ENDINGS = (".tif", ".tiff"), (".nii", ".nii.gz")


def require_writer(file: str) -> Any:
    """The library that writes a file of this name."""
    if file.lower().endswith(TIFF_ENDINGS):
        return require_extra("rasterio", "raster", file, "GeoTIFF")
    if file.lower().endswith(NIFTI_ENDINGS):
        return require_extra("nibabel", "raster", file, "NIfTI")
    if not file.lower().endswith(".npy"):
        raise FormatError(file, None, "end the output's name in .npy, .tif, .nii or .nii.gz")
    return np


def write_image(
    file: str, image: Float[np.ndarray, "*shape"], like: Raster, inputs: Iterable[str]
) -> None:
    """With the place of `like`, and without an older file's sidecars, which would override it."""
    library, is_tiff = require_writer(file), file.lower().endswith(TIFF_ENDINGS)
    read = {*map(os.path.realpath, inputs)}
    beside = sidecars(file) | (sidecars(os.path.realpath(file)) if os.path.islink(file) else {})
    stale = [name for name in beside if is_tiff and os.path.realpath(name) not in read]
    # These names may as well be another file's. A place inside the output overrides them.
    shared = [name for name in stale if name.lower().endswith((".wld", ".tab", ".rpb", ".txt"))]
    if shared and not like.place:
        raise FormatError(file, None, f"{shared[0]} would misplace it; use another name")
    with atomic_output(file) as stream:
        if is_tiff:
            _geotiff(library, stream, image, like)
        elif library is np:
            np.save(stream, image)
        else:
            data = _nifti(library, image, like)
            stream.write(gzip.compress(data, 6, mtime=0) if file.lower().endswith("z") else data)
        for name in stale:
            if name not in shared and name[-4:].lower() != ".prj" and os.path.exists(name):
                os.remove(name)


def _affine(place: Place | None, ndim: int) -> Float[np.ndarray, "4 4"] | None:
    """From a cell's indices to its centre, if its coordinates are evenly spaced."""
    if place is None or len(place.ticks) != ndim or place.source == "labels":
        return None
    affine = np.eye(4)
    for axis, (ticks, way) in enumerate(zip(place.ticks, place.axes, strict=True)):
        if (step := step_of(ticks)) is None:
            return None
        affine[: len(way), axis] = step * way
        affine[: len(way), 3] += ticks[0] * way
    return affine


def step_of(ticks: Float[np.ndarray, " side"]) -> float | None:
    """None if the ticks are not evenly spaced."""
    step = float(f"{(ticks[-1] - ticks[0]) / (len(ticks) - 1):.9g}") if len(ticks) > 1 else 1.0
    return step if (np.abs(np.diff(ticks) - step) < 2 * ROUNDING * abs(step)).all() else None


def _geotiff(rasterio: Any, stream: IO[bytes], image: np.ndarray, like: Raster) -> None:
    image = np.atleast_2d(image.squeeze() if image.ndim > 2 else image)
    place = {} if "nifti" in like.header else like.header
    if not place and like.place and (affine := _affine(like.place, 2)) is not None:
        across, down, centre = affine[:2, [1, 0, 3]].T
        transform = rasterio.Affine(*np.c_[across, down, centre - (across + down) / 2].flat)
        system = like.place.system or ("EPSG:4326" if like.place.in_degrees else None)
        place = {"transform": transform, "crs": system}
    layout = {"count": 1, "dtype": image.dtype, "nodata": np.nan}
    unplaced = rasterio.errors.NotGeoreferencedWarning
    with warnings.catch_warnings(action="ignore", category=unplaced), rasterio.MemoryFile() as copy:
        with copy.open("GTiff", *image.shape[::-1], **layout, **place) as dataset:
            dataset.write(image, 1)
        stream.write(copy.getbuffer())


def _nifti(nibabel: Any, image: np.ndarray, like: Raster) -> bytes:
    header = like.header.get("nifti")
    wide = isinstance(header, nibabel.Nifti2Header) or max(image.shape) >= 2**15
    affine = _affine(like.place, image.ndim) if header is None else header.get_best_affine()
    volume = (nibabel.Nifti2Image if wide else nibabel.Nifti1Image)(image, affine, header)
    volume.set_data_dtype(image.dtype)
    volume.header["cal_min"] = volume.header["cal_max"] = 0  # the wrapped range, for display
    return bytes(volume.to_bytes())
