"""Gathers and scatters in the forms that XLA compiles best, and the incidence matrix B."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Integer, Num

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


def drop(tree: SeparatorTree, potential: Num[Array, "nodes *rest"]) -> Num[Array, "arcs *rest"]:
    """The tail's potential minus the head's: B potential."""
    return take(potential, tree.tail) - take(potential, tree.head)
