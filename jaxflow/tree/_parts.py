"""The order of the strips: in parts that cores eliminate side by side, and along subtrees."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..network import Indices
from ._dissection import Dissection
from ._strip_rows import WIDTH

# What a column costs beside its square, in the same units: for itself, and for each entry.
_COLUMN_WORK, _ENTRY_WORK = 4000, 150
# A cut must bring the longer half and the separator under this share of the whole.
_WORTHWHILE = 0.85


class Part(NamedTuple):
    """The vertices from `start` to `stop`, which follow those of the two halves that they separate.

    A part with no halves is what one core eliminates alone.
    """

    start: int
    stop: int
    halves: tuple["Part", ...] = ()
    shift: int = 0
    """What is taken from the number of one of its rows to give the place in a core's storage."""
    offset: int = 0
    """The place of its first row there. The rows of the parts above it come before."""

    @property
    def cores(self) -> int:
        return sum(half.cores for half in self.halves) or 1

    @property
    def earliest(self) -> int:
        """The first vertex of this part and all below it."""
        return self.halves[0].earliest if self.halves else self.start


class Sharing(NamedTuple):
    """How the steps on a graph are shared among cores, outside `jit`."""

    cores: int
    root: Part
    rows: int
    """Those of each core's storage."""


def cut_into_parts(dissection: Dissection, cores: int, multiple: int) -> tuple[Indices, Part]:
    """The vertices in a new order, and parts of it whose lengths are multiples of `multiple`."""
    length = dissection.boundary.astype(float)
    work = _COLUMN_WORK + length * (_ENTRY_WORK + length)

    def cut(vertices: Indices, cores: int, start: int) -> tuple[Indices, Part]:
        shares, sides = (cores // 2, cores - cores // 2), [vertices[:0]]
        if cores > 1:
            sides = _best_sides(dissection.subtree[vertices], work[vertices], shares)
        # The last vertices of a side have no ancestors left in it, so they may join the separator.
        sides = [side[: side.size - side.size % multiple] for side in sides]
        if not all(side.size for side in sides):
            return _along_subtrees(dissection, vertices), Part(start, start + vertices.size)
        left, first = cut(vertices[sides[0]], shares[0], start)
        right, second = cut(vertices[sides[1]], shares[1], first.stop)
        order = np.concatenate([left, right, np.delete(vertices, np.concatenate(sides))])
        return order, Part(second.stop, start + vertices.size, (first, second))

    return cut(np.arange(work.size, dtype=np.int32), cores, 0)


def with_rows(part: Part, first_row: Indices, width: int, offset: int = 0) -> tuple[Part, int]:
    """The part with its places in the storage, and the rows that a core's storage then needs."""
    start, stop = (int(first_row[vertex // width]) for vertex in part[:2])
    below = [with_rows(half, first_row, width, offset + stop - start) for half in part.halves]
    part = part._replace(
        halves=tuple(half for half, _ in below), shift=start - offset, offset=offset
    )
    return part, max((rows for _, rows in below), default=offset + stop - start)


def _along_subtrees(dissection: Dissection, vertices: Indices) -> Indices:
    """Reorder a forest in postorder so that each large subtree ends where a strip does.

    A strip that held its root and the next subtree's leaves would give them all the root's rows.
    So the first few leaves after each such root move earlier, into strips of their own.
    """
    # With the parent this far off, no vertex that moves is an ancestor of one that it passes.
    is_far = dissection.parent[vertices] - vertices >= WIDTH
    starts = np.flatnonzero(np.append(True, is_far & (dissection.subtree[vertices] >= WIDTH)))
    spare = np.diff(starts, append=vertices.size) % WIDTH
    origin = np.repeat(starts, spare)
    moved = origin + np.arange(origin.size) - np.repeat(np.cumsum(spare) - spare, spare)
    key = 2 * np.arange(vertices.size) + 1
    key[moved] = 2 * np.repeat(origin[::WIDTH], WIDTH)
    return vertices[np.argsort(key, kind="stable")]


def _best_sides(
    subtree: Indices, work: Float[np.ndarray, " _"], shares: tuple[int, int]
) -> list[Indices]:
    """Cut a forest in postorder at the best place. Subtrees that span it have their roots left out.

    The sides are empty if no place is worth cutting at.
    """
    place = np.arange(work.size)
    first = place - subtree + 1
    before = np.cumsum(work) - work
    begun = np.bincount(first, work, work.size)
    after = np.cumsum(begun[::-1])[::-1]
    spanning = work.sum() - before - after
    time = spanning + np.maximum(before / shares[0], after / shares[1])
    best = int(time.argmin())
    if time[best] > _WORTHWHILE * work.sum():
        return [place[:0]] * 2
    return [place[:best], np.flatnonzero(first >= best)]
