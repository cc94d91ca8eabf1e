"""`jaxflow unwrap`."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Num

import jaxflow

from ..formats import (
    TIFF_ENDINGS,
    FormatError,
    Raster,
    Wanted,
    raw_image,
    read_image,
    require_writer,
    weight_image,
    write_image,
)
from ..runtime.advice import Option
from ._console import flags_for, solving, stage
from ._files import check_outputs, print_number
from ._places import on_one_grid
from ._process import unwinding_on_interrupt

# A wrapped phase may span a little more than a turn, by rounding.
_SLACK = 1.01
# Fill is this many times as common as any value of the data, and has at least so many pixels.
_COMMON, _FEWEST = 3, 4
# A flat part of the data meets the rest by steps smaller than this share of a turn.
_GENTLE = 0.02


class Reading(NamedTuple):
    """How to read the phase and the weights."""

    phase: Wanted
    weights: Wanted
    width: int | None
    nodata: list[float]
    by_index: bool
    any_range: bool


def unwrap_file(
    file: str,
    weight: str | None,
    output: str,
    period: float | None,
    plot: str | None,
    force: bool,
    how: Reading,
) -> None:
    require_writer(output)
    _check_options(weight, period, how)
    check_outputs([file, weight], output, plot, force=force)
    with stage("Reading"):
        read = raw_image(file, how.width, how.phase) if how.width else read_image(file, how.phase)
        raster = read.without(*how.nodata)
        # One band of a stack, or one slice of a volume, is an image.
        phase, shape = raster.filled(), raster.values.shape
        phase = np.atleast_1d(phase.squeeze()) if phase.ndim > 2 else phase
        if phase.ndim > 3:
            cause = f"it has shape {shape}, but volumes are unwrapped one at a time"
            raise FormatError(file, None, cause, Option("band", ..., "to choose one"))
        trust = None if weight is None else _read_weights([file, weight], raster, phase, how)
    inputs = [*raster.files, *(trust.files if trust else ())]
    check_outputs(inputs, output, plot, force=force)
    if phase.ndim > 2 and (output.lower().endswith(TIFF_ENDINGS) or plot is not None):
        raise ValueError(f"a .tif output and --plot are for images, but {file} has shape {shape}")
    if not np.isnan(how.nodata).any():
        _check_fill(file, phase, raster, period or 2 * np.pi)
    if phase.dtype.kind != "c" and period and abs(period - 2 * np.pi) > 0.01 and not how.any_range:
        _check_range(file, phase, period)
    with solving("Solving"):
        options: dict[str, Any] = {"period": period or (2 * np.pi if how.any_range else None)}
        image = np.asarray(jaxflow.unwrap(phase, trust.values if trust else None, **options))
    known = np.where(_is_empty(phase), np.nan, image)
    with unwinding_on_interrupt():
        marked = known if output.lower().endswith(TIFF_ENDINGS) else image
        write_image(output, marked.reshape(shape), raster, inputs)
    print_number(_jumps(known, period or 2 * np.pi))
    if plot is not None:
        with stage("Drawing"):
            from ._plots import draw_phase

            draw_phase(plot, image, period)


def _check_options(weight: str | None, period: float | None, how: Reading) -> None:
    if period is not None and not 0 < period < math.inf:
        raise ValueError(f"--period must be positive and finite, not {period}")
    shared = weight is None and (how.phase.byte_order or how.phase.interleave)
    if how.width is None and (how.phase.dtype or how.phase.height or shared):
        raw = "--dtype, --height, --byte-order and --interleave"
        raise ValueError(f"{raw} are for a raw raster, which needs --width too")
    if (how.weights.dtype or how.weights.band) and weight is None:
        raise ValueError(f"--weight-{'dtype' if how.weights.dtype else 'band'} needs --weight")


def _read_weights(
    files: list[str], like: Raster, phase: Num[np.ndarray, "*shape"], how: Reading
) -> Raster:
    """On the phase's grid, and with NaN for no data."""
    file, shape = files[1], phase.shape
    with flags_for("weight", "band", "dtype"):
        raster = weight_image(file, shape, how.weights)
        if raster.values.squeeze().ndim > phase.squeeze().ndim:
            cause = f"it has shape {raster.values.shape}, but the phase has {shape}"
            raise FormatError(file, None, cause, Option("band", ..., "to choose one of its bands"))
    # Any value that is not negative is a weight like the rest.
    raster = raster.without(*(mark for mark in how.nodata if mark < 0))
    weights = (raster if how.by_index else on_one_grid(files, [like, raster], True)[1]).filled()
    if weights.ndim == 0:
        weights = np.broadcast_to(weights, shape)
    if weights.squeeze().shape != phase.squeeze().shape:
        raise FormatError(file, None, f"it has shape {weights.shape}, but the phase has {shape}")
    weights = weights.reshape(shape)
    used = ~np.isnan(phase) & ~_is_empty(phase)
    if weights.dtype.kind != "c" and len(bad := np.argwhere(used & (weights < 0))):
        value = weights[tuple(bad[0])]
        cause = f"weight{bad[0].tolist()} is {value!s}, and a weight must not be negative"
        fill = Option("nodata", raster.as_stored(value), "if it stands for no data")
        raise FormatError(file, None, cause, fill)
    return raster._replace(values=weights, missing=False)


