"""A graph from a sparse matrix."""

from typing import Any

import numpy as np
from jaxtyping import Array, Num
from scipy import sparse

from ._graph import Graph
from .runtime.values import is_bcoo, is_traced


def from_sparse(matrix: Any) -> tuple[Graph, Num[Array | np.ndarray, " arcs"]]:
    """An arc from `i` to `j` for each stored entry of a square matrix, and the entries in order.

    A stored zero is an arc too, and entries that share a place are parallel arcs.

    >>> import jaxflow, scipy.sparse
    >>> graph, cost = jaxflow.from_sparse(scipy.sparse.csr_array([[0, 1, 5], [0, 0, 1], [0, 0, 0]]))
    >>> graph.tail.tolist(), graph.head.tolist(), cost.tolist()
    ([0, 0, 1], [1, 2, 2], [1, 5, 1])

    Args:
        matrix: A SciPy sparse array or matrix, or a JAX `BCOO`, which may be traced. The padding
            of a `BCOO` becomes loops whose entries are zero.
    """
    if not (sparse.issparse(matrix) or is_bcoo(matrix)):
        raise TypeError(
            f"matrix must be a SciPy sparse array or a BCOO, not {type(matrix).__name__}"
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix has shape {matrix.shape}, but must be square")
    nodes = matrix.shape[0]
    if not is_bcoo(matrix):
        entries = matrix.tocoo(copy=True)
        return Graph(entries.row, entries.col, nodes), entries.data
    if matrix.n_sparse != 2:
        raise ValueError("matrix has batch or dense dimensions: use `update_layout` to remove them")
    ends: Any = matrix.indices if is_traced(matrix.indices) else np.asarray(matrix.indices)
    # JAX would wrap a count of nodes that the indices' own dtype cannot hold.
    last = min(nodes - 1, np.iinfo(ends.dtype).max)
    library, real = ends.__array_namespace__(), (ends <= last).all(1)
    tail, head = library.where(real[:, None], ends, 0).T
    return Graph(tail, head, nodes), matrix.data.__array_namespace__().where(real, matrix.data, 0)
