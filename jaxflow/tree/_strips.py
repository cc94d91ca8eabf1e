"""The separator tree laid out for a CPU: the factor's columns, in strips of equal width.

A strip is `WIDTH` consecutive vertices, one to a *lane*. Its rows are those vertices, then each
later vertex that any of them is joined to when it is eliminated, and last the ground, repeated
to fill a `GROUP`. A strip need not be a supernode: where its columns differ, it holds zeros.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, UInt32
from scipy import sparse

from ..runtime.limits import TooLargeError, require_memory
from ._dissection import Dissection
from ._elimination import Indices
from ._network import PaddedNetwork

# A row of float32 fills one AVX register.
WIDTH = 8
# A loop takes this many rows a turn, which spreads the cost of the turn itself.
GROUP = 4
# Planar graphs need fewer rows a node, so all those of one bucket have the same shapes.
_SHARED_ROWS_PER_NODE = 8
# Few graphs have more updates than this allows, and those get one for each row.
_ROWS_PER_UPDATE = 4
# From here on, spare rows cost more than compiling does.
_LARGE_NODES = 2**19
# With fewer nodes the analysis is too short to compile behind. With more arcs for each node than
# a planar graph has in both directions, the shapes are anyone's guess.
_SLOW_NODES, _PLANAR_ARCS = 2**14, 8
# A float64 row of the factor, its indices, and the temporaries that sort them.
_BYTES_PER_ROW = 8 * WIDTH + 40
_BYTES_PER_ARC = 300


class Strips(NamedTuple):
    """What a left-looking factorisation reads. Zeros at the end of any array change nothing."""

    vertex: UInt32[Array, " nodes"]
    """Each node's place in the order of elimination."""
    node: UInt32[Array, " nodes"]
    """The inverse of `vertex`."""
    first: UInt32[Array, "strips+1 3"]
    """Where each strip's part of `row_vertex`, of `arcs` and of `updates` begins."""
    row_vertex: UInt32[Array, " rows"]
    """The number of nodes, for the ground."""
    arcs: UInt32[Array, "arcs 2"]
    """An arc that is no loop, and `WIDTH` times its later vertex plus the lane of its earlier."""
    updates: UInt32[Array, "updates 2"]
    """The rows of an earlier strip, from the first that is a vertex of this one to their end."""

    @property
    def most_rows(self) -> int:
        """A bound on the rows of one strip, from the shapes alone.

        Its later vertices form at most `WIDTH` cliques, and a clique of `c` takes `c² / 2 WIDTH`
        rows of the strips that eliminate it.
        """
        later = WIDTH * (math.isqrt(2 * self.row_vertex.size) + 1)
        return min(self.node.size, WIDTH + later) + GROUP


def build_strips(network: PaddedNetwork, dissection: Dissection) -> Strips:
    """Lay out a network, in NumPy arrays. Its nodes must be a multiple of `WIDTH`."""
    nodes, count = network.num_nodes, network.num_nodes // WIDTH
    longest = dissection.boundary.reshape(count, WIDTH).max(1)
    _require_room(network, dissection, int(longest.sum()))
    renamed = _order_separators(dissection)
    dissection = dissection._replace(rank=renamed[dissection.rank])
    first_row, row_vertex = _list_rows(dissection.parent, renamed, dissection.low, dissection.high)
    rows = _padded_rows(row_vertex.size, nodes)
    _require_room(network, dissection, rows)
    first_arc, arcs = _list_arcs(network, dissection)
    first_update, updates = _list_updates(first_row, row_vertex)
    node = np.empty(nodes, np.uint32)
    node[dissection.rank] = np.arange(nodes)
    parts: Any = (
        dissection.rank.astype(np.uint32),
        node,
        np.stack([first_row, first_arc, first_update], 1).astype(np.uint32),
        _padded(row_vertex, rows),
        _padded(arcs, network.num_arcs),
        _padded(updates, _padded_updates(len(updates), rows)),
    )
    return Strips(*parts)


