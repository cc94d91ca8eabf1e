"""The elimination of `_eliminate.py` for a GPU, where a kernel takes longer to launch than to run.

A block of pivots is written out term by term, so that XLA compiles it to three kernels however
many pivots it has. Their size grows as the cube of that number, and so does the time to compile.
"""

import functools
import itertools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

# Small fronts hold few of the pivots that are taken in turn, so theirs are the cheaper to compile.
_BLOCK, _SMALL_BLOCK, _SMALL_FRONT = 8, 4, 32

_Triangle = dict[tuple[int, int], Float[Array, " width"]]
_slice = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)


def fused_inverse_root(table: Float[Array, "width f f+1"]) -> Float[Array, "width f f"]:
    """A lower triangular `root` with `rootᵀ root = A⁺`, as `inverse_root` gives it."""
    f = table.shape[1]
    size = _SMALL_BLOCK if f <= _SMALL_FRONT else _BLOCK
    blocks = -(-f // size)
    padded = blocks * size
    # A pivot needs its row's sum beyond its block. Elimination acts on that sum as on any column,
    # so each block gets a column for it, and no kernel in the loop has to add up a row.
    ends = jnp.minimum(size * (lax.iota(jnp.int32, blocks) + 1), f)
    beyond = jnp.where(lax.iota(jnp.int32, f + 1) >= ends[:, None], table[:, :, None], 0).sum(3)
    square = jnp.pad(table[:, :, :f], ((0, 0), (0, 0), (0, padded - f)))
    table = jnp.pad(jnp.concatenate([square, beyond], 2), ((0, 0), (0, padded - f), (0, 0)))
    table = lax.fori_loop(jnp.int32(0), jnp.int32(blocks), functools.partial(_block, size), table)
    return jnp.tril(table[:, :f, :f])


def _block(
    size: int, index: Int32[Array, ""], table: Float[Array, "width f f+blocks"]
) -> Float[Array, "width f f+blocks"]:
    """Eliminate one block. The inverse factor takes the place of its columns."""
    f, start = table.shape[1], index * size
    stop = start + size
    rows = _slice(table, start, size, 1)
    own = jnp.concatenate([_slice(rows, start, size, 2), _slice(rows, f + index, 1, 2)], 2)
    row, column = (lax.broadcasted_iota(jnp.int32, rows.shape, axis) for axis in (1, 2))
    rows = jnp.where((start <= column) & (column < stop), column == start + row, rows)
    # The barriers part the three kernels, which XLA would otherwise cut into more.
    solved = lax.optimization_barrier(_substitute(lax.optimization_barrier(_factor(own)), rows))

    row, column = (lax.broadcasted_iota(jnp.int32, table.shape, axis) for axis in (1, 2))
    replaced = (start <= row) & ((row < stop) | (start <= column) & (column < stop))
    table = jnp.where(replaced, 0, table)
    for k, values in enumerate(solved):
        below = lax.broadcast_in_dim(values[:, :f], table.shape, (0, 1))
        share = jnp.where(row >= stop, below, row == start + k)
        table += share * lax.broadcast_in_dim(values, table.shape, (0, 2))
    return table


def _factor(block: Float[Array, "width size size+1"]) -> _Triangle:
    """The inverse root of each pivot on the diagonal, and its row times that above it."""
    size = block.shape[1]
    entry = {(i, j): block[:, i, j] for i, j in itertools.combinations(range(size + 1), 2)}
    for k in range(size):
        later = range(k + 1, size + 1)
        total = functools.reduce(lax.add, [entry[k, j] for j in later])
        entry[k, k] = jnp.where(total > 0, lax.rsqrt(total), 0)
        for j in later:
            entry[k, j] = lax.mul(entry[k, j], entry[k, k])
        for i, j in itertools.combinations(later, 2):
            entry[i, j] = lax.add(entry[i, j], lax.mul(entry[k, i], entry[k, j]))
    return {(i, j): value for (i, j), value in entry.items() if j < size}


def _substitute(
    factor: _Triangle, rows: Float[Array, "width size columns"]
) -> list[Float[Array, "width columns"]]:
    """Forward substitution, which only adds: the factor holds conductances."""

    def times(scalar: Array, row: Array) -> Array:
        return lax.mul(lax.broadcast_in_dim(scalar, row.shape, (0,)), row)

    solved: list[Array] = []
    for i in range(rows.shape[1]):
        terms = (times(factor[k, i], earlier) for k, earlier in enumerate(solved))
        solved.append(times(factor[i, i], functools.reduce(lax.add, terms, rows[:, i])))
    return solved
