"""The regions of a lattice within which flow moves at no cost."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int64

from ...runtime.kernels import kernel
from ...runtime.memory import Memory, at
from ._forest import Forest, GrowingForest
from ._lattice import Lattice
from ._residual import FIRST, Id


class Regions(NamedTuple):
    forest: Forest
    label: Int64[Array, " nodes"]
    """The size of each node's region times 2³², plus its root. Zero for a node that is alone."""


@kernel
def free_regions(lattice: Lattice) -> Regions:
    """The components of the edges with no cost, each spanned breadth first."""
    nodes, memory = lattice.cost.size // 2, Memory()
    forest, label = GrowingForest(memory, nodes), memory.hold(jnp.zeros(nodes, int))
    now = forest.now

    def scan(node: Id, root: Id) -> None:
        def look(place: Id) -> None:
            half, other = lattice.follow(node, place)

            def enter() -> None:
                forest.parent[other], forest.order[now.size], label[other] = half, other, 1
                now.size += 1

            new = (at(label, other) == 0) & (other != root)
            memory.when(new & (at(lattice.cost, half >> 1) == 0), enter)

        memory.each(*lattice.places(node), look)

    def span(root: Id) -> None:
        first = now.size

        def member(index: Id) -> Id:
            return lax.select(index < first, root, forest.order[index])

        def step(index: Id) -> Any:
            scan(member(index), root)
            return index + 1 < now.size, index + 1

        def name(index: Id) -> None:
            label[member(index)] = (now.size - first + 1).astype(int) << 32 | root

        memory.loop(True, step, first - 1)
        memory.each(first - (now.size > first), now.size, name)

    memory.each(FIRST, jnp.int32(nodes), lambda v: memory.when(at(label, v) == 0, lambda: span(v)))
    return Regions(forest.finished(), label.array)
