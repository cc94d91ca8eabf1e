"""A raster that is listed point by point, as x, y and values."""

import math
import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int, Num

from ...runtime.advice import Option
from .._cells import Row, plain
from .._errors import FormatError
from ._labels import INDEX_HEADINGS, is_value
from ._raster import Place, Raster, Wanted, require_pixels

_ACROSS = r"x( .+|coord|pos)?|.+ x|lon|lng|long|longitude|easting|col|column|j"
_DOWN = r"y( .+|coord|pos)?|.+ y|lat|latitude|northing|row|line|i"
# With no headings, fewer rows than this may make a lattice by chance.
_FEWEST = 9
# A wider table is an image, whose columns may be lettered up to i and j.
_WIDEST = 8
# Printed coordinates are rounded, by at most this share of a step.
ROUNDING = 0.05
_IMAGE = Option("index", False, "if each row is a row of the image")


def lattice(file: str, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " side"]:
    """The widest even steps that land on each of the coordinates."""
    if not np.abs(values).max() < 1e15:
        raise FormatError(file, None, "a coordinate is missing or is too large", _IMAGE)
    gaps = np.diff(values := np.unique(values))
    if not len(gaps := gaps[gaps > 1e-9 * np.ptp(values)]):
        return values[:1]
    thousandths = np.round(gaps * 1000)
    exact = np.allclose(thousandths, gaps * 1000, 0, 1e-4) and thousandths.all()
    for step in gaps.min(), np.gcd.reduce(thousandths.astype(int)) / 1000 if exact else gaps.min():
        count = int(np.round(gaps / step).sum())
        steps = (values - values[0]) * (count / np.ptp(values))
        if np.abs(steps - steps.round()).max() < ROUNDING:
            require_pixels(file, [count], 8)
            return np.linspace(values[0], values[-1], count + 1)
    raise FormatError(file, None, "this is a list of points that lie on no even grid", _IMAGE)


def nearest(ticks: Float[np.ndarray, " side"], values: np.ndarray) -> Int[np.ndarray, " n"]:
    order = np.argsort(ticks)
    return order[np.searchsorted((ticks[order][1:] + ticks[order][:-1]) / 2, values)]


def grid_of_points(
    file: str, rows: list[Row], wanted: Wanted, parse: Callable[[list[Row]], Num[np.ndarray, "n _"]]
) -> Raster | None:
    """The grid that the rows list, or None if they do not look like such a list."""
    rows = [row for row in rows if any(row.cells)]
    first = next((at for at, row in enumerate(rows) if any(map(is_value, row.cells))), len(rows))
    widths = {len(cells) for _, cells in rows[first:]}
    if len(widths) != 1:
        return None
    body, (width,) = rows[first:], widths
    named = next(filter(None, (_named(row.cells[:width]) for row in rows[:first])), None)
    if width > _WIDEST and not (named and {named[0][0], named[0][1]} - {8, 9}):
        return None
    places, headings = named or ([*range(width)], [""] * width)
    places = [at for at in places if any(is_value(cells[at]) for _, cells in body)]
    if len(places) < 3 or not (named or _is_list(file, body, places, wanted)):
        return None
    names = [headings[at] for at in places[2:]]
    places = [*places[:2], places[2 + wanted.choose(file, names, "value column")]]
    # The other cells become zeros, so that a message counts columns as the file does.
    kept = ([c or "nan" if at in places else "0" for at, c in enumerate(row.cells)] for row in body)
    parsed = parse([Row(row.line, cells) for row, cells in zip(body, kept, strict=True)])
    points, axes = parsed[:, places[1::-1]].real.astype(float), np.eye(2)[::-1]
    # Unless the headings say otherwise, the coordinate that changes first runs along a row.
    if not named and points[0, 1] == points[1 % len(body), 1]:
        points, axes = points[:, ::-1], axes[::-1]
    ticks, down = [lattice(file, each) for each in points.T], plain(headings[places[1]])
    if down.startswith(("lat", "north")) if named else (np.diff(points[:, 0]) <= 0).all():
        ticks[0] = ticks[0][::-1]
    require_pixels(file, shape := [*map(len, ticks)], 8)
    values, missing = np.zeros(shape, parsed.dtype), np.ones(shape, bool)
    cells = tuple(map(nearest, ticks, points.T))
    values[cells], missing[cells] = parsed[:, places[2]], False
    if (~missing).sum() < len(body):
        raise FormatError(file, None, "this list of points has a cell twice", _IMAGE)
    units = f"{headings[places[0]]} {headings[places[1]]}"
    place = Place(ticks, axes, None, "points", down.startswith("lat"), units)
    return Raster(values, missing | np.isnan(values), place)


def _named(headings: list[str]) -> tuple[list[int], list[str]] | None:
    """The columns of x, of y and of the values, if these headings name the first two."""
    names = [*map(plain, headings)]
    across, down = (
        [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]
        for pattern in (_ACROSS, _DOWN)
    )
    # A column with no heading is pandas's index.
    rest = [at for at, name in enumerate(names) if name and name not in INDEX_HEADINGS]
    places = [*dict.fromkeys(across + down + rest)]
    return (places, headings) if len(across) == len(down) == 1 else None


def _is_list(file: str, body: list[Row], places: list[int], wanted: Wanted) -> bool:
    """Whether the first two columns hold every pair of their values once. Nearly is a doubt."""
    pairs = [(cells[places[0]], cells[places[1]]) for _, cells in body]
    sides = [*zip(*pairs, strict=True)]
    counts = [len({*side}) for side in sides]
    if wanted.band is not None or len({*pairs}) < len(body) or min(counts) < 2:
        return wanted.band is not None
    if math.prod(counts) == len(body) >= _FEWEST:
        return True
    # A list that leaves cells out is still written row by row.
    runs = [1 + sum(map(str.__ne__, side, side[1:])) for side in sides]
    ordered = any(run == count <= len(body) / 2 for run, count in zip(runs, counts, strict=True))
    full = len(body) / math.prod(counts)
    if (ordered or full > 0.5) if len(body) >= _FEWEST else ordered and full > 0.8:
        points = Option("band", 1, "if they are, and the third holds the values")
        raise FormatError(file, None, "the first two columns may be coordinates", points, _IMAGE)
    return False
