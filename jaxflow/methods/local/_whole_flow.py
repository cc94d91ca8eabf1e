"""A maximum flow and a minimum cut for whole capacities, as one kernel."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32, Int64

from ...runtime.kernels import kernel
from ...tree import Adjacency, PaddedNetwork
from ._memory import Memory, at
from ._pseudoflow import STUCK, Pseudoflow, SimpleGraph

_Scalar = Int32[Array, ""]
_ZERO = np.int32(0)
_SPARE = np.int32(-1)


@kernel
def flow_and_cut(
    network: PaddedNetwork,
    adjacency: Adjacency,
    capacity: Int64[Array, " arcs"],
    source: _Scalar,
    sink: _Scalar,
) -> tuple[Int64[Array, " arcs"], Bool[Array, " nodes"]]:
    """The flow, and the nodes that cannot reach the sink in its residual graph.

    Loops, arcs into the source and arcs out of the sink must have no capacity, and the capacities
    at any other node must add up within int64.
    """
    nodes = jnp.arange(network.num_nodes, dtype=jnp.int32)
    links, link_of, residual = _merge(network, adjacency, capacity, source, sink)
    ties = links.head.size
    fed, drained = jnp.where((nodes != source) & (nodes != sink), residual[ties:].reshape(2, -1), 0)
    memory = Memory()
    state = Pseudoflow(memory, links, residual, fed - drained)
    stuck = memory.hold(jnp.zeros(nodes.size, jnp.int8))

    def turn_back(node: _Scalar) -> None:
        excess, is_stuck = state.excess[node], state.label[node] == STUCK
        stuck[node], state.residual[ties + nodes.size + node] = is_stuck, jnp.maximum(-excess, 0)
        state.excess[node] = jnp.where(is_stuck, excess - at(fed, node), 0)

    def settle(node: _Scalar) -> None:
        unused = at(fed, node) + state.excess[node]
        state.residual[ties + node] = jnp.where(stuck[node] != 0, unused, 0)

    # The ends' arcs start full. Phase 0 moves excess to deficits, phase 1 finds the cut, and
    # phase 2 hands stuck excess back to nodes that the source feeds. A loop compiles once.
    def phase(index: _Scalar) -> None:
        state.label_by_distance()
        memory.when(index != 1, state.route)
        memory.each(_ZERO, lax.select(index == 1, state.nodes, _ZERO), turn_back)

    memory.each(_ZERO, np.int32(3), phase)
    memory.each(_ZERO, state.nodes, settle)
    return _share_out(link_of, capacity, state.residual.array), (stuck.array != 0) & (nodes != sink)


def _merge(
    network: PaddedNetwork,
    adjacency: Adjacency,
    capacity: Int64[Array, " arcs"],
    source: _Scalar,
    sink: _Scalar,
) -> tuple[SimpleGraph, Int32[Array, " 2*arcs"], Int64[Array, " 2*arcs+2*nodes"]]:
    """Join parallel and opposite arcs into links, which halves the work on an image.

    Gives the links, each half-arc's link, and the capacities: of the links, then from the source
    to each node, then from each node to the sink. The ends themselves have no links.
    """
    nodes, size = network.num_nodes, 2 * network.num_arcs + 1
    memory = Memory()
    first = memory.hold(jnp.zeros(nodes + 1, jnp.int32))
    head, reverse, link_of = (memory.hold(jnp.zeros(size, jnp.int32)) for _ in range(3))
    latest = memory.hold(jnp.full(nodes, -1, jnp.int32))
    total = memory.hold(jnp.zeros(size + 2 * nodes, jnp.int64))

    def is_inner(node: _Scalar) -> Bool[Array, ""]:
        return (node != source) & (node != sink)

    def list_links(node: _Scalar, start: _Scalar) -> Any:
        def look(place: _Scalar, end: _Scalar) -> Any:
            other = at(adjacency.neighbour, place)
            known = latest[other]
            new = (known < start) & is_inner(other)
            link = lax.select(new, end, known)
            latest[other], head[end], link_of[at(adjacency.half_arc, place)] = link, other, link
            return (end + new,)

        places = at(adjacency.first, node), at(adjacency.first, node + is_inner(node))
        (end,) = memory.each(*places, look, start)
        first[node + 1] = end
        return (end,)

    def add_arc(arc: _Scalar) -> None:
        start, end = (at(ends, arc).astype(jnp.int32) for ends in (network.tail, network.head))
        along, against = link_of[2 * arc], link_of[2 * arc + 1]
        inner = is_inner(start) & is_inner(end) & (start != end)
        reverse[lax.select(inner, along, _SPARE)] = against
        reverse[lax.select(inner, against, _SPARE)] = along
        link = lax.select(inner, along, size + lax.select(start == source, end, nodes + start))
        link_of[2 * arc] = link
        total[link] += at(capacity, arc)

    memory.each(_ZERO, np.int32(nodes), list_links, _ZERO)
    memory.each(_ZERO, np.int32(network.num_arcs), add_arc)
    return SimpleGraph(first.array, head.array, reverse.array), link_of.array, total.array


def _share_out(
    link_of: Int32[Array, " 2*arcs"],
    capacity: Int64[Array, " arcs"],
    residual: Int64[Array, " 2*arcs+2*nodes"],
) -> Int64[Array, " arcs"]:
    """The flow on each arc, which leaves unused as much as it can of its link's residual."""
    memory = Memory()
    flow, left = memory.hold(jnp.zeros_like(capacity)), memory.hold(residual)

    def share(arc: _Scalar) -> None:
        link, limit = at(link_of, 2 * arc), at(capacity, arc)
        free = left[link]
        unused = lax.min(limit, free)
        flow[arc], left[link] = limit - unused, free - unused

    memory.each(_ZERO, np.int32(capacity.size), share)
    return flow.array
