"""Whether a graph repays a separator tree on a CPU, judged before any is made.

For n nodes, m arcs and a separator of s nodes, a solve takes about this many nanoseconds:

    the network simplex            10 n^1.75 + 100 m
    the interior point method      1e7 + 1100 m + 3 s³
"""

import enum

import numpy as np
from scipy import sparse

from ._network import Adjacency
from ._ordering import large_separator, without_hubs


class Kind(enum.Enum):
    SMALL = enum.auto()
    """The simplex is the quicker, whatever the separators."""
    SEPARABLE = enum.auto()
    INSEPARABLE = enum.auto()


def affordable_separator(nodes: int, arcs: int) -> float:
    """The size at which the two estimates agree. It is negative for a small graph."""
    return float(np.cbrt(((10 * nodes**1.75 + 100 * arcs) - (1e7 + 1100 * arcs)) / 3))


def has_separator(adjacency: Adjacency, size: float) -> bool:
    """Whether a graph seems to be halved by no more nodes than this, apart from a few hubs."""
    first, neighbour = np.asarray(adjacency.first), np.asarray(adjacency.neighbour)
    neighbour = neighbour[: first[-1]]
    links = sparse.csr_array(
        (np.ones(neighbour.size, bool), neighbour, first), 2 * (first.size - 1,)
    )
    return large_separator(without_hubs(links)[0], size) is None
