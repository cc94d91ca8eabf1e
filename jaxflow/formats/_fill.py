"""Pixels that hold a stand-in for no data, which the file does not mark."""

import numpy as np
from jaxtyping import Bool, Num

from jaxflow.formats._errors import warn

# Fill is this many times as common as any value of the data.
_COMMON = 3
_FEWEST = 4
# A flat part of the data meets the rest by steps smaller than this share of a turn.
_GENTLE = 0.02


def equals(values: Num[np.ndarray, "*shape"], mark: float) -> Bool[np.ndarray, "*shape"]:
    """Where the values are `mark`, as their own type rounds it."""
    if np.isnan(mark):
        return np.isnan(values)
    with np.errstate(over="ignore", invalid="ignore"):
        return (values.real if mark else values) == float(mark)


def check_fill(file: str, phase: Num[np.ndarray, "*shape"], turn: float) -> None:
    """Warn of a value that lies far from all others, or of zeros that are too many for phases."""
    if phase.dtype.kind == "c":
        return
    values, counts = np.unique(phase[np.isfinite(phase)], return_counts=True)
    if len(values) < 2:
        return
    sizes = values.astype(np.float64)
    for end, near, far in (0, 1, -1), (-1, -2, 0):
        spread = max(abs(sizes[near] - sizes[far]), turn)
        lone = len(values) > 2 or abs(sizes[end]) > abs(sizes[near])
        if lone and abs(sizes[end] - sizes[near]) > 1.5 * spread:
            return _report(file, values[end], counts[end], "far from all other values")
    zeros = counts[values == 0].sum()
    if zeros >= max(_FEWEST, _COMMON * counts[values != 0].max()) and _is_abrupt(phase, turn):
        _report(file, 0, zeros, "exactly zero, as fill is")


def _is_abrupt(phase: Num[np.ndarray, "*shape"], turn: float) -> bool:
    """Whether the values beside the zeros are unlike them."""
    beside = []
    for axis in range(phase.ndim):
        lines = np.moveaxis(phase, axis, 0)
        beside += [lines[1:][lines[:-1] == 0], lines[:-1][lines[1:] == 0]]
    steps = np.concatenate(beside).astype(np.float64)
    steps = steps[np.isfinite(steps) & (steps != 0)] / turn
    return bool(len(steps) and np.abs(steps - np.round(steps)).mean() > _GENTLE)


def _report(file: str, value: object, count: int, why: str) -> None:
    text = str(value).removesuffix(".0")
    cause = f"the value {text}, in {count:,} of the pixels, is {why}, but was read as a phase"
    warn(file, None, f"{cause}; give --nodata {text} if it is no data, or --nodata nan if not")
