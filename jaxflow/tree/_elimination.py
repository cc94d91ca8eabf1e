"""The elimination tree of an ordered graph: the separator tree with one vertex a node."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..network import Indices


def elimination_tree(low: Indices, high: Indices, size: int) -> Indices:
    """Each vertex's parent, or `size` for a root, given the edges `low < high`."""
    # Only the edges that join two components when their higher end arrives matter.
    arrival = sparse.csr_array((high.astype(float), (high, low)), shape=(size, size))
    forest = csgraph.minimum_spanning_tree(arrival).tocoo()
    by_arrival = np.argsort(forest.data, kind="stable")
    highs = np.maximum(forest.row, forest.col)[by_arrival]
    lows = np.minimum(forest.row, forest.col)[by_arrival]
    parents = np.full(size, size, np.int32)
    # Views read as fast as lists, and make no object for each entry.
    parent, leader = parents.data, np.arange(size, dtype=np.int32).data
    for top, vertex in zip(highs.data, lows.data, strict=True):
        while (above := leader[vertex]) != vertex:
            leader[vertex] = top
            vertex = above
        parent[vertex] = leader[vertex] = top
    return parents


def postorder(parent: Indices) -> tuple[Indices, Indices]:
    """Each vertex's rank in an order that keeps subtrees together, and its subtree's size."""
    size, jumps = parent.size, _jumps(parent)
    counts = np.ones(size + 1)
    for jump in jumps:
        counts += np.bincount(jump, counts)
    sizes = counts[:size].astype(int)
    children = np.argsort(parent, kind="stable")
    before = np.cumsum(sizes[children]) - sizes[children]
    eldest = np.diff(parent[children], prepend=-1) > 0
    # A subtree starts after the elder siblings of its root and of every ancestor.
    first = np.zeros(size + 1, int)
    first[children] = before - np.maximum.accumulate(before * eldest)
    for jump in jumps:
        first += first[jump]
    return first[:size] + sizes - 1, sizes


def _jumps(parent: Indices) -> list[Indices]:
    """The ancestors 1, 2, 4, … steps up, as long as any has one. Beyond a root is the count."""
    jumps, jump = [], np.append(parent, np.int32(parent.size)).astype(np.int32)
    while jump.min() < parent.size:
        jumps.append(jump)
        jump = jump.take(jump)
    return jumps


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
    for jump in reversed(_jumps(parent)):
        fork = np.where((higher := jump.take(fork)) < right, higher, fork)
    marks = np.bincount(low, minlength=size) - np.bincount(parent[fork], minlength=size)
    marks -= np.bincount(high, minlength=size) > 0
    total = np.append(0, np.cumsum(marks))
    return total[1:] - total[np.arange(1, size + 1) - subtree]
