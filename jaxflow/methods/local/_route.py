"""Successive shortest paths, as one kernel over any residual graph.

No half-arc with residual capacity has a negative reduced cost. From each node with an excess,
Dijkstra's search runs to the nearest deficits and augments along the paths to them. Raising only
the nodes that it settled restores the invariant, so local flow costs local work.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64

from ...runtime.kernels import get, kernel, peek, put, when
from ._dijkstra import Routing, Search, grow, lift
from ._limits import Limits
from ._residual import FIRST, Flow, Id, Real, Residual


@kernel
def route(
    graph: Residual,
    flow: Flow,
    excess: Float64[Array, " nodes"],
    potential: Float64[Array, " nodes"],
    limits: Limits,
) -> Routing:
    """Send each excess to deficits, from a state in which the invariant holds.

    The next source is one that the last search passed, if there is any. Finishing a neighbourhood
    shows early how far the flow must travel, where scattered sources would all find an easy sink.
    """
    nodes = excess.size

    def idle(routing: Routing, node: Id) -> Bool[Array, ""]:
        return ~(get(routing.excess, node) > limits.dust) | get(routing.stuck, node)

    def first_source(routing: Routing, first: Id) -> Id:
        return lax.while_loop(lambda v: (v < nodes) & idle(routing, v), lambda v: v + 1, first)

    def going(state: tuple[Id, Routing, Search]) -> Bool[Array, ""]:
        first, routing, _ = state
        return (first < nodes) & in_budget(limits, routing) & (routing.stranded <= limits.stranded)

    def serve(state: tuple[Id, Routing, Search]) -> tuple[Id, Routing, Search]:
        first, routing, last = state
        index = lax.while_loop(
            lambda k: (k < last.settled) & idle(routing, get(last.queue, k)), lambda k: k + 1, FIRST
        )
        source = lax.select(index < last.settled, peek(last.queue, index), first)
        routing, search = _search_from(graph, limits, source, routing, last)
        return first_source(routing, first), routing, search

    zero = jnp.zeros(())
    routing = Routing(flow, excess, potential, jnp.zeros(nodes, bool), zero, zero, zero)
    start = first_source(routing, FIRST), routing, Search.empty(nodes, flow.size)
    return lax.while_loop(going, serve, start)[1]


def in_budget(limits: Limits, routing: Routing) -> Bool[Array, ""]:
    return routing.scans <= limits.allowed(routing.progress)


def _search_from(
    graph: Residual, limits: Limits, source: Id, routing: Routing, search: Search
) -> tuple[Routing, Search]:
    """One search. It goes on past each deficit that it fills, until an arc of its tree is full."""
    State = tuple[Routing, Search, Array, Array]

    def to_next_deficit(state: State) -> State:
        search, scans = grow(graph, limits, *state[:2])
        found, routing = search.checked < search.settled, state[0]._replace(scans=scans)
        routing, again = when(
            found, lambda s: _augment(graph, limits, source, s[0], search), (routing, found)
        )
        return routing, search, again, ~found

    def strand(index: Id, state: tuple[Array, Real]) -> tuple[Array, Real]:
        node = get(search.queue, index)
        excess = get(routing.excess, node)
        return when(~get(state[0], node), lambda s: (put(s[0], node, True), s[1] + excess), state)

    start = routing, search.restart(source), jnp.array(True), jnp.array(False)
    routing, search, _, lost = lax.while_loop(lambda state: state[2], to_next_deficit, start)
    failed = lost & (search.scanned == search.settled)
    marks = routing.stuck, routing.stranded
    stuck, stranded = lax.fori_loop(FIRST, failed * search.settled, strand, marks)
    stuck = put(stuck, source, lost)
    potential, search = lift(routing.potential, search)
    return routing._replace(potential=potential, stuck=stuck, stranded=stranded), search


def _augment(
    graph: Residual, limits: Limits, source: Id, routing: Routing, search: Search
) -> tuple[Routing, Bool[Array, ""]]:
    """Send all that fits to the deficit that was found. Also whether the search may go on."""
    sink = get(search.queue, search.checked)

    def narrow(state: tuple[Id, Real, Real]) -> tuple[Id, Real, Real]:
        node, least, scans = state
        half = get(search.parent, node)
        return graph.origin(half), lax.min(least, graph.offer(routing.flow, half)[1]), scans + 1

    def push(state: tuple[Id, Flow]) -> tuple[Id, Flow]:
        half = get(search.parent, state[0])
        return graph.origin(half), graph.push(state[1], half, amount)

    def on_path(state: tuple[Array, ...]) -> Bool[Array, ""]:
        return state[0] != source

    _, capacity, scans = lax.while_loop(
        on_path, narrow, (sink, jnp.array(np.inf, float), routing.scans)
    )
    supply, demand = peek(routing.excess, source), -peek(routing.excess, sink)
    amount = lax.min(capacity, lax.min(supply, demand))
    balanced = (amount == supply).astype(float) + (amount == demand)
    routing = routing._replace(
        flow=lax.while_loop(on_path, push, (sink, routing.flow))[1],
        excess=put(put(routing.excess, source, supply - amount), sink, amount - demand),
        scans=scans,
        progress=routing.progress + limits.per_unit * amount + limits.per_node * balanced,
    )
    return routing, (amount < capacity) & (supply - amount > limits.dust)
