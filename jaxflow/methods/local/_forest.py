"""Spanning forests of tight arcs, which balance many nodes with no search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64, Int16, Int32

from ...runtime.kernels import kernel
from ...runtime.memory import Memory, at
from ._residual import FIRST, Flow, Id, ListedResidual, Residual, along

RANKS = 512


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
    rank: Int16[Array, " arcs"],
    flow: Flow,
    excess: Float64[Array, " nodes"],
) -> tuple[Flow, Float64[Array, " nodes"], Float64[Array, " nodes"]]:
    """Gather the excess on a spanning forest of the highest ranks. Rank zero is left out.

    Also returns potentials that are zero at the roots and make the forest tight.
    """
    forest, memory = _span(graph, rank), Memory()
    potential = memory.hold(jnp.zeros_like(excess))

    def descend(index: Id) -> None:
        node = at(forest.order, index)
        half = at(forest.parent, node)
        potential[node] = potential[graph.origin(half)] - along(half, at(graph.cost, half >> 1))

    memory.each(FIRST, forest.size, descend)
    return *gather(graph, forest, flow, excess), potential.array


def _span(graph: ListedResidual, rank: Int16[Array, " arcs"]) -> Forest:
    """Kruskal's algorithm, with a list of the arcs of each rank in place of a sort."""
    memory, nodes = Memory(), graph.network.num_nodes
    first, onward = (memory.hold(jnp.full(size, -1, np.int32)) for size in (RANKS, rank.size))
    leader = memory.hold(jnp.arange(nodes, dtype=np.int32))
    # With one arc of the forest left at a node, the exclusive or of its half-arcs is that one.
    degree, inward = (memory.hold(jnp.zeros(nodes, np.int32)) for _ in range(2))
    order, now = memory.hold(jnp.zeros(nodes, np.int32)), memory.variables(size=FIRST)

    def end(half: Id) -> Id:
        return graph.origin(half ^ 1)

    def enlist(arc: Id) -> None:
        onward[arc] = first[at(rank, arc).astype(np.int32)]
        first[at(rank, arc).astype(np.int32)] = arc

    def find(node: Id) -> Id:
        def halve(node: Id) -> Any:
            above = leader[at(leader, node)]
            leader[node] = above
            return above != node, above

        return memory.loop(True, halve, node)[0]

    def count(half: Id, change: int) -> None:
        degree[end(half)] += change
        inward[end(half)] ^= half

    def offer(arc: Id) -> Any:
        one, other = find(end(2 * arc)), find(end(2 * arc + 1))

        def link() -> None:
            leader[lax.max(one, other)] = lax.min(one, other)
            count(2 * arc, 1)
            count(2 * arc + 1, 1)
            now.size += 1

        memory.when(one != other, link)
        following = onward[arc]
        return following >= 0, following

    def offer_rank(index: Id) -> None:
        arc = first[RANKS - index]
        memory.loop(arc >= 0, offer, arc)

    def pluck(node: Id, place: Id) -> Any:
        half = inward[node]
        order[place - 1], degree[node] = node, 0
        count(half ^ 1, -1)
        return degree[end(half ^ 1)] == 1, end(half ^ 1), place - 1

    def pluck_from(node: Id, place: Id) -> Any:
        return memory.loop(degree[node] == 1, pluck, node, place)[1:]

    memory.each(FIRST, np.int32(rank.size), enlist)
    memory.each(np.int32(1), np.int32(RANKS), offer_rank)
    memory.each(FIRST, np.int32(nodes), pluck_from, now.size)
    return Forest(inward.array, order.array, now.size)
