"""The components that some of a network's arcs connect, found on the device."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, UInt32

from ..runtime.arrays import take
from ..runtime.loops import while_loop
from ..runtime.reductions import any_of

_Labels = UInt32[Array, " nodes"]


def regions(
    tail: UInt32[Array, " arcs"],
    head: UInt32[Array, " arcs"],
    present: Bool[Array, " arcs"],
    num_nodes: int,
) -> _Labels:
    """For each node, the lowest node that the arcs which are present join it to."""

    def jump(state: tuple[_Labels, Array]) -> tuple[_Labels, Array]:
        root = take(state[0], state[0])
        return root, any_of(root != state[0])

    def merge(state: tuple[_Labels, Array]) -> tuple[_Labels, Array]:
        one, other = take(state[0], tail), take(state[0], head)
        apart = present & (one != other)
        higher = jnp.where(apart, jnp.maximum(one, other), num_nodes)
        hooked = state[0].at[higher].min(jnp.minimum(one, other), mode="drop")
        return while_loop(lambda state: state[1], jump, (hooked, any_of(apart)))[0], any_of(apart)

    first = jnp.arange(num_nodes, dtype=jnp.uint32), jnp.array(True)
    return while_loop(lambda state: state[1], merge, first)[0]
