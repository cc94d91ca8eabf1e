"""Eliminating the vertices of a batch of fronts.

Only conductances are stored, and each pivot is the sum of its row. So nothing is ever
subtracted, every entry keeps its relative accuracy whatever the range of the weights, and the
last pivot of a component with no tie to the ground is exactly zero.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float

from ..tree import PIVOT_BLOCK


def product(left: Array, right: Array, left_axis: int, right_axis: int) -> Array:
    """A product batched on the first axis, at the full precision that a GPU gives on request."""
    numbers = (((left_axis,), (right_axis,)), ((0,), (0,)))
    return lax.dot_general(left, right, numbers, precision=lax.Precision.HIGHEST)


def inverse_root(table: Float[Array, "width f f+1"]) -> Float[Array, "width f f"]:
    """The `root` of fronts whose last column is each vertex's conductance to the boundary."""
    small = table.shape[1] <= PIVOT_BLOCK
    return _inverse_root(table) if small else _blocked_inverse_root(table)


def eliminate(
    inner: Float[Array, "width f f"],
    outer: Float[Array, "width b f"],
    dtype: DTypeLike | None = None,
    invert: Callable[[Array], Array] = inverse_root,
) -> tuple[Float[Array, "width f f"], Float[Array, "width b f"], Float[Array, "width b b"]]:
    """Factor each front, and give the conductances that this adds between its boundary vertices.

    `inner` holds the conductances among the eliminated vertices, and is read below its diagonal
    only; `outer` holds those to the boundary. With A the Laplacian's block on the eliminated
    vertices, the results are a lower triangular `root` with `rootᵀ root = A⁺`,
    `coupling = outer rootᵀ`, and `fill = coupling couplingᵀ`, whose diagonal has no meaning.
    The first two are computed in `dtype`, if it is given.
    """
    conductance = inner.dtype
    inner, outer = inner.astype(dtype or conductance), outer.astype(dtype or conductance)
    table = jnp.concatenate([inner, outer.sum(1, keepdims=True)], 1).transpose(0, 2, 1)
    root = invert(table)
    coupling = product(outer, root, 2, 2)
    rounded = coupling.astype(conductance)
    return root, coupling, product(rounded, rounded, 2, 2)


def _inverse_root(table: Float[Array, "width f f+1"]) -> Float[Array, "width f f"]:
    """Gaussian elimination of the upper triangle, which leaves the inverse factor below it."""
    f = table.shape[1]
    row, column = _indices(f)

    # The scaled pivot row is carried over: made in the same turn, XLA would fuse it into the
    # update and compute it again for every entry.
    def pivot(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, used = state
        updated = jnp.where(column == k, 0, table) + used[:, 0, :f, None] * used
        table = jnp.where(row > k, updated, jnp.where(row == k, used, table))
        used = lax.dynamic_slice_in_dim(table, k + 1, 1, 1, allow_negative_indices=False)
        total = jnp.where(column > k + 1, used, 0).sum(2, keepdims=True)
        return table, jnp.where(column == k + 1, 1, used) * jnp.where(
            total > 0, lax.rsqrt(total), 0
        )

    start = table, jnp.zeros_like(table[:, :1])
    table, _ = lax.fori_loop(jnp.int32(-1), jnp.int32(f), pivot, start)
    return jnp.where(column <= row, table, 0)[:, :, :f]


def _indices(f: int) -> tuple[np.ndarray, np.ndarray]:
    """Row and column numbers of a table. As constants they need no kernel of their own."""
    numbers = np.arange(f + 1, dtype=np.int32)
    return numbers[None, :f, None], numbers[None, None, :]


def _blocked_inverse_root(table: Float[Array, "width f f+1"]) -> Float[Array, "width f f"]:
    """The same elimination, a block of pivots at a time."""
    f, size = table.shape[1], PIVOT_BLOCK
    row, column = _indices(f)

    def block(index: Array, table: Array) -> Array:
        start, stop = index * size, (index + 1) * size
        rows = lax.dynamic_slice_in_dim(table, start, size, 1, allow_negative_indices=False)
        square = lax.dynamic_slice_in_dim(rows, start, size, 2, allow_negative_indices=False)
        beyond = jnp.where(column >= stop, rows, 0).sum(2, keepdims=True)
        root = _inverse_root(jnp.concatenate([square, beyond], 2))
        inside = (column >= start) & (column < stop)
        rows = product(root, jnp.where(inside, column == start + row[:, :size], rows), 2, 1)
        added = product(rows[:, :, :f].transpose(0, 2, 1), rows, 2, 1)
        table = jnp.where(row >= stop, jnp.where(inside, 0, table) + added, table)
        return lax.dynamic_update_slice_in_dim(table, rows, start, 1, allow_negative_indices=False)

    table = lax.fori_loop(jnp.int32(0), jnp.int32(f // size), block, table)
    return jnp.where(column <= row, table, 0)[:, :, :f]
