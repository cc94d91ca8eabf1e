"""`jaxflow unwrap`."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Num

import jaxflow

from ..formats import (
    FormatError,
    Raster,
    check_fill,
    raw_image,
    read_image,
    require_rasterio,
    weight_image,
    write_geotiff,
)
from ._console import say, solving, stage
from ._files import check_outputs, check_places, destination, print_number

# A wrapped phase may span a little more than a turn, by rounding.
_SLACK = 1.01


class Reading(NamedTuple):
    """How to read the phase and the weights. `layout` is that of grids."""

    width: int | None
    dtype: str | None
    byte_order: str | None
    band: str | None
    nodata: float | None
    weight_dtype: str | None
    weight_band: str | None
    layout: dict[str, Any]


def unwrap_file(
    file: str, weight: str | None, output: str, period: float | None, plot: str | None, how: Reading
) -> None:
    as_tiff = output.lower().endswith((".tif", ".tiff"))
    if as_tiff:
        require_rasterio(output)
    elif not output.lower().endswith(".npy"):
        raise FormatError(output, None, "end the output's name in .npy, or in .tif for GeoTIFF")
    _check_options(weight, period, how)
    check_outputs([file, weight], output, plot)
    with stage("Reading"):
        rasters = [_read_phase(file, how).without(how.nodata)]
        shape = rasters[0].values.shape
        # One band of a stack, or one slice of a volume, is an image.
        phase = rasters[0].filled()
        phase = np.atleast_1d(phase.squeeze()) if phase.ndim > 2 else phase
        if weight is not None:
            rasters.append(_read_weights(weight, phase, how))
            check_places([file, weight], rasters)
    check_outputs([name for raster in rasters for name in raster.files], output, plot)
    if phase.ndim > 2 and (as_tiff or plot is not None):
        raise ValueError(f"a .tif output and --plot are for images, but {file} has shape {shape}")
    if how.nodata is None:
        check_fill(file, phase, period or 2 * np.pi)
    if period is not None and phase.dtype.kind != "c":
        _check_range(file, phase, period)
    with solving("Solving"):
        weights = None if weight is None else rasters[1].values
        options: dict[str, Any] = {} if period is None else {"period": period}
        image = np.asarray(jaxflow.unwrap(phase, weights, **options))
    known = np.where(_is_fill(phase), np.nan, image)
    with destination(output) as stream:
        if as_tiff:
            write_geotiff(stream, output, np.atleast_2d(known), rasters[0].place)
        else:
            np.save(stream, image.reshape(shape))
    print_number(_jumps(known, period or 2 * np.pi))
    if plot is not None:
        with stage("Drawing"):
            from ._plots import draw_phase

            draw_phase(plot, image, period)


def _check_options(weight: str | None, period: float | None, how: Reading) -> None:
    if period is not None and not 0 < period < math.inf:
        raise ValueError(f"--period must be positive and finite, not {period}")
    if how.width is None and (how.dtype or (how.byte_order and weight is None)):
        raise ValueError("--dtype and --byte-order are for a raw raster, which needs --width too")
    if (how.weight_dtype or how.weight_band) and weight is None:
        raise ValueError(f"--weight-{'dtype' if how.weight_dtype else 'band'} needs --weight")


def _read_phase(file: str, how: Reading) -> Raster:
    if how.width:
        return raw_image(file, how.width, how.dtype, how.byte_order, how.band)
    try:
        return read_image(file, "phase", how.band, **how.layout)
    except FormatError as error:
        if "raw raster" not in error.cause:
            raise
        raise FormatError(file, None, f"{error.cause} Then give --width") from None


def _read_weights(file: str, phase: Num[np.ndarray, "*shape"], how: Reading) -> Raster:
    """In the phase's shape, and with NaN for no data."""
    shape = phase.shape
    raster = weight_image(
        file, shape, how.weight_dtype, how.byte_order, how.weight_band, **how.layout
    )
    # Any other value is a weight like the rest.
    weights = raster.without(how.nodata if (how.nodata or 0) < 0 else None).filled()
    if weights.ndim == 0:
        weights = np.broadcast_to(weights, shape)
    if weights.squeeze().shape != phase.squeeze().shape:
        raise FormatError(file, None, f"it has shape {weights.shape}, but the phase has {shape}")
    weights = weights.reshape(shape)
    used = ~np.isnan(phase) & np.logical_not(_is_fill(phase))
    if weights.dtype.kind != "c" and len(bad := np.argwhere(used & (weights < 0))):
        value = str(weights[tuple(bad[0])]).removesuffix(".0")
        cause = f"weight{bad[0].tolist()} is {value}, and a weight must not be negative"
        raise FormatError(file, None, f"{cause}; if it stands for no data, give --nodata {value}")
    return raster._replace(values=weights, missing=False)


def _check_range(file: str, phase: Num[np.ndarray, "*shape"], period: float) -> None:
    values = phase[np.isfinite(phase)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0, 0)
    if high - low > _SLACK * period:
        span = f"its values run from {low:g} to {high:g}, which is more than --period {period:g}"
        say(f"jaxflow: warning: {file}: {span}; check it, and name any fill with --nodata")


def _is_fill(phase: Num[np.ndarray, "*shape"]) -> np.ndarray | bool:
    return phase == 0 if phase.dtype.kind == "c" else False


def _jumps(image: Float[np.ndarray, "*shape"], period: float) -> int:
    turns = (np.round(np.diff(image, axis=axis) / period) for axis in range(image.ndim))
    return int(sum(np.nansum(np.abs(part)) for part in turns))