def _check_fill(file: str, phase: Num[np.ndarray, "*shape"], raster: Raster, turn: float) -> None:
    """Refuse a value that lies far from all others, or zeros that are too many for phases."""
    if phase.dtype.kind == "c":
        plain = (phase.imag == 0) | (phase.imag == phase.real)
        far = phase.real[plain & (abs(phase) > 10 * np.nanmax(abs(phase[~plain]), initial=0))]
        if len(far) > 1 and np.ptp(far) == 0 and not (plain | np.isnan(phase)).all():
            _refuse_fill(file, far[0], len(far), "is far from all others")
        return
    values, counts = np.unique(phase[np.isfinite(phase)], return_counts=True)
    if len(values) < 2:
        return
    sizes, doubts = values.astype(np.float64), {}
    for end, near, far in (0, 1, -1), (-1, -2, 0):
        spread = max(abs(sizes[near] - sizes[far]), turn)
        lone = len(values) > 2 or abs(sizes[end]) > abs(sizes[near])
        if lone and abs(sizes[end] - sizes[near]) > 1.5 * spread:
            doubts[end] = "is far from all others"
    most = int(counts.argmax())
    # Fill within the range of the data is zero, as it is stored or as it is scaled.
    if counts[most] >= max(_FEWEST, _COMMON * np.partition(counts, -2)[-2]):
        is_odd = values[most] == 0 or raster.as_stored(values[most]) == 0
        is_odd |= most in (0, len(values) - 1) and np.ptp(sizes) > _SLACK * turn
        if is_odd and _is_abrupt(phase, values[most], turn):
            doubts[most] = "is unlike its neighbours"
    for at, why in doubts.items():
        _refuse_fill(file, raster.as_stored(values[at]), counts[at], why)


def _refuse_fill(file: str, mark: Any, count: int, why: str) -> None:
    either = Option("nodata", mark, "if it is no data"), Option("nodata", math.nan, "if not")
    raise FormatError(file, None, f"the value {mark!s}, in {count:,} of the pixels, {why}", *either)


def _is_abrupt(phase: Num[np.ndarray, "*shape"], value: float, turn: float) -> bool:
    """Whether the pixels beside those of this value are unlike them."""
    beside = []
    for axis in range(phase.ndim):
        lines = np.moveaxis(phase, axis, 0)
        beside += [lines[1:][lines[:-1] == value], lines[:-1][lines[1:] == value]]
    steps = np.concatenate(beside).astype(np.float64) - value
    steps = steps[np.isfinite(steps) & (steps != 0)] / turn
    return bool(len(steps) and np.abs(steps - np.round(steps)).mean() > _GENTLE)


def _check_range(file: str, phase: Num[np.ndarray, "*shape"], period: float) -> None:
    """Refuse values that wrap round a range which is clearly not the period that was given."""
    values = np.where(np.isfinite(phase), phase, np.nan)
    low, high = (float(pick.reduce(values, None, initial=np.nan)) for pick in (np.fmin, np.fmax))
    steps = (np.abs(np.diff(values, axis=axis)) for axis in range(values.ndim))
    if high - low > _SLACK * period and any((x > 0.75 * (high - low)).any() for x in steps):
        cause = f"its values leap between {low:g} and {high:g}, which is more than {period:g} apart"
        either = Option("period", ..., "again"), Option("any_range", True, "if that is right")
        raise FormatError(file, None, cause, *either)


def _is_empty(phase: Num[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    return (phase == 0) & (phase.dtype.kind == "c")


def _jumps(image: Float[np.ndarray, "*shape"], period: float) -> int:
    turns = (np.round(np.diff(image, axis=axis) / period) for axis in range(image.ndim))
    return int(sum(np.nansum(np.abs(part)) for part in turns))
