"""The tables of a graph with a hub. The hub is the ground, so nothing is analysed again."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..network import Adjacency, PaddedNetwork, adjacency_with_hub, network_with_hub
from ..runtime.stages import stage
from ._analysis import Tables
from ._arrays import NOWHERE, SeparatorTree


class Grounded(NamedTuple):
    """The layout of a graph with one more node, the hub, and an arc to it from every other.

    The hub is the ground, which each front already has, so nothing is analysed again.
    """

    layout: Any


@dataclasses.dataclass(frozen=True)
class WithHub:
    """The tables of that graph, each derived from the original's when it is asked for."""

    original: Tables

    def __getattr__(self, name: str) -> Any:
        """The hub changes none of the others."""
        return getattr(self.original, name)

    @property
    def network(self) -> PaddedNetwork:
        return network_with_hub(self.original.network)

    @property
    def adjacency(self) -> Adjacency:
        return adjacency_with_hub(self.original.adjacency)

    @property
    def layout(self) -> Grounded:
        return Grounded(self.original.layout)

    @property
    def tree(self) -> SeparatorTree:
        return _tree(self.original.tree)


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
