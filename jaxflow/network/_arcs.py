"""The arcs as the device sees them, before any analysis."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Int, Int32, UInt32
from scipy import sparse
from scipy.sparse import csgraph

Indices = Int[np.ndarray, " _"]
_LEAST_NODES = 32
_SMALL_NODES = 2048
# From each size on, an octave has that many buckets: large arrays are dear to pad, and cheap to
# compile for beside their solve.
_BUCKETS_PER_OCTAVE = ((2**20, 8), (2**17, 4), (2**15, 2), (0, 1))


class PaddedNetwork(NamedTuple):
    """A graph, padded to its bucket with isolated nodes and with loops."""

    tail: UInt32[Array, " arcs"]
    head: UInt32[Array, " arcs"]
    component: UInt32[Array, " nodes"]

    @property
    def num_nodes(self) -> int:
        return self.component.shape[-1]

    @property
    def num_arcs(self) -> int:
        return self.tail.shape[-1]


class Adjacency(NamedTuple):
    """The residual graph by node. Half-arc `2a` runs along arc `a`, and `2a + 1` against it.

    Node `v` has the places from `first[v]` up to `first[v + 1]`. Loops are left out, so the last
    places are unused.
    """

    first: Int32[Array, " nodes+1"]
    half_arc: Int32[Array, " 2*arcs"]
    neighbour: Int32[Array, " 2*arcs"]


def bucket(size: int) -> int:
    """A size rounded up, so that arrays of like sizes share a compiled program."""
    size = int(size)
    parts = next(parts for least, parts in _BUCKETS_PER_OCTAVE if size >= least)
    step = max(1, (1 << max(size - 1, 0).bit_length()) // (2 * parts))
    return -(-max(size, 1) // step) * step


def padded_sizes(num_nodes: int, num_arcs: int) -> tuple[int, int]:
    """The buckets of a graph's nodes and arcs."""
    nodes = max(_LEAST_NODES, bucket(num_nodes))
    return nodes, max(4 * nodes if nodes <= _SMALL_NODES else nodes, bucket(num_arcs))


def build_network(tail: Indices, head: Indices, nodes: int, arcs: int) -> PaddedNetwork:
    """Pad a graph to these sizes, in NumPy arrays."""
    # Spread over the nodes, the loops add to no one slot of a scatter.
    loops = np.arange(arcs - tail.size, dtype=np.int32) % nodes
    links = sparse.coo_array((np.ones(tail.size, bool), (tail, head)), shape=(nodes, nodes))
    component = csgraph.connected_components(links, directed=False)[1]
    parts: Any = np.append(tail, loops), np.append(head, loops), component
    return PaddedNetwork(*(part.astype(np.uint32) for part in parts))


def build_adjacency(network: PaddedNetwork) -> Adjacency:
    """List each node's half-arcs, in NumPy arrays."""
    ends = np.stack([network.tail, network.head], 1).astype(np.int32)
    nodes, size = network.num_nodes, ends.size
    # Transposing a matrix of one entry a column is a counting sort. Loops go to a spare row.
    rows = np.where(ends[:, :1] == ends[:, 1:], np.int32(nodes), ends).ravel()
    columns = np.arange(size + 1, dtype=np.int32)
    lists = sparse.csc_array((ends[:, ::-1].ravel(), rows, columns), (nodes + 1, size)).tocsr()
    parts: Any = lists.indptr[:-1], lists.indices, lists.data
    return Adjacency(*(part.astype(np.int32, copy=False) for part in parts))
