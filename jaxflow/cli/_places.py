"""Arrays that are used together are matched by where their cells are, and not by index."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..formats import FormatError, Place, Raster, lattice, nearest, require_pixels, step_of
from ..runtime.advice import Option

# Two cells are one if their centres agree to this share of a step.
_SAME_CELL = 0.1
# Nearer the equator than this, a degree of longitude is one of latitude to within 1%.
_EQUATORIAL = 8
_LENGTHS = {"m": "met(er|re)s?", "km": "kilomet(er|re)s?", "cm": "cm", "mm": "millimet(er|re)s?"}
_LENGTHS |= {"µm": "[uμ]m|microns?", "nm": "nm", "ft": "feet|foot", "mi": "miles?"}
_BY_INDEX = Option("by_index", True, "to match them cell by cell as they are stored")


def on_one_grid(files: Sequence[str], rasters: Sequence[Raster], keep_first: bool) -> list[Raster]:
    """The rasters, of which all that have a place now share one. Lists of points are filled out.

    With `keep_first` that is the first one's own, cell for cell.
    """
    places = {at: raster.place for at, raster in enumerate(rasters) if raster.place}
    for at, other in itertools.combinations(places, 2):
        _check_systems(files[other], places[other], files[at], places[at])
        places[other] = _by_labels(files[other], places[other], files[at], places[at])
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
        source = raster.values if raster.stored is None else raster.stored
        stored = np.zeros(shape, source.dtype)
        for new, old in (values, raster.values), (missing, raster.missing), (stored, source):
            new[np.ix_(*cells)] = np.broadcast_to(old, raster.values.shape).transpose(order)
        moved[at] = raster._replace(values=values, missing=missing, place=grid, stored=stored)
    return moved


def cell_sizes(file: str, place: Place) -> list[float]:
    """The length of a step along each axis, in the file's own unit."""
    steps, doubt = [*map(step_of, place.ticks)], None
    latitudes = place.ticks[0] * place.axes[0, 1] if place.in_degrees else np.zeros(1)
    if None in steps:
        doubt = "its cells are not evenly spaced"
    elif len(units := _lengths(place)) > 1:
        doubt = f"its axes are in {' and '.join(sorted(units))}"
    elif not np.allclose(place.axes @ place.axes.T, np.eye(len(steps)), atol=1e-3):
        doubt = "its axes are not at right angles"
    elif place.in_degrees and (place.axes[0, 0] or np.abs(latitudes).max() > _EQUATORIAL):
        doubt = "its cells are in degrees, which are shorter across than down"
    if doubt:
        raise FormatError(file, None, doubt, Option("spacing", ..., "for the size of a cell"))
    return [abs(step or 1) for step in steps]


def _only_counts(place: Place) -> bool:
    return all(x[0] in (0, 1) and (np.diff(x) == 1).all() for x in place.ticks)


def _lengths(place: Place) -> set[str]:
    """The units of length that the file gives its axes, or else those of its projection."""
    own = place.system.linear_units if place.system and place.system.is_projected else ""
    for text in place.units, own:
        said = re.findall(r"[^\W_]+", text.lower())
        patterns = {unit: re.compile(f"{unit}|{more}") for unit, more in _LENGTHS.items()}
        if found := {unit for unit in patterns if any(map(patterns[unit].fullmatch, said))}:
            return found
    return set()


def _check_systems(file: str, place: Place, other: str, grid: Place) -> None:
    """A file with no coordinate system may still say that it is in degrees, or in metres."""
    mine, theirs = place.system, grid.system
    differ = mine and theirs and mine != theirs and (mine.to_epsg() or -1) != theirs.to_epsg()
    units = [{"degrees"} if each.in_degrees else _lengths(each) for each in (place, grid)]
    is_flat = any("northing" in each.units.lower() for each in (place, grid))
    if differ or (all(units) and units[0] != units[1]) or (is_flat and {"degrees"} in units):
        cause = f"its coordinate system is not that of {other}, so reproject one of them"
        raise FormatError(file, None, cause, _BY_INDEX)


def _by_labels(file: str, place: Place, other: str, grid: Place) -> Place:
    """Labels of text give no distance, but do show a grid that is reversed, shifted or shuffled."""
    ticks = [*place.ticks]
    is_turned = all(place.labels) and [*grid.labels] == [*place.labels][::-1]
    for axis, (mine, theirs) in enumerate(zip(place.labels, grid.labels, strict=True)):
        if mine != theirs and mine[::-1] == theirs:
            ticks[axis] = grid.ticks[axis][::-1]
        elif mine == theirs and mine:
            ticks[axis] = grid.ticks[axis]
        elif mine and (is_turned or _is_moved(mine, theirs)):
            cause = f"its labels are not in the order of those of {other}, so sort one of them"
            raise FormatError(file, None, cause, _BY_INDEX)
    return place._replace(ticks=ticks)


def _is_moved(mine: Sequence[str], theirs: Sequence[str]) -> bool:
    shared = {*mine} & {*theirs} - {""}
    return any(x != y and {x, y} & shared for x, y in zip(mine, theirs, strict=False))


def _turned(
    file: str, place: Place, other: str, grid: Place
) -> tuple[list[int], list[Float[np.ndarray, " side"]]]:
    """Which of its axes follows each of the grid's, and its coordinates along that."""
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
