"""A raster that is listed point by point, as x, y and a value."""

import math
import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Num, Real

from jaxflow.formats._cells import Row
from jaxflow.formats._errors import FormatError, warn
from jaxflow.formats._headings import plain
from jaxflow.formats._labels import is_value

_ACROSS = r"x( coord\w*)?|lon|lng|long|longitude|easting|col|column|j"
_DOWN = r"y( coord\w*)?|lat|latitude|northing|row|line|i"
# With no headings, fewer rows than this may make a lattice by chance.
_FEWEST = 9
_UNLESS = "if it is an image three cells wide, give --no-index (index=False in Python)"


def grid_of_points(
    file: str, rows: list[Row], parse: Callable[[list[Row]], Num[np.ndarray, "points 3"]]
) -> Num[np.ndarray, "height width"] | None:
    """The grid that the rows list, or None if they do not look like such a list."""
    rows = [row for row in rows if any(row.cells)]
    if not rows or len(rows[-1].cells) not in (3, 4):
        return None
    first = next((at for at, row in enumerate(rows) if all(map(is_value, row.cells))), len(rows))
    headings, body = [*map(plain, rows[first - 1].cells)] if first else [], rows[first:]
    if len(headings) == 4 and not headings[0]:  # pandas's index
        headings, body = headings[1:], [Row(line, cells[1:]) for line, cells in body]
    if not body or any(len(cells) != 3 or not all(map(is_value, cells)) for _, cells in body):
        return None
    across, down = (
        [place for place, heading in enumerate(headings[:2]) if re.fullmatch(pattern, heading)]
        for pattern in (_ACROSS, _DOWN)
    )
    headed = len(across) == len(down) == 1
    pairs = {(cells[0], cells[1]) for _, cells in body}
    sides = [len({*side}) for side in zip(*pairs, strict=True)]
    dense = len(pairs) == len(body) and min(sides) > 1
    dense &= max(math.prod(sides), 6) < 2 * len(body)
    if not headed and not dense:
        return None

    points = parse(body)
    # Unless the headings say otherwise, the coordinate that changes first runs along a row.
    x = across[0] if headed else int(points[0, 0] == points[1, 0])
    (xs, column), (ys, row) = (
        np.unique(points[:, at].real, return_inverse=True) for at in (x, 1 - x)
    )
    whole = len({*zip(row, column, strict=True)}) == len(body) == len(xs) * len(ys)
    whole = whole and _is_even(xs) and _is_even(ys)
    if headed and not whole:
        cause = "this is a list of points, whose coordinates do not fill an even grid"
        raise FormatError(file, None, f"{cause}; list each cell once, or {_UNLESS}")
    if not headed and not (whole and len(body) >= _FEWEST):
        remedy = "if they are, head the columns x, y, value and list each cell"
        warn(file, None, f"the first two columns look like coordinates, but were data; {remedy}")
        return None
    if (np.diff(row) <= 0).all():  # north first, as GIS programs list it
        row, ys = len(ys) - 1 - row, ys[::-1]
    values = parse([Row(line, cells[2:]) for line, cells in body])
    grid = np.empty((len(ys), len(xs)), values.dtype)
    grid[row, column] = values[:, 0]
    span = f"with rows from {ys[0]:g} to {ys[-1]:g} and columns from {xs[0]:g} to {xs[-1]:g}"
    warn(file, None, f"the first two columns were read as coordinates, {span}; {_UNLESS}")
    return grid


def _is_even(values: Real[np.ndarray, " n"]) -> bool:
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values.astype(np.float64))
    # Printed coordinates are rounded.
    return len(steps) < 2 or bool(np.ptp(steps) < 0.2 * steps.mean())
