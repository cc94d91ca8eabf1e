"""Spanning forests of tight arcs, which balance many nodes with no search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float64, Int32

from ...runtime.memory import Memory, at
from ._residual import FIRST, Flow, Id, Residual


class Forest(NamedTuple):
    parent: Int32[Array, " nodes"]
    """The half-arc into each node."""
    order: Int32[Array, " nodes"]
    """All nodes but the roots, each after its parent."""
    size: Id


class GrowingForest:
    """A `Forest` that a kernel is building."""

    def __init__(self, memory: Memory, nodes: int) -> None:
        self.parent = memory.hold(jnp.full(nodes, -1, np.int32))
        self.order = memory.hold(jnp.zeros(nodes, np.int32))
        self.now = memory.variables(size=FIRST)

    def finished(self) -> Forest:
        return Forest(self.parent.array, self.order.array, self.now.size)


def gather(
    graph: Residual, forest: Forest, flow: Flow, excess: Float64[Array, " nodes"]
) -> tuple[Flow, Float64[Array, " nodes"]]:
    """Pass each node's excess to its root. The forest's arcs must have no bounds."""
    memory = Memory()
    flows, excesses = memory.hold(flow), memory.hold(excess)

    def ascend(index: Id) -> None:
        node = at(forest.order, forest.size - 1 - index)
        held = excesses[node]

        def move() -> None:
            inward = at(forest.parent, node)
            graph.push(flows, inward ^ (held > 0), abs(held))
            above = graph.origin(inward)
            excesses[above] = at(excesses, above) + held
            excesses[node] = 0.0

        memory.when(held != 0, move)

    memory.each(FIRST, forest.size, ascend)
    return flows.array, excesses.array
