"""The regions of a lattice within which flow moves at no cost."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64, Int32, Int64

from ...runtime.kernels import kernel
from ...runtime.memory import FIRST, Id, Memory, at
from ._lattice import Lattice
from ._residual import Flow


class Regions(NamedTuple):
    """A spanning forest of the edges with no cost."""

    label: Int64[Array, " nodes"]
    """The size of each node's region times 2³², plus its root. Zero for a node that is alone."""
    parent: Int32[Array, " nodes"]
    """The half-arc into each node."""
    order: Int32[Array, " nodes"]
    """All nodes but the roots, each after its parent."""
    size: Id


@kernel
def free_regions(lattice: Lattice) -> Regions:
    """The components of the edges with no cost, each spanned breadth first."""
    nodes, memory = lattice.cost.size // 2, Memory()
    parent, order = (memory.hold(jnp.full(nodes, x, np.int32)) for x in (-1, 0))
    label, now = memory.hold(jnp.zeros(nodes, int)), memory.variables(size=FIRST)

    def scan(node: Id, root: Id) -> None:
        def look(place: Id) -> None:
            half, other = lattice.follow(node, place)

            def enter() -> None:
                parent[other], order[now.size], label[other] = half, other, 1
                now.size += 1

            new = (at(label, other) == 0) & (other != root)
            memory.when(new & (at(lattice.cost, half >> 1) == 0), enter)

        memory.each(*lattice.places(node), look)

    def span(root: Id) -> None:
        first = now.size

        def member(index: Id) -> Id:
            return lax.select(index < first, root, order[index])

        def step(index: Id) -> Any:
            scan(member(index), root)
            return index + 1 < now.size, index + 1

        def name(index: Id) -> None:
            label[member(index)] = (now.size - first + 1).astype(int) << 32 | root

        memory.loop(True, step, first - 1)
        memory.each(first - (now.size > first), now.size, name)

    memory.each(FIRST, jnp.int32(nodes), lambda v: memory.when(at(label, v) == 0, lambda: span(v)))
    return Regions(label.array, parent.array, order.array, now.size)


@kernel
def gather(
    lattice: Lattice, forest: Regions, flow: Flow, excess: Float64[Array, " nodes"]
) -> tuple[Flow, Float64[Array, " nodes"]]:
    """Pass each node's excess to its root. This needs no search."""
    memory = Memory()
    flows, excesses = memory.hold(flow), memory.hold(excess)

    def ascend(index: Id) -> None:
        node = at(forest.order, forest.size - 1 - index)
        held = excesses[node]

        def move() -> None:
            inward = at(forest.parent, node)
            lattice.push(flows, inward ^ (held > 0), abs(held))
            above = lattice.origin(inward)
            excesses[above] = at(excesses, above) + held
            excesses[node] = 0.0

        memory.when(held != 0, move)

    memory.each(FIRST, forest.size, ascend)
    return flows.array, excesses.array
