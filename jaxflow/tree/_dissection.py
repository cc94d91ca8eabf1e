"""The separator tree on the host, one vertex a node: what every layout is made from."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..network import Grid, Indices, PaddedNetwork
from ._elimination import boundary_sizes, elimination_tree, postorder
from ._grid_order import grid_order
from ._ordering import dissection_order


class Dissection(NamedTuple):
    """An elimination tree. A *vertex* is a node's rank, and ranks are in postorder."""

    rank: Indices
    """Each node's vertex."""
    parent: Indices
    """The number of vertices, for a root."""
    subtree: Indices
    """The size of each vertex's subtree."""
    boundary: Indices
    """How many later vertices touch each subtree: the length of a column of the factor."""
    low: Indices
    """With `high`, each pair of joined vertices once."""
    high: Indices

    def ends(self, tail: Indices, head: Indices) -> tuple[Indices, Indices]:
        """The earlier and the later vertex of each arc."""
        return _ends(self.rank, tail, head)


def dissect(
    network: PaddedNetwork, num_nodes: int, known: Indices | None = None, grid: Grid | None = None
) -> Dissection:
    """Order a network held in NumPy arrays, unless its ranks are `known` from an earlier time.

    The nodes from `num_nodes` on are padding. If the others are a `grid`, nothing is searched for.
    """
    size, real = network.num_nodes, network.tail != network.head
    tail, head = network.tail[real].astype(np.int32), network.head[real].astype(np.int32)
    pairs = np.minimum(tail, head), np.maximum(tail, head)
    links = sparse.coo_array((real[real], pairs), shape=(num_nodes, num_nodes)).tocsr()
    edges = links.tocoo()
    rank = np.arange(size, dtype=np.int32)
    if known is not None:
        rank[np.argsort(known)] = np.arange(num_nodes)
    elif edges.nnz:
        order = dissection_order(links + links.T) if grid is None else grid_order(grid)
        rank[order] = np.arange(num_nodes)
    above = elimination_tree(*_ends(rank, edges.row, edges.col), size)
    renamed, sizes = postorder(above)
    parent, subtree = np.empty(size, int), np.empty(size, int)
    parent[renamed], subtree[renamed] = np.append(renamed, size)[above], sizes
    rank = renamed[rank].astype(np.int32)
    low, high = _ends(rank, edges.row, edges.col)
    return Dissection(rank, parent, subtree, boundary_sizes(low, high, parent, subtree), low, high)


def _ends(rank: Indices, first: Indices, second: Indices) -> tuple[Indices, Indices]:
    first, second = rank[first], rank[second]
    return np.minimum(first, second), np.maximum(first, second)
