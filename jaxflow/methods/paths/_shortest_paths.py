"""Successive shortest paths on a program."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ...exact import Program, Proposal
from ...network import Adjacency, PaddedNetwork, divergence
from ...runtime.progress import show
from ...runtime.reductions import only, total
from ...runtime.stages import repeat, stage
from ...tree import Tables
from .._method import DEFAULT_STEPS, Method
from ._dijkstra import Routing, route
from ._limits import UNLIMITED, Budget, Limits, limits_for, slice_for
from ._residual import ListedResidual


class _Slice(NamedTuple):
    """A routing, and the parts of a proposal that hold if it has not just paused."""

    routing: Routing
    cut: Bool[Array, " nodes"]
    finished: Bool[Array, ""]


class ShortestPaths(Method):
    """Successive shortest paths alone, with no budget and no separator tree.

    Its work follows the length of the paths: it is the fastest method where flow is local, and
    very slow where flow travels far across a large graph. Only an optimal `start` saves it work.
    """

    # Only a smoothed solve takes any.
    max_steps: int = eqx.field(static=True, default=DEFAULT_STEPS, repr=False)

    def __init__(self) -> None:
        self.max_steps = DEFAULT_STEPS

    def propose(self, tables: Tables, program: Program) -> Proposal:
        return shortest_paths(tables.network, tables.adjacency, program, UNLIMITED)

    def needs(self, tables: Tables) -> tuple[str, ...]:
        return ("adjacency",)

    def starts_locally(self, platform: str) -> bool:
        return True


def shortest_paths(
    network: PaddedNetwork, adjacency: Adjacency, program: Program, budget: Budget
) -> Proposal:
    """Solve a program, as far as a budget allows."""
    program = program._replace(start=None)  # so that the stages compile once, with or without
    first, limits, correction, steps = _begin(network, program, budget, slice_for(network.num_arcs))

    def search(last: _Slice) -> _Slice:
        show("shortest paths, {:.0%} routed", last.routing.progress)
        return _search(network, adjacency, program, limits, last.routing)

    routing, cut, finished = repeat(lambda last: last.routing.paused, search, first)
    return Proposal(routing.flow, routing.potential, cut, finished, correction, steps)


@stage(light=True)
def _begin(
    network: PaddedNetwork, program: Program, budget: Budget, per_slice: Any
) -> tuple[_Slice, Limits, Float64[Array, " nodes"], Int32[Array, ""]]:
    """A pseudo-flow that is optimal for zero potentials: each arc is at its cheaper bound."""
    flow = jnp.where(program.cost > 0, -program.down, jnp.where(program.cost < 0, program.up, 0))
    moved = jnp.where(network.tail == network.head, 0, flow)
    excess, zeros = program.supply - divergence(network, moved), jnp.zeros_like(program.supply)
    routing = Routing.begin(flow, excess, zeros)
    limits = limits_for(program, excess, budget, per_slice)
    return _Slice(routing, routing.stuck, routing.paused), limits, zeros, jnp.int32(0)


@stage()
def _search(
    network: PaddedNetwork, adjacency: Adjacency, program: Program, limits: Limits, routing: Routing
) -> _Slice:
    graph = ListedResidual(network, adjacency, program.cost, program.down, program.up)
    routing = route(graph, routing, limits)

    # No residual arc leaves the stuck nodes, so none enters the others.
    finished = routing.scans <= limits.allowed(routing.progress)
    surplus = routing.stranded > limits.stranded
    deficit = only(total(jnp.where(routing.stuck, 0, routing.excess))) < -limits.stranded
    cut = finished & jnp.where(routing.stuck, surplus, deficit & ~surplus)
    return _Slice(routing, cut, finished)
