"""Dijkstra's search on reduced costs, in arrays that one search hands to the next."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64

from ...runtime.heap import Heap
from ...runtime.memory import Memory, at
from ._limits import Limits
from ._residual import FIRST, ONE, Flow, Id, Real, Residual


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
    paused: Bool[Array, ""]
    """Whether there is more to do, within the limits."""

    @classmethod
    def begin(
        cls, flow: Flow, excess: Float64[Array, " nodes"], potential: Float64[Array, " nodes"]
    ) -> "Routing":
        zero, stuck = jnp.zeros(()), jnp.zeros(excess.size, bool)
        return cls(flow, excess, potential, stuck, zero, zero, zero, jnp.array(True))


class Search:
    """A routing's arrays, and the search on them that is under way. For use in a kernel."""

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
        # So many of the queue are settled, are `checked` to have no deficit, and are scanned.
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
