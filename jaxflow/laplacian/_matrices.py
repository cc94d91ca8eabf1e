"""A symmetric matrix, as the arcs, weights and ground of a Laplacian."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from ..runtime.values import Values, as_real, is_bcoo, is_bcsr, is_traced

# Opposite entries may differ by this many roundings, as those of a matrix product do.
_ROUNDINGS = 16


def split_matrix(matrix: Any) -> tuple[np.ndarray, np.ndarray, Values, Values]:
    """The tails, heads and weights of an arc for each pair of stored entries, and the row sums.

    Repeated entries add up. Traced entries that are not symmetric give NaN weights.
    """
    size, row, column, data = _entries(matrix)
    traced = is_traced(data)
    xp: Any = jnp if traced else np
    eps = float(jnp.finfo(data.dtype).eps) if jnp.issubdtype(data.dtype, jnp.floating) else 0.0
    data = data.astype(jnp.result_type(float) if traced else np.float64)
    if not traced and (bad := np.flatnonzero(~np.isfinite(data))).size:
        at = bad[0]
        raise ValueError(f"matrix[{row[at]}, {column[at]}] is {data[at]}; it must be finite")

    def sums(ids: np.ndarray, values: Any, count: int) -> Any:
        return (
            jax.ops.segment_sum(values, ids, count) if traced else np.bincount(ids, values, count)
        )

    off = np.flatnonzero(row != column)
    keys = np.minimum(row, column) * size + np.maximum(row, column)
    keys, arc = np.unique(keys[off], return_inverse=True)
    tail, head = np.divmod(keys, max(size, 1))
    upper, lower = sums(2 * arc + (row > column)[off], data[off], 2 * keys.size).reshape(-1, 2).T
    diagonal = sums(row, xp.where(row == column, data, 0), size)
    scale = xp.sqrt(abs(diagonal))
    uneven = abs(upper - lower) > _ROUNDINGS * eps * xp.maximum(
        abs(upper), scale[tail] * scale[head]
    )
    if not traced and uneven.any():
        at = uneven.argmax()
        raise ValueError(
            f"matrix is not symmetric: matrix[{tail[at]}, {head[at]}] is {upper[at]}, but "
            f"matrix[{head[at]}, {tail[at]}] is {lower[at]}. Give both triangles"
        )

    weights = -(upper / 2 + lower / 2)
    ground = diagonal - sums(tail, weights, size) - sums(head, weights, size)
    rounding = eps * np.sqrt(np.bincount(row, minlength=size)) * sums(row, abs(data), size)
    # What is taken off is a constant, so that a row sum of zero keeps its derivative.
    ground -= xp.where(abs(ground) <= rounding, lax.stop_gradient(ground) if traced else ground, 0)
    return tail, head, xp.where(uneven, np.nan, weights), ground


def _entries(matrix: Any) -> tuple[int, np.ndarray, np.ndarray, Values]:
    jax_sparse = is_bcoo(matrix) or is_bcsr(matrix)
    if not (jax_sparse or sparse.issparse(matrix) or isinstance(matrix, np.ndarray | jax.Array)):
        raise TypeError(
            f"matrix must be a SciPy sparse array or a JAX BCOO, not {type(matrix).__name__}"
        )
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"matrix must be square, not of shape {matrix.shape}")
    if is_traced(matrix.indices if jax_sparse else matrix):
        raise ValueError(
            "the matrix's pattern is traced: make its indices outside jit, and close over them"
        )
    size = matrix.shape[0]
    if not jax_sparse:
        matrix = sparse.coo_array(matrix)
        return size, matrix.row.astype(int), matrix.col.astype(int), as_real("matrix", matrix.data)
    if matrix.n_batch or matrix.n_dense:
        raise ValueError("both axes of matrix must be sparse, with n_batch and n_dense of zero")
    indices, data = np.asarray(matrix.indices, int), as_real("matrix", matrix.data)
    if is_bcsr(matrix):
        row = np.searchsorted(np.asarray(matrix.indptr), np.arange(indices.size), "right") - 1
        indices = np.stack([row, indices], 1)
    # JAX pads with indices that are out of range.
    stored = np.flatnonzero((indices < size).all(1))
    row, column = indices[stored].T
    return size, row, column, (data if is_traced(data) else np.asarray(data))[stored]
