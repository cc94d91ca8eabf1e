"""The planner: a few size classes of fronts, each cut into batches of one shape."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..network import Indices
from ._arrays import Shape
from ._batches import best_batches, fill_batches, parents_within
from ._dissection import Dissection
from ._fronts import Fronts, amalgamate
from ._reshaping import (
    MAX_CHILDREN,
    absorb,
    count_children,
    limit_children,
    list_boundaries,
    positions,
    split,
)
from ._tuning import PIVOT_BLOCK, SHARED_NODES, Tuning

_Sizes = Int[np.ndarray, "classes 2"]

# With more padded entries than this for each real one, further classes are tried.
_MOST_PADDING = 2


class Schedule(NamedTuple):
    """One graph's fronts, with the size class of each and its place in that class."""

    fronts: Fronts
    kind: Indices
    place: Indices


_Plan = tuple[list[Shape], list[Schedule]]


def plan(dissections: Sequence[Dissection], tuning: Tuning) -> _Plan:
    """Shapes that serve all these graphs, and where each graph's fronts go."""
    nodes = dissections[0].rank.size
    if nodes <= tuning.dense_nodes:
        zero = np.zeros(1, int)
        whole = Fronts(np.zeros(nodes, int), zero + 1, zero + nodes, zero + 1)
        return [Shape(1, 1, nodes, 1)], [Schedule(whole, zero, zero)] * len(dissections)
    if nodes <= SHARED_NODES:
        cut = [_forest(each, 2 * PIVOT_BLOCK, tuning) for each in dissections]
        if shared := _shared_plan(cut, tuning):
            return shared
    forests = [_forest(each, nodes, tuning) for each in dissections]
    for share in tuning.shares:
        shapes, schedules = _fitted_plan(forests, share, tuning)
        real = max(((fronts.eliminated + fronts.boundary) ** 2).sum() for fronts, *_ in schedules)
        if sum(shape.fronts * shape.size**2 for shape in shapes) <= _MOST_PADDING * real:
            break
    return shapes, schedules


