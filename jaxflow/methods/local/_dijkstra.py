"""Dijkstra's search on reduced costs, in arrays that one search hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from ...runtime.kernels import after, get, peek, put, when
from ._heap import Heap
from ._limits import Limits
from ._residual import FIRST, Flow, Id, Real, Residual


class Search(NamedTuple):
    distance: Float64[Array, " nodes"]
    """Infinite between searches."""
    parent: Int32[Array, " nodes"]
    """The half-arc by which each node was reached."""
    queue: Int32[Array, " nodes"]
    """The settled nodes in order. Ties are scanned first in, first out, to keep a search round."""
    heap: Heap
    settled: Id
    checked: Id
    """So many of the queue are known to have no deficit. This runs ahead of the scans."""
    scanned: Id
    radius: Real

    @classmethod
    def empty(cls, nodes: int, arcs: int) -> "Search":
        """An arc enters the heap only from the end that is scanned first."""
        distance, zero = jnp.full(nodes, np.inf), jnp.int32(0)
        parent, queue = jnp.full(nodes, -1, np.int32), jnp.zeros(nodes, np.int32)
        return cls(distance, parent, queue, Heap.empty(arcs), zero, zero, zero, jnp.zeros(()))

    def restart(self, source: Id) -> "Search":
        return self._replace(
            distance=put(self.distance, source, 0.0),
            queue=put(self.queue, FIRST, source),
            heap=self.heap._replace(size=FIRST),
            settled=jnp.int32(1),
            checked=jnp.int32(1),
            scanned=jnp.int32(0),
            radius=jnp.zeros(()),
        )

    def settle(self, node: Id) -> "Search":
        return self._replace(queue=put(self.queue, self.settled, node), settled=self.settled + 1)


class Routing(NamedTuple):
    """A pseudo-flow, and potentials under which it is optimal."""

    flow: Flow
    excess: Float64[Array, " nodes"]
    potential: Float64[Array, " nodes"]
    stuck: Bool[Array, " nodes"]
    """Nodes from which no deficit can be reached, and sources whose search was cut short."""
    stranded: Real
    """The total excess of the first kind."""
    scans: Real
    progress: Real


def grow(graph: Residual, limits: Limits, routing: Routing, search: Search) -> tuple[Search, Real]:
    """Search until the queue holds an unchecked deficit, or no node or no work is left.

    Also returns the scans, counted on from the routing's.
    """
    allowed = lax.min(limits.allowed(routing.progress), routing.scans + limits.per_search)

    def due(search: Search) -> Bool[Array, ""]:
        tied = search.heap.least_key() <= search.radius
        return (search.heap.size > 0) & ((search.scanned == search.settled) | tied)

    def pop(search: Search) -> Search:
        heap, key, node = search.heap.pop()
        fresh = key <= get(search.distance, node)
        return when(
            fresh, lambda s: s.settle(node)._replace(radius=key), search._replace(heap=heap)
        )

    def check(search: Search) -> Search:
        def clear(index: Id) -> Bool[Array, ""]:
            excess = get(routing.excess, get(search.queue, index))
            return (index < search.settled) & (excess >= -limits.dust)

        return search._replace(checked=lax.while_loop(clear, lambda k: k + 1, search.checked))

    def going(state: tuple[Search, Real]) -> Bool[Array, ""]:
        search, scans = state
        unfinished = (search.checked == search.settled) & (search.scanned < search.settled)
        return unfinished & (scans <= allowed)

    def step(state: tuple[Search, Real]) -> tuple[Search, Real]:
        search, scans = _scan(graph, limits, routing, state[0])
        return check(lax.while_loop(due, pop, search)), state[1] + scans

    return lax.while_loop(going, step, (check(search), routing.scans))


def _scan(graph: Residual, limits: Limits, routing: Routing, search: Search) -> tuple[Search, Id]:
    """Relax the half-arcs out of the next node, and count them. Tight ones bypass the heap."""
    node, radius = peek(search.queue, search.scanned), search.radius
    level = get(routing.potential, node)
    noise = limits.rounding * abs(level)

    def relax(place: Id, search: Search) -> Search:
        half, other = graph.follow(node, place)
        cost, capacity = graph.offer(routing.flow, half)
        reduced = cost + (get(routing.potential, other) - level)
        distance = lax.select(reduced > noise, radius + reduced, radius)

        def improve(search: Search) -> Search:
            search = search._replace(
                distance=put(search.distance, other, distance),
                parent=put(search.parent, other, half),
                heap=when(distance > radius, lambda heap: heap.push(distance, other), search.heap),
            )
            return when(distance <= radius, lambda search: search.settle(other), search)

        return when((capacity > 0) & (distance < get(search.distance, other)), improve, search)

    start, stop = graph.places(node)
    search = lax.fori_loop(start, stop, relax, search._replace(scanned=search.scanned + 1))
    return search, stop - start


def lift(
    potential: Float64[Array, " nodes"], search: Search
) -> tuple[Float64[Array, " nodes"], Search]:
    """Raise each settled node by `radius - distance`, and forget the distances."""

    def one(index: Id, state: tuple[Array, Array]) -> tuple[Array, Array]:
        potential, distances = state
        waiting = search.heap.item(lax.max(index - search.settled, FIRST))
        node = lax.select(index < search.settled, get(search.queue, index), waiting)
        distance = peek(distances, node)
        raised = get(potential, node) + lax.max(search.radius - distance, 0.0)
        return put(potential, node, raised), put(distances, after(distance, node), np.inf)

    reached = search.settled + search.heap.size
    potential, distance = lax.fori_loop(FIRST, reached, one, (potential, search.distance))
    return potential, search._replace(distance=distance)
