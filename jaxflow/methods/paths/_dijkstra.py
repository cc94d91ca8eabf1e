"""Successive shortest paths, as one kernel over any residual graph.

No half-arc with residual capacity has a negative reduced cost. From each node with an excess,
Dijkstra's search runs to the nearest deficits and augments along the paths to them. Raising only
the nodes that it settled restores the invariant, so local flow costs local work.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64

from ...runtime.heap import Heap
from ...runtime.kernels import kernel
from ...runtime.memory import FIRST, ONE, Id, Memory, Real, at
from ._limits import Limits
from ._residual import Flow, Residual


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
    """`per_unit · amount routed + per_node · nodes balanced`, from 0 to 1."""
    paused: Bool[Array, ""]
    """Whether there is more to do, within the limits."""

    @classmethod
    def begin(
        cls, flow: Flow, excess: Float64[Array, " nodes"], potential: Float64[Array, " nodes"]
    ) -> "Routing":
        zero, stuck = jnp.zeros(()), jnp.zeros(excess.size, bool)
        return cls(flow, excess, potential, stuck, zero, zero, zero, jnp.array(True))


@kernel
def route(graph: Residual, routing: Routing, limits: Limits) -> Routing:
    """Send each excess to deficits, from a state in which the invariant holds.

    It pauses after `limits.per_slice` scans, and may then be called again on its result.
    """
    return _Router(graph, routing, limits).run()


class _Dijkstra:
    """A routing's arrays, and the search on them that is under way. One hands them to the next."""

    def __init__(self, memory: Memory, graph: Residual, limits: Limits, routing: Routing) -> None:
        self.memory, self.graph, self.limits = memory, graph, limits
        self.flow, self.excess, self.potential = map(memory.hold, routing[:3])
        nodes = routing.excess.size
        # Infinite between searches.
        self.distance = memory.hold(jnp.full(nodes, np.inf))
        # The half-arc by which each node was reached.
        self.parent = memory.hold(jnp.full(nodes, -1, np.int32))
        # The settled nodes in order. Ties are scanned first in, first out, to keep a search round.
        self.queue = memory.hold(jnp.zeros(nodes, np.int32))
        # An arc enters the heap only from the end that is scanned first.
        self.heap = Heap(memory, routing.flow.size)
        # Lengths of the queue's prefixes: settled, checked to have no deficit, and scanned.
        self.now = memory.variables(
            settled=FIRST, checked=FIRST, scanned=FIRST, radius=np.float64(0), scans=routing.scans
        )

    def restart(self, source: Id) -> None:
        self.distance[source], self.queue[FIRST] = 0.0, source
        self.heap.clear()
        now = self.now
        now.settled, now.checked, now.scanned, now.radius = ONE, ONE, FIRST, np.float64(0)

    def grow(self, allowed: Real) -> None:
        """Search until the queue holds an unchecked deficit, or no node or no scan is left."""
        memory, now, heap = self.memory, self.now, self.heap

        def due() -> Bool[Array, ""]:
            tied = heap.least_key() <= now.radius
            return (heap.size > 0) & ((now.scanned == now.settled) | tied)

        def pop() -> None:
            key, node = heap.pop()

            def settle() -> None:
                self._settle(node)
                now.radius = key

            memory.when(key <= at(self.distance, node), settle)

        def has_no_deficit() -> Bool[Array, ""]:
            excess = at(self.excess, at(self.queue, now.checked))
            return (now.checked < now.settled) & (excess >= -self.limits.dust)

        def check() -> None:
            now.checked += 1

        def going() -> Bool[Array, ""]:
            unfinished = (now.checked == now.settled) & (now.scanned < now.settled)
            return unfinished & (now.scans <= allowed)

        def step() -> None:
            self._scan()
            memory.repeat(due, pop)
            memory.repeat(has_no_deficit, check)

        memory.repeat(has_no_deficit, check)
        memory.repeat(going, step)

    def lift(self) -> None:
        """Raise each settled node by `radius - distance`, and forget the distances."""
        now = self.now

        def one(index: Id) -> None:
            waiting = self.heap.item(lax.max(index - now.settled, FIRST))
            node = lax.select(index < now.settled, at(self.queue, index), waiting)
            rise = lax.max(now.radius - self.distance[node], 0.0)
            self.potential[node] = at(self.potential, node) + rise
            self.distance[node] = np.inf

        self.memory.each(FIRST, now.settled + self.heap.size, one)

    def _settle(self, node: Id) -> None:
        self.queue[self.now.settled] = node
        self.now.settled += 1

    def _scan(self) -> None:
        """Relax the half-arcs out of the next node. Tight ones bypass the heap."""
        memory, graph, now = self.memory, self.graph, self.now
        node, radius = self.queue[now.scanned], now.radius
        level = at(self.potential, node)
        noise = self.limits.rounding * abs(level)

        def relax(place: Id) -> None:
            half, other = graph.follow(node, place)
            cost, capacity = graph.offer(self.flow, half)
            reduced = cost + (at(self.potential, other) - level)
            distance = lax.select(reduced > noise, radius + reduced, radius)

            def improve() -> None:
                self.distance[other], self.parent[other] = distance, half
                memory.when(distance > radius, lambda: self.heap.push(distance, other))
                memory.when(distance <= radius, lambda: self._settle(other))

            memory.when((capacity > 0) & (distance < at(self.distance, other)), improve)

        start, stop = graph.places(node)
        memory.each(start, stop, relax)
        now.scanned += 1
        now.scans += stop - start


