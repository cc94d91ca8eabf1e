"""Array operations in the forms that XLA compiles best, and the incidence matrix B."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, Integer, Num

from .tree import SeparatorTree


def take(values: Num[Array, "size *rest"], index: Integer[Array, "..."]) -> Num[Array, "..."]:
    """`values[index]` for indices known to be in range, with no wrap-around or clamping."""
    rest = values.shape[1:]
    numbers = lax.GatherDimensionNumbers(
        tuple(range(index.ndim, index.ndim + len(rest))), (0,), (0,)
    )
    return lax.gather(values, index[..., None], numbers, (1, *rest), mode="promise_in_bounds")


def add_at(
    total: Num[Array, "size *rest"], index: Integer[Array, "..."], values: Num[Array, "..."]
) -> Num[Array, "size *rest"]:
    """`total.at[index].add(values)`, dropping indices that are out of range."""
    window = tuple(range(index.ndim, index.ndim + total.ndim - 1))
    numbers = lax.ScatterDimensionNumbers(window, (0,), (0,))
    return lax.scatter_add(total, index[..., None], values, numbers, mode="drop")


def max_at(
    best: Num[Array, " size"], index: Integer[Array, "..."], values: Num[Array, "..."]
) -> Num[Array, " size"]:
    """`best.at[index].max(values)`, dropping indices that are out of range."""
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_max(best, index[..., None], values, numbers, mode="drop")


def divergence(tree: SeparatorTree, flow: Num[Array, "arcs *rest"]) -> Num[Array, "nodes *rest"]:
    """Outflow minus inflow: Bᵀ flow."""
    total = jnp.zeros_like(flow, shape=(tree.num_nodes, *flow.shape[1:]))
    return add_at(add_at(total, tree.tail, flow), tree.head, -flow)


def imbalance(
    tree: SeparatorTree, supply: Float[Array, " nodes"], flow: Float[Array, " arcs"]
) -> Float[Array, " nodes"]:
    """`supply - divergence(tree, flow)` for inner loops: faster to run, but slower to compile."""
    if tree.incidence is None:
        return supply - divergence(tree, flow)

    def entering(end: Array) -> Array:
        sign = jnp.where(end & 1, 1, 0) - jnp.where(end & 2, 1, 0)
        return sign * take(flow, end >> 2)

    table, spilt, owners = tree.incidence
    return add_at(sum(map(entering, table), supply), owners, entering(spilt))


def best_arc(
    tree: SeparatorTree, at_tail: Int32[Array, " arcs"], at_head: Int32[Array, " arcs"]
) -> tuple[Int32[Array, " nodes"], Int32[Array, " nodes"]]:
    """The highest score that any arc has at each node, or zero, and an arc that has it."""
    best = jnp.zeros(tree.num_nodes, int)
    if tree.incidence is None:
        for nodes, scores in (tree.tail, at_tail), (tree.head, at_head):
            best = max_at(best, nodes, scores.astype(int) << 32 | jnp.arange(tree.num_arcs))
    else:
        scores = jnp.stack([at_tail, at_head], 1).ravel()

        def offer(end: Array) -> Array:
            score = take(scores, end >> 2 << 1 | end & 1).astype(int)
            return jnp.where(end > 0, score << 32 | (end >> 2).astype(int), 0)

        table, spilt, owners = tree.incidence
        best = max_at(functools.reduce(jnp.maximum, map(offer, table), best), owners, offer(spilt))
    return (best >> 32).astype(jnp.int32), best.astype(jnp.int32)


def drop(tree: SeparatorTree, potential: Num[Array, "nodes *rest"]) -> Num[Array, "arcs *rest"]:
    """The tail's potential minus the head's: B potential."""
    return take(potential, tree.tail) - take(potential, tree.head)


def scramble(size: int, seed: Integer[Array, ""] | int) -> Float[Array, " size"]:
    """Whole numbers from 1 to 1024. A hash compiles far faster than `jax.random`."""
    bits = jnp.arange(size, dtype=jnp.uint32) + jnp.uint32(seed) * 0x3779B9
    for factor in (0x7FEB352D, 0x2C1B3C6D):
        bits = (bits ^ (bits >> 15)) * factor
    return (bits >> 22).astype(float) + 1