def _shared_plan(forests: Sequence[Fronts], tuning: Tuning) -> _Plan | None:
    """Classes that depend on the bucket alone, unless the separators are unusually large.

    Where the fronts are too many for them, as round a hub, there is no such plan.
    """
    nodes = forests[0].owner.size
    leaves = Shape(4, nodes // 32, PIVOT_BLOCK, 2 * PIVOT_BLOCK)
    top = Shape(8, max(1, nodes // 512), 2 * PIVOT_BLOCK, 16 * round(nodes**0.5 / 6))
    while top.boundary < max(fronts.boundary.max() for fronts in forests):
        top = top._replace(boundary=2 * top.boundary)
    lower = [leaves] if leaves.boundary < top.boundary else []
    sizes = np.array([(shape.eliminated, shape.boundary) for shape in (*lower, top)])
    assigned = []
    for fronts in forests:
        fronts, kind = _fill_rows(fronts, _first_kinds(fronts, sizes), sizes, tuning)
        if lower:
            late = fill_batches(parents_within(fronts, kind == 0), leaves.width) >= leaves.batches
            kind[np.flatnonzero(kind == 0)[late]] = 1
            fronts, kind = _fill_rows(fronts, kind, sizes, tuning)
        assigned.append((fronts, kind))
    for batches in top.batches, 2 * top.batches:
        top = top._replace(batches=batches)
        shapes = [*lower, top]
        schedules = [_schedule(*pair, shapes) for pair in assigned]
        if all((place[kind == len(lower)] < top.fronts).all() for _, kind, place in schedules):
            children = MAX_CHILDREN if tuning.gathers else 0
            return [part._replace(parents=(part.width,) * children) for part in shapes], schedules
    return None


def _fitted_plan(forests: Sequence[Fronts], share: float, tuning: Tuning) -> _Plan:
    nodes, sizes = forests[0].owner.size, _best_sizes(forests, share, tuning)
    assigned = [_fill_rows(each, _first_kinds(each, sizes), sizes, tuning) for each in forests]
    sizes, assigned = _with_crown(sizes, assigned, tuning)
    whole = max(tuning.front(fronts.eliminated, fronts.boundary).sum() for fronts, _ in assigned)
    shapes = []
    for index, (f, b) in enumerate(sizes.tolist()):
        parents = [parents_within(fronts, kind == index) for fronts, kind in assigned]
        shapes.append(Shape(*best_batches(f, b, nodes, whole, parents, tuning), f, b))
    schedules = [_schedule(*pair, shapes) for pair in assigned]
    return _with_parents(shapes, schedules) if tuning.gathers else shapes, schedules


def _with_crown(
    sizes: _Sizes, assigned: list[tuple[Fronts, Indices]], tuning: Tuning
) -> tuple[_Sizes, list[tuple[Fronts, Indices]]]:
    """Boundaries shrink again near the root, so the highest fronts may get a narrower class."""
    last, (f, b) = len(sizes) - 1, sizes[-1]
    widest = [np.where(kind == last, _path_maxima(fronts), b) for fronts, kind in assigned]
    options, counts = np.unique(np.concatenate(widest), return_counts=True)
    saving = counts.cumsum() / len(assigned) * (tuning.front(f, b) - tuning.front(f, options))
    if saving.max() < tuning.crown_saving:
        return sizes, assigned
    narrow = options[saving.argmax()]
    pairs = zip(assigned, widest, strict=True)
    return np.vstack([sizes, [f, narrow]]), [(x, kind + (w <= narrow)) for (x, kind), w in pairs]


def _path_maxima(fronts: Fronts) -> Indices:
    """The largest boundary of each front and all above it."""
    b, parent = [*fronts.boundary.tolist(), 0], fronts.parent.tolist()
    for front in reversed(range(len(parent))):
        b[front] = max(b[front], b[parent[front]])
    return np.array(b[:-1])


def _with_parents(shapes: Sequence[Shape], schedules: Sequence[Schedule]) -> list[Shape]:
    most = np.zeros((len(shapes), MAX_CHILDREN), int)
    for fronts, kind, place in schedules:
        lane = place % np.array([shape.width for shape in shapes])[kind]
        has_child = count_children(fronts)[:, None] > np.arange(MAX_CHILDREN)
        np.maximum.at(most, kind, has_child * (lane[:, None] + 1))
    counts = (tuple(row[row > 0].tolist()) for row in most)
    return [shape._replace(parents=next(counts)) for shape in shapes]


def _schedule(fronts: Fronts, kind: Indices, shapes: Sequence[Shape]) -> Schedule:
    """Within a batch, the fronts with the most children come first."""
    place, children = np.zeros_like(kind), count_children(fronts)
    for index, shape in enumerate(shapes):
        members = np.flatnonzero(kind == index)
        batch = fill_batches(parents_within(fronts, kind == index), shape.width)
        order = np.argsort(-children[members], kind="stable")
        place[members[order]] = batch[order] * shape.width + positions(batch[order])
    return Schedule(fronts, kind, place)


def _forest(dissection: Dissection, most_eliminated: int, tuning: Tuning) -> Fronts:
    joined = amalgamate(dissection.parent, dissection.boundary + 1)
    fronts = split(joined, most_eliminated)
    fronts = limit_children(fronts) if tuning.gathers else fronts
    if fronts.parent.size == joined.parent.size:
        return joined
    return fronts._replace(boundary=np.diff(list_boundaries(fronts, dissection).indptr) + 1)


def _subtree_maxima(fronts: Fronts) -> _Sizes:
    """The least shape that holds each front and all below it."""
    f, b = [*fronts.eliminated.tolist(), 0], [*fronts.boundary.tolist(), 0]
    for child, up in enumerate(fronts.parent.tolist()):
        f[up], b[up] = max(f[up], f[child]), max(b[up], b[child])
    return np.array([f[:-1], b[:-1]]).T


def _best_sizes(forests: Sequence[Fronts], share: float, tuning: Tuning) -> _Sizes:
    """The growing sequence of shapes that costs least, by dynamic programming."""
    f, b = np.concatenate([_subtree_maxima(fronts) for fronts in forests]).T
    # Spare rows let thin fronts, such as the leaves round a hub, be merged.
    f = np.maximum(f, np.maximum(PIVOT_BLOCK // 2, b // 8))
    f = np.where(f <= PIVOT_BLOCK, f, -(-f // PIVOT_BLOCK) * PIVOT_BLOCK)
    (rows, row), (columns, column) = _coarse(f), _coarse(b)
    held = np.zeros((rows.size, columns.size))
    np.add.at(held, (row, column), 1 / len(forests))
    each = tuning.front(rows[:, None], columns)
    price = max(tuning.least_saving, share * (held * each).sum())
    held = held.cumsum(0).cumsum(1)
    cost, before = held * each + price, {}
    for i, j in np.ndindex(cost.shape):
        earlier = np.s_[: i + 1, : j + 1]
        options = cost[earlier] + (held[i, j] - held[earlier]) * each[i, j] + price
        if options.min() < cost[i, j]:
            cost[i, j], before[i, j] = options.min(), divmod(int(options.argmin()), j + 1)
    chain = [(rows.size - 1, columns.size - 1)]
    while chain[-1] in before:
        chain.append(before[chain[-1]])
    return np.array([(rows[i], columns[j]) for i, j in reversed(chain)])


def _coarse(sizes: Indices) -> tuple[Indices, Indices]:
    """About eight sizes to an octave, and the one that each size is rounded up to."""
    bins, index = np.unique(np.ceil(8 * np.log2(sizes)), return_inverse=True)
    largest = np.zeros(bins.size, int)
    np.maximum.at(largest, index, sizes)
    return largest, index


def _first_kinds(fronts: Fronts, sizes: _Sizes) -> Indices:
    """The first class that holds each front and all below it."""
    return (_subtree_maxima(fronts)[:, None] > sizes).any(2).sum(1)


def _fill_rows(
    fronts: Fronts, kind: Indices, sizes: _Sizes, tuning: Tuning
) -> tuple[Fronts, Indices]:
    """Merge fronts for as long as that takes only rows of padding."""
    while True:
        fronts, stays = absorb(fronts, sizes[kind, 0], MAX_CHILDREN if tuning.gathers else math.inf)
        if stays.all():
            return fronts, kind
        kind = kind[stays]
