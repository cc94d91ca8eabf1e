"""Spanning forests of tight arcs, which balance many nodes with no search."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from ...runtime.kernels import get, kernel, peek, put, when
from ._heap import Heap
from ._residual import FIRST, Flow, Id, ListedResidual, Residual, along


class Forest(NamedTuple):
    parent: Int32[Array, " nodes"]
    """The half-arc into each node."""
    order: Int32[Array, " nodes"]
    """All nodes but the roots, each after its parent."""
    size: Id

    @classmethod
    def empty(cls, nodes: int) -> "Forest":
        return cls(jnp.full(nodes, -1, np.int32), jnp.zeros(nodes, np.int32), jnp.int32(0))


class _Growth(NamedTuple):
    forest: Forest
    best: Float64[Array, " nodes"]
    """The least rank of an arc from each node to the forest; minus infinity once it has joined."""
    heap: Heap


def gather(
    graph: Residual, forest: Forest, flow: Flow, excess: Float64[Array, " nodes"]
) -> tuple[Flow, Float64[Array, " nodes"]]:
    """Pass each node's excess to its root. The forest's arcs must have no bounds."""

    def ascend(index: Id, state: tuple[Flow, Array]) -> tuple[Flow, Array]:
        node = get(forest.order, forest.size - 1 - index)
        inward = get(forest.parent, node)
        above, held = graph.origin(inward), peek(state[1], node)

        def move(state: tuple[Flow, Array]) -> tuple[Flow, Array]:
            excess = put(state[1], above, get(state[1], above) + held)
            return graph.push(state[0], inward ^ (held > 0), abs(held)), put(excess, node, 0.0)

        return when(held != 0, move, state)

    return lax.fori_loop(FIRST, forest.size, ascend, (flow, excess))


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
    forest = _span(graph, rank, excess.size)

    def descend(index: Id, potential: Array) -> Array:
        node = get(forest.order, index)
        half = get(forest.parent, node)
        cost = along(half, get(graph.cost, half >> 1))
        return put(potential, node, peek(potential, graph.origin(half)) - cost)

    potential = lax.fori_loop(FIRST, forest.size, descend, jnp.zeros_like(excess))
    return *gather(graph, forest, flow, excess), potential


def _span(graph: ListedResidual, rank: Float64[Array, " arcs"], nodes: int) -> Forest:
    """Prim's algorithm, from each node in turn that has not yet joined."""

    def join(growth: _Growth, node: Id, is_child: Bool[Array, ""]) -> _Growth:
        def offer(place: Id, growth: _Growth) -> _Growth:
            half, other = graph.follow(node, place)
            key = get(rank, half >> 1)

            def improve(growth: _Growth) -> _Growth:
                forest = growth.forest._replace(parent=put(growth.forest.parent, other, half))
                return _Growth(forest, put(growth.best, other, key), growth.heap.push(key, other))

            return when(key < get(growth.best, other), improve, growth)

        parent, order, size = growth.forest
        forest = Forest(parent, put(order, size, node), size + is_child)
        growth = _Growth(forest, put(growth.best, node, -np.inf), growth.heap)
        return lax.fori_loop(*graph.places(node), offer, growth)

    def step(state: tuple[_Growth, Id]) -> tuple[_Growth, Id]:
        growth, root = state
        grows = growth.heap.size > 0
        heap, node = when(grows, lambda s: s[0].pop()[::2], (growth.heap, root))
        new = get(growth.best, node) > -np.inf
        return when(new, lambda g: join(g, node, grows), growth._replace(heap=heap)), root + ~grows

    def going(state: tuple[_Growth, Id]) -> Bool[Array, ""]:
        return (state[1] < nodes) | (state[0].heap.size > 0)

    growth = _Growth(Forest.empty(nodes), jnp.full(nodes, np.inf), Heap.empty(rank.size))
    return lax.while_loop(going, step, (growth, FIRST))[0].forest