def likely_strips(nodes: int, arcs: int) -> Strips | None:
    """The shapes that a planar graph's strips will have, where it pays to compile for them."""
    if not _SLOW_NODES <= nodes < _LARGE_NODES or arcs > _PLANAR_ARCS * nodes:
        return None
    rows = _padded_rows(0, nodes)
    first, updates = (nodes // WIDTH + 1, 3), (_padded_updates(0, rows), 2)
    shapes = (nodes,), (nodes,), first, (rows,), (arcs, 2), updates
    return Strips._make(jax.ShapeDtypeStruct(shape, np.uint32) for shape in shapes)


def pad_alike(members: Sequence[Strips]) -> list[Strips]:
    """The strips of several networks of one size, with one set of shapes."""
    sizes = [max(map(len, arrays)) for arrays in zip(*members, strict=True)]
    return [Strips._make(map(_padded, member, sizes)) for member in members]


def _order_separators(dissection: Dissection) -> Indices:
    """New names for the vertices, which run along each separator.

    A subtree touches a stretch of a separator, and so updates few strips. Only the vertices of a
    supernode change places, which leaves the tree and the fill as they were.
    """
    _, parent, subtree, boundary, low, high = dissection
    vertex = np.arange(subtree.size, dtype=np.int32)
    joins = (parent[:-1] == vertex[1:]) & (np.diff(subtree) == 1) & (np.diff(boundary) == -1)
    supernode = np.append(0, np.cumsum(~joins))
    earliest = vertex.copy()
    np.minimum.at(earliest, high, low)
    vertex[np.argsort(supernode << 32 | earliest, kind="stable")] = np.arange(vertex.size)
    return vertex


def _list_rows(
    parent: Indices, renamed: Indices, low: Indices, high: Indices
) -> tuple[Indices, Indices]:
    """Each strip's first row, and each row's vertex.

    A vertex is a row of the strips on the paths from its earlier neighbours up to itself. Each
    path stops at the strip of the next neighbour, whose own path covers the rest.
    """
    nodes = parent.size
    vertex, strip = np.arange(nodes), np.arange(nodes // WIDTH)
    # The first ancestor in another strip.
    leaves = parent // WIDTH > vertex // WIDTH
    last_inside = np.where(leaves, vertex, parent)
    for _ in range((WIDTH - 1).bit_length()):
        last_inside = last_inside[last_inside]
    onward = parent[last_inside].astype(np.int32)

    low, high = renamed[low], renamed[high]
    edges = np.sort(np.maximum(low, high).astype(np.int64) << 32 | np.minimum(low, high))
    at, row = edges.astype(np.int32), (edges >> 32).astype(np.int32)
    stop = row.copy()
    np.copyto(stop[:-1], at[1:], where=row[1:] == row[:-1])
    stop &= -WIDTH
    found = [vertex // WIDTH << 32 | vertex]
    while (going := np.flatnonzero(at < stop)).size:
        at, row, stop = at[going], row[going], stop[going]
        found.append((at // WIDTH).astype(np.int64) << 32 | row)
        at = onward[at]
    keys = np.concatenate(found)
    found.clear()
    heights = np.bincount(keys >> 32)
    grounds = GROUP - heights % GROUP
    keys = np.append(keys, np.repeat(strip << 32 | nodes, grounds))
    keys.sort()
    return np.append(0, np.cumsum(heights + grounds)), keys.astype(np.int32)


def _list_arcs(network: PaddedNetwork, dissection: Dissection) -> tuple[Indices, Indices]:
    tail, head = np.asarray(network.tail), np.asarray(network.head)
    arc = np.flatnonzero(tail != head).astype(np.int32)
    low, high = dissection.ends(tail[arc], head[arc])
    first, order = _group(low // WIDTH, network.num_nodes // WIDTH)
    return first, np.stack([arc[order], (high * WIDTH + low % WIDTH)[order]], 1)


def _list_updates(first_row: Indices, row_vertex: Indices) -> tuple[Indices, Indices]:
    target = row_vertex // WIDTH
    begins = np.append(False, target[1:] > target[:-1]) & (target < first_row.size - 1)
    start = np.flatnonzero(begins).astype(np.int32)
    stop = np.repeat(first_row[1:].astype(np.int32), np.diff(np.searchsorted(start, first_row)))
    first, order = _group(target[start], first_row.size - 1)
    return first, np.stack([start[order], stop[order]], 1)


def _group(strip: Indices, count: int) -> tuple[Indices, Indices]:
    """A counting sort: where each strip's items begin, and the items in that order."""
    items = np.arange(strip.size + 1, dtype=np.int32)
    lists = sparse.csc_array((np.ones(strip.size, bool), strip, items), (count, strip.size)).tocsr()
    return lists.indptr, lists.indices


def _padded_updates(updates: int, rows: int) -> int:
    few = rows // _ROWS_PER_UPDATE
    return few if updates <= few else rows


def _padded_rows(rows: int, nodes: int) -> int:
    """A whole number of rows a node, with three significant bits."""
    each = max(-(-rows // nodes), _SHARED_ROWS_PER_NODE if nodes < _LARGE_NODES else 1)
    step = 1 << max(each.bit_length() - 3, 0)
    return -(-each // step) * step * nodes


def _padded(array: Any, size: int) -> Any:
    if len(array) == size:
        return array.astype(np.uint32, copy=False)
    padded = np.zeros((size, *array.shape[1:]), np.uint32)
    padded[: len(array)] = array
    return padded


def _require_room(network: PaddedNetwork, dissection: Dissection, rows: int) -> None:
    widest = int(dissection.boundary.max())
    cause = f"a graph of {network.num_nodes:,} nodes whose separators reach {widest:,} nodes"
    require_memory(_BYTES_PER_ROW * rows + _BYTES_PER_ARC * network.num_arcs, cause)
    if (entries := WIDTH * rows) >= 2**31:
        raise TooLargeError(f"{cause} needs {entries:.3g} front entries; the limit is 2**31")
