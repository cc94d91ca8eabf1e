"""Successive shortest paths, as one kernel over any residual graph.

No half-arc with residual capacity has a negative reduced cost. From each node with an excess,
Dijkstra's search runs to the nearest deficits and augments along the paths to them. Raising only
the nodes that it settled restores the invariant, so local flow costs local work.
"""

from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...runtime.kernels import kernel
from ...runtime.memory import Memory, at
from ._dijkstra import Routing, Search
from ._limits import Limits
from ._residual import FIRST, Id, Real, Residual


@kernel
def route(graph: Residual, routing: Routing, limits: Limits) -> Routing:
    """Send each excess to deficits, from a state in which the invariant holds.

    It pauses after `limits.per_slice` scans, and may then be called again on its result.
    """
    return _Router(graph, routing, limits).run()


class _Router:
    def __init__(self, graph: Residual, routing: Routing, limits: Limits) -> None:
        self.memory = memory = Memory()
        self.graph, self.limits, self.nodes = graph, limits, routing.excess.size
        self.search = Search(memory, graph, limits, routing)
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