class _Router:
    def __init__(self, graph: Residual, routing: Routing, limits: Limits) -> None:
        self.memory = memory = Memory()
        self.graph, self.limits, self.nodes = graph, limits, routing.excess.size
        self.search = _Dijkstra(memory, graph, limits, routing)
        self.stuck = memory.hold(routing.stuck)
        self.total = memory.variables(stranded=routing.stranded, progress=routing.progress)
        self.pause = routing.scans + limits.per_slice

    def run(self) -> Routing:
        """The next source is one that the last search passed, if there is any.

        Finishing a neighbourhood shows early how far the flow must travel, where scattered sources
        would all find an easy sink.
        """
        search, now, total, limits = self.search, self.search.now, self.total, self.limits

        def unfinished(first: Id) -> Bool[Array, ""]:
            in_budget = now.scans <= limits.allowed(total.progress)
            return (first < self.nodes) & in_budget & (total.stranded <= limits.stranded)

        def serve(first: Id) -> Any:
            index = self._first_source(FIRST, now.settled, lambda k: at(search.queue, k))
            self._search_from(lax.select(index < now.settled, search.queue[index], first))
            first = self._first_source(first, self.nodes, lambda node: node)
            return unfinished(first) & (now.scans < self.pause), first

        first = self._first_source(FIRST, self.nodes, lambda node: node)
        (first,) = self.memory.loop(unfinished(first), serve, first)
        arrays = (x.array for x in (search.flow, search.excess, search.potential, self.stuck))
        return Routing._make(
            (*arrays, total.stranded, now.scans, total.progress, unfinished(first))
        )

    def _first_source(self, start: Id, stop: Id | int, node_at: Any) -> Id:
        """The first index in a range whose node has an excess and is not stuck, or else `stop`."""

        def look(index: Id) -> Any:
            node = node_at(index)
            idle = ~(at(self.search.excess, node) > self.limits.dust) | at(self.stuck, node)
            skip = (index < stop) & idle
            return skip, index + skip

        return self.memory.loop(True, look, start)[0]

    def _search_from(self, source: Id) -> None:
        """One search. It goes on past each deficit that it fills, until an arc is full."""
        memory, search, now, total = self.memory, self.search, self.search.now, self.total

        def to_next_deficit(_: Array) -> Any:
            allowed = self.limits.allowed(total.progress)
            search.grow(lax.min(allowed, now.scans + self.limits.per_search))
            found = now.checked < now.settled
            (again,) = memory.loop(found, lambda _: (False, self._augment(source)), found)
            return again & (now.scans < self.pause), ~found

        def strand(index: Id) -> None:
            node = at(search.queue, index)
            total.stranded += lax.select(self.stuck[node], np.float64(0), at(search.excess, node))
            self.stuck[node] = True

        search.restart(source)
        (lost,) = memory.loop(True, to_next_deficit, False)
        failed = lost & (now.scanned == now.settled)
        memory.each(FIRST, failed * now.settled, strand)
        self.stuck[source] = lost
        search.lift()

    def _augment(self, source: Id) -> Bool[Array, ""]:
        """Send all that fits to the deficit that was found. Gives whether the search may go on."""
        graph, search, limits = self.graph, self.search, self.limits
        sink = at(search.queue, search.now.checked)

        def narrow(node: Id, least: Real) -> Any:
            half = at(search.parent, node)
            search.now.scans += 1
            before = graph.origin(half)
            return before != source, before, lax.min(least, graph.offer(search.flow, half)[1])

        def push(node: Id) -> Any:
            half = at(search.parent, node)
            graph.push(search.flow, half, amount)
            before = graph.origin(half)
            return before != source, before

        _, capacity = self.memory.loop(sink != source, narrow, sink, np.float64(np.inf))
        supply, demand = search.excess[source], -search.excess[sink]
        amount = lax.min(capacity, lax.min(supply, demand))
        self.memory.loop(sink != source, push, sink)
        search.excess[source], search.excess[sink] = supply - amount, amount - demand
        balanced = (amount == supply).astype(float) + (amount == demand)
        self.total.progress += limits.per_unit * amount + limits.per_node * balanced
        return (amount < capacity) & (supply - amount > limits.dust)
