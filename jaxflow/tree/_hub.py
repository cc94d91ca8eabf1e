"""A graph with one more node, the hub, and an arc to it from every other. Nothing is analysed.

The hub is the last node, and the arc from node `v` follows the graph's own arcs at place `v`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int32

from ..runtime.arrays import take
from ..runtime.stages import stage
from ._analysis import Tables
from ._arrays import NOWHERE, SeparatorTree
from ._kind import Kind
from ._network import Adjacency, PaddedNetwork
from ._parts import Sharing


class Grounded(NamedTuple):
    """The layout of a graph with one more node, the hub, and an arc to it from every other.

    The hub is the ground, which each front already has, so nothing is analysed again.
    """

    layout: Any


@dataclasses.dataclass(frozen=True)
class WithHub:
    """The tables of that graph, each derived from the original's when it is asked for."""

    original: Tables

    @property
    def platform(self) -> str:
        return self.original.platform

    @property
    def kind(self) -> Kind:
        return self.original.kind

    @property
    def counts(self) -> Int32[Array, " 2"]:
        return self.original.counts

    @property
    def network(self) -> PaddedNetwork:
        return _network(self.original.network)

    @property
    def adjacency(self) -> Adjacency:
        return _adjacency(self.original.adjacency)

    @property
    def layout(self) -> Grounded:
        return Grounded(self.original.layout)

    @property
    def sharing(self) -> Sharing | None:
        return self.original.sharing

    @property
    def tree(self) -> SeparatorTree:
        return _tree(self.original.tree)


@stage(light=True)
def _network(network: PaddedNetwork) -> PaddedNetwork:
    n = network.num_nodes
    return PaddedNetwork(
        jnp.append(network.tail, jnp.arange(n, dtype=jnp.uint32)),
        jnp.append(network.head, jnp.full(n, n, jnp.uint32)),
        jnp.zeros(n + 1, jnp.uint32),
    )


@stage(light=True)
def _adjacency(adjacency: Adjacency) -> Adjacency:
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


@stage()
def _tree(tree: SeparatorTree) -> SeparatorTree:
    """The tree with one more node, and after the arcs one more from each other node to it.

    The hub is the ground, which every front already has on its boundary. So its potential is
    zero, its demand is ignored, and each new arc shares the entry of its node's tie.
    """
    hub, ties = tree.num_nodes, tree.entry[tree.num_arcs :]
    nodes = jnp.arange(hub, dtype=jnp.uint32)
    return dataclasses.replace(
        tree,
        tail=jnp.concatenate([tree.tail, nodes]),
        head=jnp.pad(tree.head, (0, hub), constant_values=hub),
        component=jnp.zeros(hub + 1, jnp.uint32),
        slot=jnp.pad(tree.slot, (0, 1)),
        node=jnp.where(tree.node == hub, hub + 1, tree.node),
        entry=jnp.pad(jnp.concatenate([tree.entry, ties]), (0, 1), constant_values=NOWHERE),
    )
