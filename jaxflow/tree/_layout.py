"""From arcs to the padded arrays of the separator tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.limits import TooLargeError, require_memory
from . import _tuning
from ._arrays import SeparatorTree
from ._batches import Batches, cut_into_batches, schedule
from ._dissection import Dissection
from ._elimination import Indices
from ._fronts import (
    Fronts,
    Shapes,
    amalgamate,
    choose_shapes,
    classify,
    fill_padding,
    shared_shapes,
)
from ._network import PaddedNetwork
from ._panels import NOWHERE, Panels, find_boundaries, unsigned


class _Plan(NamedTuple):
    """One graph's fronts, each with its size class and level, and each class's batches."""

    fronts: Fronts
    kind: Indices
    level: Indices
    batches: Sequence[Batches]


def build_trees(
    networks: Sequence[PaddedNetwork], dissections: Sequence[Dissection], platform: str
) -> list[SeparatorTree]:
    """The trees of networks of one size, in NumPy arrays of one shape, so that they stack."""
    size = networks[0].num_nodes
    shapes, plans = _plan(dissections, size, platform)
    _require_room(shapes, plans[0].batches, size, networks[0].num_arcs)
    height = max(int(plan.level.max()) for plan in plans)
    if _tuning.DENSE_NODES < size <= _tuning.SHARED_NODES:
        height = max(size.bit_length(), height)
    return [
        _tree(network, dissection, shapes, plan, height)
        for network, dissection, plan in zip(networks, dissections, plans, strict=True)
    ]


def _plan(
    dissections: Sequence[Dissection], size: int, platform: str
) -> tuple[Shapes, list[_Plan]]:
    """Choose the size classes, and place each graph's fronts in them."""
    shared = size <= _tuning.SHARED_NODES
    if size <= _tuning.DENSE_NODES:
        one = np.ones(1, int)
        forests = [Fronts(np.zeros(size, int), one, size * one, one)] * len(dissections)
        shapes = np.array([[size, 1]])
    else:
        forests = [amalgamate(each.parent, each.boundary + 1) for each in dissections]
        pooled = _pooled(forests)
        shapes = shared_shapes(pooled, size) if shared else choose_shapes(pooled)
        forests = [fill_padding(fronts, shapes) for fronts in forests]
    pooled = _pooled(forests)
    kind = classify(pooled, shapes)
    if not shared:
        used, kind = np.unique(kind, return_inverse=True)
        shapes = np.zeros((used.size, 2), int)
        np.maximum.at(shapes, kind, np.stack([pooled.padded_eliminated(), pooled.boundary], 1))
    kinds = np.split(kind, np.cumsum([fronts.parent.size for fronts in forests[:-1]], dtype=int))
    levels = [fronts.heights() for fronts in forests]
    by_class = [
        cut_into_batches(
            [np.flatnonzero(kind == index) for kind in kinds],
            levels,
            shape,
            size if shared else None,
            platform,
        )
        for index, shape in enumerate(shapes)
    ]
    return shapes, list(map(_Plan, forests, kinds, levels, zip(*by_class, strict=True)))


def _pooled(forests: Sequence[Fronts]) -> Fronts:
    """The fronts of all forests in one list, of which only the sizes keep their meaning."""
    return Fronts(*map(np.concatenate, zip(*forests, strict=True)))


def _tree(
    network: PaddedNetwork, dissection: Dissection, shapes: Shapes, plan: _Plan, height: int
) -> SeparatorTree:
    tail, head, size = np.asarray(network.tail), np.asarray(network.head), network.num_nodes
    (fronts, kind, level, batches), rank = plan, dissection.rank
    boundaries = find_boundaries(fronts, level, dissection.low, dissection.high)
    panels = Panels(fronts, kind, shapes, batches, boundaries)

    slot = panels.slot[rank]
    node = np.full(panels.slot[-1] + 1, size)
    node[slot] = np.arange(size)
    arc_entry = np.full(tail.size, NOWHERE)
    real = tail != head
    low, high = dissection.ends(tail[real], head[real])
    arc_entry[real] = panels.within[low] + panels.row(fronts.owner[low], high)
    return SeparatorTree(
        tail=unsigned(tail),
        head=unsigned(head),
        component=network.component,
        classes=tuple(panels.size_class(index) for index in range(len(shapes))),
        schedule=schedule(batches),  # type: ignore[arg-type]
        num_batches=np.array(sum(batch.levels[-1] for batch in batches), np.int32),  # type: ignore[arg-type]
        slot=unsigned(slot),
        node=unsigned(node),
        entry=unsigned(
            np.append(arc_entry, (panels.ground_row[fronts.owner] + panels.within)[rank])
        ),
        num_entries=int(panels.first_entry[-1]),
        height=height,
    )


def _require_room(shapes: Shapes, batches: Sequence[Batches], nodes: int, arcs: int) -> None:
    f, b = shapes.T.astype(float)
    width = np.array([batch.width for batch in batches])
    fronts = width * np.array([batch.stored for batch in batches])
    entries = (fronts * f * (f + b)).sum()
    complements = 4 * (fronts * b * b).sum()
    temporaries = 32 * (width * (f + b) ** 2).max()
    cause = f"a graph of {nodes:,} nodes whose separators reach {int(f.max()):,} nodes"
    require_memory(int(12 * entries + complements + temporaries + 300 * arcs), cause)
    if entries >= NOWHERE:
        raise TooLargeError(f"{cause} needs {entries:.3g} front entries; the limit is 2**31")
