"""Whether a graph repays a separator tree on a CPU, judged before any is made.

For n nodes, m arcs, d layers of a breadth-first search and a separator of s nodes, a solve takes
about this many nanoseconds:

    the network simplex          10 n^1.75 · max(1, d / 2√n) · max(1, m / 6n) + 100 m
    the interior point method    1e7 + 1100 m + 3 s³

A pivot's cycle grows with d, which is 2√n on a square grid, and the number of pivots with m.
"""

import enum

import numpy as np
from scipy import sparse

from ..network import Adjacency
from ._ordering import large_separator, layers_of, without_hubs

ALWAYS_SMALL = 1024
"""With no more nodes, the simplex takes a fraction of a second on a graph of any shape."""


class Kind(enum.IntEnum):
    """A stack of graphs has the last kind that any of them has."""

    SMALL = enum.auto()
    """The simplex is the quicker, whatever the separators."""
    SEPARABLE = enum.auto()
    INSEPARABLE = enum.auto()


def kind_of(adjacency: Adjacency) -> Kind:
    links = _links(adjacency)
    n, m, layers = adjacency.first.size - 1, adjacency.neighbour.size // 2, layers_of(links)
    stretch = max(1, layers.widths.size / (2 * n**0.5)) * max(1, m / (6 * n))
    spare = (10 * n**1.75 * stretch + 100 * m) - (1e7 + 1100 * m)
    if spare <= 0:
        return Kind.SMALL
    large = large_separator(links, (spare / 3) ** (1 / 3), layers)
    return Kind.SEPARABLE if large is None else Kind.INSEPARABLE


def has_separator(adjacency: Adjacency, size: float) -> bool:
    """Whether a graph seems to be halved by no more nodes than this, apart from a few hubs."""
    return large_separator(_links(adjacency), size) is None


def _links(adjacency: Adjacency) -> sparse.csr_array:
    first, neighbour = np.asarray(adjacency.first), np.asarray(adjacency.neighbour)
    neighbour, nodes = neighbour[: first[-1]], first.size - 1
    links = sparse.csr_array((np.ones(neighbour.size, bool), neighbour, first), (nodes, nodes))
    return without_hubs(links)[0]
