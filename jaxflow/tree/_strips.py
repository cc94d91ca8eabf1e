"""The separator tree laid out for a CPU: the factor's columns, in strips of equal width.

A strip is `WIDTH` consecutive vertices, one to a *lane*. Its rows are those vertices, then each
later vertex that any of them is joined to when it is eliminated, and last the ground, after some
rows of padding. A strip need not be a supernode: where its columns differ, it holds zeros.

Near the top of the tree the strips are *dense*: their rows are padded to whole *blocks*, each the
vertices of one later strip. A dense strip updates a *panel* of `PANEL` dense strips all at once,
by products of one fixed shape.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, UInt32

from ..network import Indices, PaddedNetwork
from ..runtime.limits import TooLargeError, require_memory_to_run
from ._dissection import Dissection
from ._parts import Part, Sharing, cut_into_parts, with_rows
from ._strip_arcs import list_arcs
from ._strip_rows import (
    PANEL,
    WIDTH,
    dense_strips,
    list_rows,
    list_updates,
    most_panel_rows,
    order_separators,
    pad_rows,
)

# Planar graphs need fewer rows a node, so all those of one bucket have the same shapes.
_SHARED_ROWS_PER_NODE = 8
# A small graph of any shape seldom needs more rows an arc.
_SHARED_ROWS_PER_ARC = 8
# Few graphs have more updates than these allow, and those get one for each row.
_ROWS_PER_UPDATE, _ROWS_PER_DENSE_UPDATE = 4, 16
# With fewer rows, a dense top saves a solve less time than its compilation takes, and so does a
# further core. Cores must not share strips that have no top: XLA aborts on that kernel.
_DENSE_ROWS = 2**19
# Each further core needs vectors of its own, and the top of the tree is left to ever fewer of them.
_MOST_CORES = 8
# The largest part of a planar graph is seldom more than this many times the mean.
_IMBALANCE = 1.1
# From here on, spare rows cost more than compiling does.
_LARGE_NODES = 2**19
# A float64 row of the factor, its indices, and the temporaries that sort them.
_BYTES_PER_ROW = 8 * WIDTH + 40
_BYTES_PER_ARC = 300


class Strips(NamedTuple):
    """What a left-looking factorisation reads. Zeros at the end of any array change nothing."""

    vertex: UInt32[Array, " nodes"]
    """Each node's place in the order of elimination."""
    node: UInt32[Array, " nodes"]
    """The inverse of `vertex`."""
    arc: UInt32[Array, " arcs"]
    """The arcs in the order of their edges, but see `is_paired`."""
    entry: UInt32[Array, " edges"]
    """`WIDTH` times an edge's later vertex plus the lane of its earlier. An *edge* is an arc, or
    two opposite ones. Edges come by the strip of their earlier vertex, and loops last."""
    first: UInt32[Array, "strips+1 4"]
    """Where each strip's part of `row_vertex`, `entry`, `updates` and `dense_updates` begins."""
    row_vertex: UInt32[Array, " rows"]
    """After the nodes comes a block of padding, whose last vertex is the ground."""
    updates: UInt32[Array, "updates 2"]
    """The rows of an earlier strip, from the first that is a vertex of this one to their end."""
    dense_updates: UInt32[Array, "dense_updates 2"]
    """The same for a panel, listed under its first strip."""

    @property
    def is_paired(self) -> bool:
        """Whether in `arc` each `RUN` of arcs is followed by their opposites."""
        return self.entry.size < self.arc.size

    @property
    def most_rows(self) -> int:
        """A bound on the rows of one strip, from the shapes alone.

        Its later vertices form at most `WIDTH` cliques, and a clique of `c` takes `c² / 2 WIDTH`
        rows of the strips that eliminate it. A dense strip has no more rows than its panel.
        """
        later = WIDTH * (math.isqrt(2 * self.row_vertex.size) + 1)
        return min(self.node.size, max(WIDTH + later, self.most_panel_rows)) + WIDTH

    @property
    def most_panel_rows(self) -> int:
        return most_panel_rows(self.row_vertex.size)


