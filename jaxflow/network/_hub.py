"""A graph with one more node, the hub, and an arc to it from every other.

The hub is the last node, and the arc from node `v` follows the graph's own arcs at place `v`.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..runtime.arrays import take
from ..runtime.stages import stage
from ._arcs import Adjacency, PaddedNetwork


@stage(light=True)
def network_with_hub(network: PaddedNetwork) -> PaddedNetwork:
    n = network.num_nodes
    return PaddedNetwork(
        jnp.append(network.tail, jnp.arange(n, dtype=jnp.uint32)),
        jnp.append(network.head, jnp.full(n, n, jnp.uint32)),
        jnp.zeros(n + 1, jnp.uint32),
    )


@stage(light=True)
def adjacency_with_hub(adjacency: Adjacency) -> Adjacency:
    """Each node's list begins with its arc to the hub, and the hub's list comes last."""
    n, halves = adjacency.first.size - 1, adjacency.half_arc.size
    place = jnp.arange(halves + 2 * n, dtype=jnp.int32)
    first = adjacency.first + jnp.arange(n + 1, dtype=jnp.int32)
    owner = jnp.cumsum(jnp.zeros_like(place).at[first].set(1, unique_indices=True)) - 1
    owner = owner.astype(jnp.int32)
    offset = place - take(first, owner)
    old, spoke = jnp.clip(place - owner - 1, 0, halves - 1), jnp.minimum(offset, n - 1)

    def merged(at_hub: Array, to_hub: Array | int, others: Array) -> Array:
        return jnp.where(owner == n, at_hub, jnp.where(offset == 0, to_hub, take(others, old)))

    return Adjacency(
        jnp.append(first, first[-1] + n),
        merged(halves + 2 * spoke + 1, halves + 2 * owner, adjacency.half_arc),
        merged(spoke, n, adjacency.neighbour),
    )
