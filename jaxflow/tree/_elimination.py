"""The elimination tree of an ordered graph: the separator tree with one vertex a node."""

import numpy as np
from jaxtyping import Int
from scipy import sparse
from scipy.sparse import csgraph

Indices = Int[np.ndarray, " _"]


def elimination_tree(low: Indices, high: Indices, size: int) -> Indices:
    """Each vertex's parent, or `size` for a root, given the edges `low < high`."""
    # Only the edges that join two components when their higher end arrives matter.
    arrival = sparse.csr_array((high.astype(float), (high, low)), shape=(size, size))
    forest = csgraph.minimum_spanning_tree(arrival).tocoo()
    by_arrival = np.argsort(forest.data, kind="stable")
    highs = np.maximum(forest.row, forest.col)[by_arrival].tolist()
    lows = np.minimum(forest.row, forest.col)[by_arrival].tolist()
    parent, leader = [size] * size, list(range(size))
    for top, vertex in zip(highs, lows, strict=True):
        while (above := leader[vertex]) != vertex:
            leader[vertex] = top
            vertex = above
        parent[vertex] = leader[vertex] = top
    return np.array(parent)


def postorder(parent: Indices) -> tuple[Indices, Indices]:
    """Each vertex's rank in an order that keeps subtrees together, and its subtree's size."""
    size = parent.size
    above, count = parent.tolist(), [1] * (size + 1)
    offset = [0] * size
    for vertex, up in enumerate(above):
        offset[vertex] = count[up] - 1
        count[up] += count[vertex]
    first = np.append(offset, 0)
    jump = np.append(parent, size)
    while (jump != size).any():
        first, jump = first + first[jump], jump[jump]
    sizes = np.array(count[:size])
    return first[:size] + sizes - 1, sizes


def boundary_sizes(low: Indices, high: Indices, parent: Indices, subtree: Indices) -> Indices:
    """How many outside vertices touch each subtree. Vertices are numbered in postorder.

    A vertex touches the subtrees on the paths from its lower neighbours up to itself. Marks at
    the ends and forks of those paths, summed over a subtree, count it once.
    """
    size = parent.size
    edges = sparse.csr_array((np.ones(low.size, bool), (high, low)), shape=(size, size)).tocoo()
    high, low = edges.row, edges.col
    same = high[1:] == high[:-1]
    fork, right = low[:-1][same], low[1:][same]
    jumps = [np.append(parent, size).astype(np.int32)]
    while (jumps[-1] != size).any():
        jumps.append(jumps[-1][jumps[-1]])
    for jump in reversed(jumps):
        fork = np.where((higher := jump[fork]) < right, higher, fork)
    marks = np.bincount(low, minlength=size) - np.bincount(parent[fork], minlength=size)
    marks -= np.bincount(high, minlength=size) > 0
    total = np.append(0, np.cumsum(marks))
    return total[1:] - total[np.arange(1, size + 1) - subtree]
