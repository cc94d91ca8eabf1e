"""Arrays that are used together are matched by where their cells are, and not by index."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..formats import FormatError, Place, Raster, lattice, nearest, require_pixels, step_of
from ..runtime.advice import Option

# Two cells are one if their centres agree to this share of a step.
_SAME_CELL = 0.1
# Nearer the equator than this, a degree of longitude is one of latitude to within 1%.
_EQUATORIAL = 8
_BY_INDEX = Option("by_index", True, "to match them cell by cell as they are stored")


def on_one_grid(files: Sequence[str], rasters: Sequence[Raster], keep_first: bool) -> list[Raster]:
    """The rasters, of which all that have a place now share one. Lists of points are filled out.

    With `keep_first` that is the first one's own, cell for cell.
    """
    places = {at: raster.place for at, raster in enumerate(rasters) if raster.place}
    # Labels that only count say where a cell is only beside labels that do more.
    if all(map(_only_counts, (place for place in places.values() if place.source == "labels"))):
        places = {at: place for at, place in places.items() if place.source != "labels"}
    moved = [raster._replace(place=None) for raster in rasters]
    if not places:
        return moved
    first = min(places, key=lambda at: places[at].source == "points" and not keep_first)
    grid = places[first]
    turned = {at: _turned(files[at], place, files[first], grid) for at, place in places.items()}
    if not keep_first:
        sides = zip(grid.ticks, *(ticks for _, ticks in turned.values()), strict=True)
        grid = grid._replace(ticks=[_widened(files[first], grid, *side) for side in sides])
    shape = [*map(len, grid.ticks)]
    require_pixels(files[first], shape, 8)
    for at, (order, ticks) in turned.items():
        raster, cells = rasters[at], [*map(nearest, grid.ticks, ticks)]
        for own, common, cell in zip(ticks, grid.ticks, cells, strict=True):
            step = np.diff(np.sort(common)).min() if len(common) > 1 else 1
            whole = len(own) == len(common) or places[at].source == "points"
            if not (whole and np.abs(common[cell] - own).max() < _SAME_CELL * step):
                cause = f"its cells are not those of {files[first]}, so resample one of them"
                cause = "two of its labels are the same" if at == first else cause
                raise FormatError(files[at], None, cause, _BY_INDEX)
        values, missing = np.zeros(shape, raster.values.dtype), np.ones(shape, bool)
        for new, old in (values, raster.values), (missing, raster.missing):
            new[np.ix_(*cells)] = np.broadcast_to(old, raster.values.shape).transpose(order)
        moved[at] = raster._replace(values=values, missing=missing, place=grid)
    return moved


def cell_sizes(file: str, place: Place) -> list[float]:
    """The length of a step along each axis, in the file's own unit."""
    steps, doubt = [*map(step_of, place.ticks)], None
    latitudes = place.ticks[0] * place.axes[0, 1] if place.in_degrees else np.zeros(1)
    if None in steps:
        doubt = "its cells are not evenly spaced"
    elif not np.allclose(place.axes @ place.axes.T, np.eye(len(steps)), atol=1e-3):
        doubt = "its axes are not at right angles"
    elif place.in_degrees and (place.axes[0, 0] or np.abs(latitudes).max() > _EQUATORIAL):
        doubt = "its cells are in degrees, which are shorter across than down"
    if doubt:
        raise FormatError(file, None, doubt, Option("spacing", ..., "for the size of a cell"))
    return [abs(step or 1) for step in steps]


def _only_counts(place: Place) -> bool:
    return all(x[0] in (0, 1) and (np.diff(x) == 1).all() for x in place.ticks)


def _turned(
    file: str, place: Place, other: str, grid: Place
) -> tuple[list[int], list[Float[np.ndarray, " side"]]]:
    """Which of its axes follows each of the grid's, and its coordinates along that."""
    mine, theirs = place.system, grid.system
    if mine and theirs and mine != theirs and (mine.to_epsg() or -1) != theirs.to_epsg():
        cause = f"its coordinate system is not that of {other}, so reproject one of them"
        raise FormatError(file, None, cause, _BY_INDEX)
    if place.axes.shape == grid.axes.shape:
        cosines = grid.axes @ place.axes.T
        order, signs = np.abs(cosines).argmax(1), np.sign(cosines)
        signs = signs[np.arange(len(order)), order]
        slack = min(_SAME_CELL / max(map(len, grid.ticks)), 1e-3)
        if np.allclose(place.axes[order] * signs[:, None], grid.axes, 0, slack):
            return order.tolist(), [place.ticks[k] * x for k, x in zip(order, signs, strict=True)]
    cause = f"its axes do not run along those of {other}, so resample one of them"
    raise FormatError(file, None, cause, _BY_INDEX)


def _widened(
    file: str, grid: Place, own: Float[np.ndarray, " side"], *every: Float[np.ndarray, " _"]
) -> Float[np.ndarray, " _"]:
    """An axis with room for every list's points, or with its labels in order."""
    ticks = lattice(file, np.concatenate(every)) if grid.source == "points" else np.sort(own)
    return ticks[::-1] if own[0] > own[-1] and (np.diff(own) < 0).all() else ticks
