"""A maximum flow and a minimum cut for whole capacities, in kernels that can pause."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int8, Int32, Int64

from ...runtime.kernels import kernel
from ...runtime.memory import Memory, at
from ...tree import Adjacency, PaddedNetwork
from ._pseudoflow import STUCK, Labelling, Pseudoflow, SimpleGraph

_Scalar = Int32[Array, ""]
_ZERO = np.int32(0)
_SPARE = np.int32(-1)
_PHASES = 3


class Merged(NamedTuple):
    """The graph as the pseudoflow algorithm takes it."""

    links: SimpleGraph
    link_of: Int32[Array, " 2*arcs"]
    """The link of each half-arc."""
    fed: Int64[Array, " nodes"]
    """The capacity from the source to each node."""


class Pushing(NamedTuple):
    """The state of the algorithm. The ends' arcs start full.

    Phase 0 moves excess to deficits, phase 1 finds the cut, and phase 2 hands stuck excess back to
    nodes that the source feeds.
    """

    residual: Int64[Array, " 2*arcs+2*nodes"]
    excess: Int64[Array, " nodes"]
    labelling: Labelling
    stuck: Int8[Array, " nodes"]
    phase: _Scalar
    level: _Scalar
    """The label at which a phase has paused, or a negative number between phases."""
    running: Bool[Array, ""]


def begin_pushing(
    network: PaddedNetwork,
    adjacency: Adjacency,
    capacity: Int64[Array, " arcs"],
    source: _Scalar,
    sink: _Scalar,
) -> tuple[Merged, Pushing]:
    """Loops, arcs into the source and arcs out of the sink must have no capacity, and the
    capacities at any other node must add up within int64."""
    nodes = jnp.arange(network.num_nodes, dtype=jnp.int32)
    links, link_of, residual = _merge(network, adjacency, capacity, source, sink)
    at_ends = residual[links.head.size :].reshape(2, -1)
    fed, drained = jnp.where((nodes != source) & (nodes != sink), at_ends, 0)
    return Merged(links, link_of, fed), Pushing(
        residual=residual,
        excess=fed - drained,
        labelling=Labelling.empty(nodes.size),
        stuck=jnp.zeros(nodes.size, jnp.int8),
        phase=jnp.int32(0),
        level=jnp.int32(-1),
        running=jnp.array(True),
    )


@kernel
def push(merged: Merged, last: Pushing, per_slice: Any) -> Pushing:
    """Go on for one slice of work, or to the end."""
    memory, ties, pause = Memory(), merged.links.head.size, per_slice.astype(jnp.int64)
    state = Pseudoflow(memory, merged.links, last.residual, last.excess, last.labelling)
    stuck, now = memory.hold(last.stuck), memory.variables(phase=last.phase, level=last.level)

    def turn_back(node: _Scalar) -> None:
        excess, is_stuck = state.excess[node], state.label[node] == STUCK
        stuck[node], state.residual[ties + state.nodes + node] = is_stuck, jnp.maximum(-excess, 0)
        state.excess[node] = jnp.where(is_stuck, excess - at(merged.fed, node), 0)

    def settle(node: _Scalar) -> None:
        unused = at(merged.fed, node) + state.excess[node]
        state.residual[ties + node] = jnp.where(stuck[node] != 0, unused, 0)

    def begin_phase() -> None:
        state.label_by_distance()
        routes = now.phase != 1
        now.level = lax.select(routes, state.activate_all(routes), now.level)
        memory.each(_ZERO, ~routes * state.nodes, turn_back)

    # All phases are one loop, which compiles once.
    def go_on() -> None:
        memory.when(now.level < 0, begin_phase)
        now.level = state.route(now.level, pause)
        now.phase += now.level < 0

    memory.repeat(lambda: (now.phase < _PHASES) & (state.work.done < pause), go_on)
    running = now.phase < _PHASES
    memory.each(_ZERO, ~running * state.nodes, settle)
    arrays = state.residual.array, state.excess.array, state.labelling, stuck.array
    return Pushing(*arrays, now.phase, now.level, running)


def flow_and_cut(
    merged: Merged, end: Pushing, capacity: Int64[Array, " arcs"], sink: _Scalar
) -> tuple[Int64[Array, " arcs"], Bool[Array, " nodes"]]:
    """The flow, and the nodes that cannot reach the sink in its residual graph."""
    cut = (end.stuck != 0) & (jnp.arange(end.stuck.size) != sink)
    return _share_out(merged.link_of, capacity, end.residual), cut


@kernel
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


@kernel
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
