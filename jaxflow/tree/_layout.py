"""From arcs to the padded arrays of the separator tree."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._limits import TooLargeError, require_memory
from . import _tuning
from ._arrays import SeparatorTree
from ._batches import Batches, cut_into_batches, power_of_two, schedule
from ._elimination import Indices, boundary_sizes, elimination_tree, postorder
from ._fronts import (
    Fronts,
    Shapes,
    amalgamate,
    choose_shapes,
    classify,
    fill_padding,
    shared_shapes,
)
from ._incidence import list_ends
from ._ordering import dissection_order
from ._panels import NOWHERE, Panels, find_boundaries, unsigned


class Statistics(NamedTuple):
    """Sizes of the fronts, without padding unless said."""

    entries: int
    padded_entries: int
    panel_entries: int
    flops: int


def analyse(
    tail: Indices, head: Indices, num_nodes: int, platform: str
) -> tuple[SeparatorTree, Statistics]:
    """Build the tree, as NumPy arrays laid out for a JAX platform."""
    shared = num_nodes <= _tuning.SHARED_NODES
    size = num_nodes
    if shared:
        size = max(32, power_of_two(num_nodes))
        spare = np.zeros(max(4 * size, power_of_two(tail.size)) - tail.size, tail.dtype)
        tail, head = np.append(tail, spare), np.append(head, spare)
    links = sparse.coo_array((tail != head, (tail, head)), shape=(size, size)).tocsr()
    adjacency = links + links.T
    component = csgraph.connected_components(adjacency, directed=False)[1]
    edges = sparse.triu(adjacency).tocoo()

    if size <= _tuning.DENSE_NODES:
        rank, one = np.arange(size), np.ones(1, int)
        fronts = Fronts(np.zeros(size, int), one, size * one, one)
        shapes = np.array([[size, 1]])
    else:
        rank, fronts = _dissect(adjacency, edges)
        shapes = shared_shapes(fronts, size) if shared else choose_shapes(fronts)
        fronts = fill_padding(fronts, shapes)
    kind, level = classify(fronts, shapes), fronts.heights()
    if not shared:
        used, kind = np.unique(kind, return_inverse=True)
        shapes = np.zeros((used.size, 2), int)
        np.maximum.at(shapes, kind, np.stack([fronts.padded_eliminated(), fronts.boundary], 1))
    batches = [
        cut_into_batches(
            np.flatnonzero(kind == index), level, shape, size if shared else None, platform
        )
        for index, shape in enumerate(shapes)
    ]
    _require_room(shapes, batches, size, tail.size)
    boundaries = find_boundaries(fronts, level, *_ends(rank, edges.row, edges.col))
    panels = Panels(fronts, kind, shapes, batches, boundaries)

    slot = panels.slot[rank]
    node = np.full(panels.slot[-1] + 1, size)
    node[slot] = np.arange(size)
    arc_entry = np.full(tail.size, NOWHERE)
    real = tail != head
    low, high = _ends(rank, tail[real], head[real])
    arc_entry[real] = panels.within[low] + panels.row(fronts.owner[low], high)
    height = int(level.max())
    if shared and size > _tuning.DENSE_NODES:
        height = max(size.bit_length(), height)
    tree = SeparatorTree(
        tail=unsigned(tail),
        head=unsigned(head),
        incidence=None if shared else list_ends(tail, head, size),
        component=unsigned(component),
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
    return tree, _statistics(fronts, shapes, batches)


def _ends(rank: Indices, first: Indices, second: Indices) -> tuple[Indices, Indices]:
    first, second = rank[first], rank[second]
    return np.minimum(first, second), np.maximum(first, second)


def _dissect(adjacency: sparse.csr_array, edges: sparse.coo_array) -> tuple[Indices, Fronts]:
    """Each node's rank in the order of elimination, and the fronts over those ranks."""
    size = adjacency.shape[0]
    rank = np.empty(size, np.int32)
    rank[dissection_order(adjacency)] = np.arange(size)
    above = elimination_tree(*_ends(rank, edges.row, edges.col), size)
    renamed, sizes = postorder(above)
    parent, subtree = np.empty(size, int), np.empty(size, int)
    parent[renamed], subtree[renamed] = np.append(renamed, size)[above], sizes
    rank = renamed[rank].astype(np.int32)
    boundary = boundary_sizes(*_ends(rank, edges.row, edges.col), parent, subtree)
    return rank, amalgamate(parent, boundary + 1)


def _require_room(shapes: Shapes, batches: list[Batches], nodes: int, arcs: int) -> None:
    f, b = shapes.T.astype(float)
    width = np.array([batch.width for batch in batches])
    fronts = width * np.array([batch.stored for batch in batches])
    entries = (fronts * f * (f + b)).sum()
    indices = 4 * (fronts * b * b).sum()
    temporaries = 32 * (width * (f + b) ** 2).max()
    cause = f"a graph of {nodes:,} nodes whose separators reach {int(f.max()):,} nodes"
    require_memory(int(12 * entries + indices + temporaries + 300 * arcs), cause)
    if entries >= NOWHERE:
        raise TooLargeError(f"{cause} needs {entries:.3g} front entries; the limit is 2**31")


def _statistics(fronts: Fronts, shapes: Shapes, batches: list[Batches]) -> Statistics:
    f, b = fronts.eliminated, fronts.boundary
    visited = np.array([batch.levels[-1] * batch.width for batch in batches])
    return Statistics(
        entries=int(((f + b) ** 2).sum()),
        padded_entries=int((visited * shapes.sum(1) ** 2).sum()),
        panel_entries=int((f * (f + 1) // 2 + f * b).sum()),
        flops=int((f**3 // 3 + f * b * (f + b)).sum()),
    )