def build_strips(
    network: PaddedNetwork, dissection: Dissection, cores: int = 1, may_pair: bool = True
) -> tuple[Strips, Sharing | None]:
    """Lay out a network in NumPy arrays, and in parts for so many cores.

    Its nodes must be a multiple of `PANEL * WIDTH`.
    """
    nodes, count = network.num_nodes, network.num_nodes // WIDTH
    longest = dissection.boundary.reshape(count, WIDTH).max(1)
    _require_room(network, dissection, int(longest.sum()))
    least_rows = max(int(longest.sum()), _SHARED_ROWS_PER_NODE * nodes)
    cores = max(1, min(cores, least_rows // _DENSE_ROWS, _MOST_CORES))
    order, root = cut_into_parts(dissection, cores, PANEL * WIDTH)
    placed, renamed = _inverse(order), order_separators(dissection)
    low, high = dissection._replace(rank=renamed).ends(dissection.low, dissection.high)
    keys = list_rows(dissection.parent, placed, low, high)
    has_top = _padded_rows(keys.size, nodes) >= _DENSE_ROWS
    dense = dense_strips(keys) & has_top
    first_row, row_vertex = pad_rows(keys, dense)
    del keys
    rows = _padded_rows(row_vertex.size, nodes)
    _require_room(network, dissection, rows)
    vertex = placed[renamed][dissection.rank]
    first_arc, arc, entry = list_arcs(network, vertex, may_pair)
    sparse_lists, dense_lists = list_updates(first_row, row_vertex, dense)
    tables: Any = (
        vertex,
        _inverse(vertex),
        arc,
        entry,
        np.stack([first_row, first_arc, sparse_lists[0], dense_lists[0]], 1),
        _padded(row_vertex, rows),
        _padded_updates(sparse_lists[1], rows, _ROWS_PER_UPDATE),
        _padded_updates(dense_lists[1], rows * has_top, _ROWS_PER_DENSE_UPDATE),
    )
    strips = Strips._make(table.astype(np.uint32, copy=False) for table in tables)
    root, needed = with_rows(root, first_row, WIDTH)
    return strips, _sharing(cores, root, rows, needed, nodes)


def pad_alike(members: Sequence[Strips]) -> list[Strips]:
    """The strips of several networks of one size, all paired or none, with one set of shapes."""
    assert len({member.is_paired for member in members}) == 1
    sizes = [max(map(len, arrays)) for arrays in zip(*members, strict=True)]
    return [Strips._make(map(_padded, member, sizes)) for member in members]


def in_common_shapes(strips: Strips) -> Strips:
    """Padded further, so that nearly all networks of one size have the same shapes.

    The rows are as many as the size suggests, or else a power of two for each node.
    """
    nodes, (needed, _, updates, dense_updates) = strips.node.size, map(int, strips.first[-1])
    if nodes >= _LARGE_NODES:
        return strips
    clique = nodes * (nodes // (2 * WIDTH) + 2)
    usual = min(clique, _SHARED_ROWS_PER_ARC * strips.arc.size, _DENSE_ROWS // 2)
    rows = _padded_rows(usual, nodes)
    if needed > rows:
        rows = nodes << ((needed - 1) // nodes).bit_length()
    top = rows * (rows >= _DENSE_ROWS or strips.dense_updates.size > 0)
    return strips._replace(
        row_vertex=_padded(strips.row_vertex[:needed], rows),
        updates=_padded_updates(strips.updates[:updates], rows, _ROWS_PER_UPDATE),
        dense_updates=_padded_updates(
            strips.dense_updates[:dense_updates], top, _ROWS_PER_DENSE_UPDATE
        ),
    )


def _sharing(cores: int, root: Part, rows: int, needed: int, nodes: int) -> Sharing | None:
    """Storage comes in sixteenths of the rows. Where shapes are shared, it allows for imbalance."""
    if cores == 1:
        return None
    least = _IMBALANCE / cores if nodes < _LARGE_NODES else 0
    return Sharing(cores, root, math.ceil(16 * max(needed / rows, least)) * (rows // 16))


def _inverse(order: Indices) -> Indices:
    inverse = np.empty(order.size, np.int32)
    inverse[order] = np.arange(order.size, dtype=np.int32)
    return inverse


def _padded_updates(updates: Any, rows: int, rows_each: int) -> Any:
    return _padded(updates, few if len(updates) <= (few := rows // rows_each) else rows)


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
    require_memory_to_run(_BYTES_PER_ROW * rows + _BYTES_PER_ARC * network.num_arcs, cause)
    if (entries := WIDTH * rows) >= 2**31:
        raise TooLargeError(f"{cause} needs {entries:.3g} front entries; the limit is 2**31")
