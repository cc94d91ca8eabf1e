"""The null space of a Laplacian: the components that its arcs of positive weight connect."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from ..runtime.arrays import add_at, take
from ..tree import SeparatorTree


def components(tree: SeparatorTree, present: Bool[Array, " arcs"]) -> UInt32[Array, " nodes"]:
    """A label for each node. With every arc present these are the graph's own, at no cost."""

    def flatten(label: Array) -> Array:
        return lax.while_loop(
            lambda label: (take(label, label) != label).any(),
            lambda label: take(label, label),
            label,
        )

    def hook(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label = state[0]
        tail, head = take(label, tree.tail), take(label, tree.head)
        high = jnp.maximum(tail, head)
        low = jnp.where(present, jnp.minimum(tail, head), high)
        return flatten(label.at[high].min(low)), (low != high).any()

    cut = (~present & (tree.tail != tree.head)).any()
    start = jnp.where(cut, lax.iota(jnp.uint32, tree.num_nodes), tree.component)
    return lax.while_loop(lambda state: state[1], hook, (start, cut))[0]


def centred(
    label: UInt32[Array, " nodes"], values: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """The values less their mean on each component."""
    count = add_at(jnp.zeros_like(label), label, jnp.ones_like(label))
    count = jnp.maximum(count, 1).astype(values.dtype)
    # A scatter sums in sequence, and a second pass removes the rounding error of the first.
    for _ in range(2):
        values -= take(add_at(jnp.zeros_like(values), label, values) / count, label)
    return values
