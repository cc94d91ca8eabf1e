"""The residual graph, as a kernel walks it: one half-arc at a time."""

from typing import NamedTuple, Protocol

from jax import lax
from jaxtyping import Array, Float64, Num

from ...network import Adjacency, PaddedNetwork
from ...runtime.memory import Cells, Id, Real, at

Flow = Num[Array, " arcs"]


class Residual(Protocol):
    """Half-arc `2a` runs along arc `a`, and `2a + 1` against it."""

    def places(self, node: Id) -> tuple[Id, Id]:
        """The range of places at which the half-arcs out of a node are listed."""

    def follow(self, node: Id, place: Id) -> tuple[Id, Id]:
        """The half-arc at one of a node's places, and the node that it leads to."""

    def origin(self, half: Id) -> Id:
        """The node that a half-arc leaves."""

    def offer(self, flow: Cells, half: Id) -> tuple[Real, Real]:
        """A half-arc's cost, and how much more it can carry at that cost."""

    def push(self, flow: Cells, half: Id, amount: Real) -> None:
        """Send an amount along a half-arc, no more than it offers."""


class ListedResidual(NamedTuple):
    """The residual graph of any network with `-down ≤ flow ≤ up`."""

    network: PaddedNetwork
    adjacency: Adjacency
    cost: Float64[Array, " arcs"]
    down: Float64[Array, " arcs"]
    up: Float64[Array, " arcs"]

    def places(self, node: Id) -> tuple[Id, Id]:
        return at(self.adjacency.first, node), at(self.adjacency.first, node + 1)

    def follow(self, node: Id, place: Id) -> tuple[Id, Id]:
        return at(self.adjacency.half_arc, place), at(self.adjacency.neighbour, place)

    def origin(self, half: Id) -> Id:
        tail, head = at(self.network.tail, half >> 1), at(self.network.head, half >> 1)
        return lax.select(half & 1 == 0, tail, head).astype(half.dtype)

    def offer(self, flow: Cells, half: Id) -> tuple[Real, Real]:
        arc = half >> 1
        return along(half, at(self.cost, arc)), self._bound(half) - along(half, at(flow, arc))

    def push(self, flow: Cells, half: Id, amount: Real) -> None:
        """A bound is reached by copying it, so that it holds to the last bit."""
        bound, carried = self._bound(half), along(half, at(flow, half >> 1))
        carried = lax.select(amount >= bound - carried, bound, lax.min(carried + amount, bound))
        flow[half >> 1] = along(half, carried)

    def _bound(self, half: Id) -> Real:
        return lax.select(half & 1 == 0, at(self.up, half >> 1), at(self.down, half >> 1))


def along(half: Id, value: Num[Array, ""]) -> Num[Array, ""]:
    """An arc's cost or flow, as one of its half-arcs sees it."""
    return lax.select(half & 1 == 0, value, -value)
