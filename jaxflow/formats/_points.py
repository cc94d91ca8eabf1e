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
# A wider table is an image, whose columns may be lettered up to i and j.
_WIDEST = 8
_UNLESS = "if each row is a row of the image, give --no-index (index=False in Python)"


def grid_of_points(
    file: str, rows: list[Row], parse: Callable[[list[Row]], Num[np.ndarray, "points columns"]]
) -> Num[np.ndarray, "height width"] | None:
    """The grid that the rows list, or None if they do not look like such a list."""
    rows = [row for row in rows if any(row.cells)]
    if not rows or len(rows[-1].cells) > _WIDEST:
        return None
    first = next((at for at, row in enumerate(rows) if any(map(is_value, row.cells))), len(rows))
    body = rows[first:]
    if len({len(cells) for _, cells in body}) != 1:
        return None
    numeric = [at for at in range(len(body[0].cells)) if any(is_value(r.cells[at]) for r in body)]
    named = next(filter(None, (_named(row.cells, numeric) for row in rows[:first])), None)
    places = named or numeric
    if len(places) < 3 or not (named or len(places) == 3 and _is_lattice(body, places)):
        return None

    def columns(*places: int) -> Num[np.ndarray, "points columns"]:
        # The other cells become zeros, so that a message counts columns as the file does.
        kept = [
            Row(line, [cell or "nan" if at in places else "0" for at, cell in enumerate(cells)])
            for line, cells in body
        ]
        return parse(kept)[:, places]

    points = columns(*places[:2]).real
    # Unless the headings say otherwise, the coordinate that changes first runs along a row.
    if not named and points[0, 0] == points[1, 0]:
        points = points[:, ::-1]
    (xs, column), (ys, row) = (np.unique(each, return_inverse=True) for each in points.T)
    whole = len({*zip(row, column, strict=True)}) == len(body) == len(xs) * len(ys)
    whole = whole and _is_even(xs) and _is_even(ys)
    if named and not whole and len(places) == 3:
        cause = "this is a list of points, whose coordinates do not fill an even grid"
        raise FormatError(file, None, f"{cause}; list each cell once, or {_UNLESS}")
    if not whole or len(places) > 3 or not (named or len(body) >= _FEWEST):
        remedy = "if they are, list each cell under the three headings x, y and value"
        warn(file, None, f"two columns look like coordinates, but were read as data; {remedy}")
        return None
    if (np.diff(row) <= 0).all():  # north first, as GIS programs list it
        row, ys = len(ys) - 1 - row, ys[::-1]
    values = columns(places[2])
    grid = np.empty((len(ys), len(xs)), values.dtype)
    grid[row, column] = values[:, 0]
    span = f"with rows from {ys[0]:g} to {ys[-1]:g} and columns from {xs[0]:g} to {xs[-1]:g}"
    warn(file, None, f"two columns were read as coordinates, {span}; {_UNLESS}")
    return grid


def _named(headings: list[str], numeric: list[int]) -> list[int] | None:
    """The columns of x, of y and of the values, if these headings name the first two."""
    # A column with no heading is pandas's index.
    headed = [at for at in numeric if any(headings[at : at + 1])]
    across, down = (
        [at for at in headed if re.fullmatch(pattern, plain(headings[at]))]
        for pattern in (_ACROSS, _DOWN)
    )
    if len(across) == len(down) == 1:
        return across + down + [at for at in headed if at not in across + down]
    return None


def _is_lattice(body: list[Row], places: list[int]) -> bool:
    """Whether the first two columns hold most of the pairs of their values, and each once."""
    pairs = {(cells[places[0]], cells[places[1]]) for _, cells in body}
    sides = [{*side} for side in zip(*pairs, strict=True)]
    if len(pairs) < len(body) or min(map(len, sides)) < 2:
        return False
    dense = max(math.prod(map(len, sides)), 6) < 2 * len(body)
    return dense and all(map(is_value, sides[0] | sides[1]))


def _is_even(values: Real[np.ndarray, " n"]) -> bool:
    if not np.isfinite(values).all():
        return False
    steps = np.diff(values.astype(np.float64))
    # Printed coordinates are rounded.
    return len(steps) < 2 or bool(np.ptp(steps) < 0.2 * steps.mean())
