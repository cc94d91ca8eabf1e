"""A nested-dissection order of a grid, read off its geometry.

Each cell gets the level of the coarsest cut that passes through it. Levels fit a byte, so sorting
by them takes linear time.
"""

import functools

import numpy as np
from jaxtyping import UInt8

from ..network import Grid, Indices, Step

_Levels = UInt8[np.ndarray, "*shape"]

# A step along an axis crosses a diagonal cut by one cell, and such a cut holds fewer cells than a
# straight one of its extent: by √2 in a plane, and by √3 in a volume.
_DIAGONALS: dict[int, list[Step]] = {
    1: [(1,)],
    2: [(1, -1), (1, 1)],
    3: [(1, 1, -1), (1, -1, 1), (1, -1, -1), (1, 1, 1)],
}
_CENTRE, _SEAM = 32, 255


def grid_order(grid: Grid) -> Indices:
    """The cells in order of elimination: each separator follows the parts that it splits."""
    reach = int(np.abs(grid.stencil).max())
    # A seam as thick as the longest step opens a periodic axis, and leaves a box.
    seams = [
        reach * (x and side > reach) for side, x in zip(grid.shape, grid.periodic, strict=True)
    ]
    level = np.full(grid.shape, _SEAM, np.uint8)
    box = level[tuple(slice(seam, None) for seam in seams)]
    along_axes = grid.neighbours == 2 * len(grid.shape)
    box[...] = _diagonal_cuts(box.shape) if along_axes else _straight_cuts(box.shape, reach)
    return np.argsort(level, axis=None, kind="stable")


def _diagonal_cuts(shape: tuple[int, ...]) -> _Levels:
    """A diagonal is as coarse as the power of two that divides its distance from the centre."""
    places = np.ix_(*(np.arange(side, dtype=np.int32) - (side - 1) // 2 for side in shape))
    normals, level = _DIAGONALS[len(shape)], np.zeros(shape, np.uint8)
    for index, normal in enumerate(normals):
        line = sum(sign * place for sign, place in zip(normal, places, strict=True))
        coarseness = np.where(line == 0, _CENTRE, np.frexp(line & -line)[1])
        level = np.maximum(level, (len(normals) * coarseness + index).astype(np.uint8))
    return level


def _straight_cuts(shape: tuple[int, ...], reach: int) -> _Levels:
    """Slabs across the axes, too thick to step over. Pieces are always halved the longest way."""
    pieces = [_halved_lengths(side, reach) for side in shape]
    cuts = sorted({(length, axis) for axis, part in enumerate(pieces) for length in part})
    rank = {cut: index for index, cut in enumerate(cuts)}
    levels = [[rank[length, axis] for length in part] for axis, part in enumerate(pieces)]
    return functools.reduce(np.maximum, np.ix_(*(np.array(x, np.uint8) for x in levels)))


def _halved_lengths(side: int, reach: int) -> list[float]:
    """For each cell of an axis, the nominal length of the piece that its slab halves."""

    @functools.cache
    def cut(cells: int, length: float) -> list[float]:
        if cells <= reach:
            return [length] * cells
        before, after = (cells - reach) // 2, (cells - reach + 1) // 2
        return cut(before, length / 2) + [length] * reach + cut(after, length / 2)

    return cut(side, side)
