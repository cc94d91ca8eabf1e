"""Listing the arcs at each node, so that a sum over them can be gathered and not scattered."""

import numpy as np
from scipy import sparse

from . import _tuning
from ._arrays import Incidence
from ._elimination import Indices
from ._panels import unsigned


def list_ends(tail: Indices, head: Indices, num_nodes: int) -> Incidence | None:
    """The table whose width costs least, or nothing if scattering every end is as cheap."""
    if not 0 < tail.size < 2**30:
        return None
    arcs = np.arange(tail.size)
    ends, owners = np.append(4 * arcs + 2, 4 * arcs + 1), np.append(tail, head)
    # Compressing the rows is a counting sort by node.
    lists = sparse.csr_array((ends, (owners, np.arange(ends.size))), (num_nodes, ends.size))
    degree = np.diff(lists.indptr)
    # A row of the table pays while enough nodes have an end for it.
    served = num_nodes - np.bincount(degree).cumsum()[: _tuning.MAX_ENDS]
    width = np.count_nonzero(served * _tuning.SCATTER_COST > num_nodes)
    if width == 0:
        return None
    owners = np.repeat(np.arange(num_nodes), degree)
    place = np.arange(ends.size) - lists.indptr[owners]
    fits = place < width
    table = np.zeros((width, num_nodes), np.uint32)
    table[place[fits], owners[fits]] = lists.data[fits]
    # With no scatter at all, XLA would fuse the gathers into their user and lose their order.
    spilt, owners = np.append(lists.data[~fits], 0), np.append(owners[~fits], 0)
    return Incidence(unsigned(table), unsigned(spilt), unsigned(owners))
