"""A box of cells, each joined to its neighbours by straight steps."""

import itertools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from ._arcs import Indices

Step = tuple[int, ...]

# By dimensions and then neighbours, the greatest squared length of a step.
_STENCILS = {1: {2: 1}, 2: {4: 1, 8: 2, 16: 5, 32: 13}, 3: {6: 1, 18: 2, 26: 3}}


class Grid(NamedTuple):
    """Cells are numbered in C order."""

    shape: tuple[int, ...]
    neighbours: int
    periodic: tuple[bool, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def stencil(self) -> list[Step]:
        """One of each two opposite steps, shortest first, so that it begins with the axes.

        A multiple of another step is left out, for it is no shorter than that step repeated.
        """
        rank = len(self.shape)
        longest = _STENCILS[rank][self.neighbours]
        steps = (
            step
            for step in itertools.product(range(3, -4, -1), repeat=rank)
            if step > (0,) * rank and math.gcd(*step) == 1 and _square(step) <= longest
        )
        return sorted(steps, key=_square)

    def starts(self, step: Step) -> tuple[range, ...]:
        """Along each axis, the cells from which a step stays in the grid."""
        return tuple(
            range(side) if wraps else range(max(0, -move), side - max(0, move))
            for side, move, wraps in zip(self.shape, step, self.periodic, strict=True)
        )

    def pairs(self) -> tuple[Indices, Indices]:
        """The cells that each step of the stencil leaves and enters, step by step."""
        ids = np.arange(self.size, dtype=np.int32).reshape(self.shape)
        tails, heads = [], []
        for step in self.stencil:
            box = tuple(slice(cells.start, cells.start + len(cells)) for cells in self.starts(step))
            ahead = np.roll(ids, np.negative(step), range(ids.ndim))
            # Round a short periodic axis, a step may come back to its own cell.
            apart = ids[box] != ahead[box]
            tails.append(ids[box][apart])
            heads.append(ahead[box][apart])
        return np.concatenate(tails), np.concatenate(heads)


def checked_grid(shape: Any, neighbours: Any = None, periodic: Any = False) -> Grid:
    """A grid from a caller's arguments."""
    try:
        sides = tuple(map(operator.index, shape if np.iterable(shape) else [shape]))
    except TypeError:
        raise ValueError(f"shape must hold whole numbers, not {shape!r}") from None
    if len(sides) not in _STENCILS or min(sides) < 1:
        raise ValueError(f"a grid has 1, 2 or 3 dimensions, none empty, not shape {sides}")
    allowed = list(_STENCILS[len(sides)])
    neighbours = allowed[0] if neighbours is None else neighbours
    if not isinstance(neighbours, int | np.integer) or neighbours not in allowed:
        choices = " or ".join(", ".join(map(str, allowed)).rsplit(", ", 1))
        raise ValueError(f"neighbours must be {choices} for shape {sides}, not {neighbours!r}")
    flags = list(periodic) if np.iterable(periodic) else [periodic] * len(sides)
    if len(flags) != len(sides) or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(
            f"periodic must be True or False, or one such flag for each axis of shape {sides}, "
            f"not {periodic!r}"
        )
    return Grid(sides, int(neighbours), tuple(map(bool, flags)))


def _square(step: Step) -> int:
    return sum(move * move for move in step)
