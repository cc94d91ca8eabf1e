"""Spanning forests of tight arcs, which balance many nodes with no search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float64, Int32

from ...runtime.kernels import kernel
from ...runtime.memory import Memory, at
from ._heap import Heap
from ._residual import FIRST, Flow, Id, ListedResidual, Residual, along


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


@kernel
def settle_on_forest(
    graph: ListedResidual,
    rank: Float64[Array, " arcs"],
    flow: Flow,
    excess: Float64[Array, " nodes"],
) -> tuple[Flow, Float64[Array, " nodes"], Float64[Array, " nodes"]]:
    """Gather the excess on a minimum spanning forest of the arcs of finite rank.

    Also returns potentials that are zero at the roots and make the forest tight.
    """
    forest, memory = _span(graph, rank, excess.size), Memory()
    potential = memory.hold(jnp.zeros_like(excess))

    def descend(index: Id) -> None:
        node = at(forest.order, index)
        half = at(forest.parent, node)
        potential[node] = potential[graph.origin(half)] - along(half, at(graph.cost, half >> 1))

    memory.each(FIRST, forest.size, descend)
    return *gather(graph, forest, flow, excess), potential.array


def _span(graph: ListedResidual, rank: Float64[Array, " arcs"], nodes: int) -> Forest:
    """Prim's algorithm, from each node in turn that has not yet joined."""
    memory = Memory()
    forest, heap = GrowingForest(memory, nodes), Heap(memory, rank.size)
    # The least rank of an arc from each node to the forest; minus infinity once it has joined.
    best = memory.hold(jnp.full(nodes, np.inf))

    def join(node: Id, is_child: Bool[Array, ""]) -> None:
        def offer(place: Id) -> None:
            half, other = graph.follow(node, place)
            key = at(rank, half >> 1)

            def improve() -> None:
                forest.parent[other], best[other] = half, key
                heap.push(key, other)

            memory.when(key < at(best, other), improve)

        forest.order[forest.now.size], best[node] = node, -np.inf
        forest.now.size += is_child
        memory.each(*graph.places(node), offer)

    def step(root: Id) -> Any:
        grows = heap.size > 0
        (node,) = memory.loop(grows, lambda _: (False, heap.pop()[1]), root)
        memory.when(at(best, node) > -np.inf, lambda: join(node, grows))
        root += ~grows
        return (root < nodes) | (heap.size > 0), root

    memory.loop(True, step, FIRST)
    return forest.finished()
