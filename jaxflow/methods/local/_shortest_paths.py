"""Successive shortest paths on a program: from nothing, or as the crossover from an iterate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int16

from ...exact import Program, Proposal
from ...runtime.arrays import take
from ...runtime.reductions import any_of, only, total
from ...runtime.stages import either, repeat, stage
from ...tree import Adjacency, PaddedNetwork, Tables, divergence, drop
from .._iterate import Iterate, origin
from .._method import DEFAULT_STEPS, Method
from .._rounding import Rounded, rounded
from ._dijkstra import Routing
from ._forest import RANKS, settle_on_forest
from ._limits import UNLIMITED, Budget, limits_for, slice_for
from ._residual import ListedResidual
from ._route import route

# The rounding of an earlier optimum's potentials, which may have been kept in float32.
_SINGLE_ROUNDING = 2.0**-22
# The rounding of a reduced cost that is summed round a cycle, as a share of the potential. It is
# within what the verifier forgives.
_CYCLE_ROUNDING = 2.0**-46
# Arcs this far from their bounds, in typical amounts, rank alike. The forest then takes most arcs
# in their own order, and finds their ends in the cache.
_AMPLE_SLACK = 2.0**-8


class _Pseudoflow(NamedTuple):
    """A pseudo-flow that is optimal for the reduced costs under `potential + shift`."""

    flow: Float64[Array, " arcs"]
    reduced: Float64[Array, " arcs"]
    excess: Float64[Array, " nodes"]
    potential: Float64[Array, " nodes"]
    shift: Float64[Array, " nodes"]
    """Kept apart, for it may be below the rounding of the potentials."""


class _Slice(NamedTuple):
    """A routing, and the parts of a proposal that hold if it has not just paused."""

    routing: Routing
    cut: Bool[Array, " nodes"]
    finished: Bool[Array, ""]
    correction: Float64[Array, " nodes"]


class ShortestPaths(Method):
    """Successive shortest paths alone, with no budget and no separator tree.

    Its work follows the length of the paths: it is the fastest method where flow is local, and
    very slow where flow travels far across a large graph.
    """

    # Only a smoothed solve takes any.
    max_steps: int = eqx.field(static=True, default=DEFAULT_STEPS, repr=False)

    def __init__(self) -> None:
        self.max_steps = DEFAULT_STEPS

    def propose(self, tables: Tables, program: Program) -> Proposal:
        problem = tables.network, tables.adjacency, program
        return shortest_paths(*problem, origin(program), UNLIMITED, program.start is not None)

    def needs(self, platform: str) -> tuple[str, ...]:
        return ("adjacency",)

    def starts_locally(self, platform: str) -> bool:
        return True


def shortest_paths(
    network: PaddedNetwork,
    adjacency: Adjacency,
    program: Program,
    iterate: Iterate,
    budget: Budget,
    likely: bool = False,
) -> Proposal:
    """Solve a program from an iterate, which may be all zeros.

    `likely` says that the iterate is expected not to be zero, for compiling ahead.
    """
    program = program._replace(start=None)  # so that the stages compile once, with or without
    blank, moved = _nothing(program, iterate)
    zeros = blank.potential
    start = either(
        moved,
        lambda: _crossover(network, adjacency, program, iterate),
        lambda: _Pseudoflow(blank.flow, program.cost, program.supply, zeros, zeros),
        likely,
    )
    per_slice = slice_for(network.num_arcs)

    def search(last: _Slice) -> _Slice:
        return _search(network, adjacency, program, start, budget, per_slice, last.routing)

    routing = blank._replace(flow=start.flow, excess=start.excess)
    first = _Slice(routing, blank.stuck, blank.paused, zeros)
    routing, cut, finished, shift = repeat(lambda last: last.routing.paused, search, first)
    return Proposal(routing.flow, start.potential, cut, finished, shift, iterate.steps)


@stage(light=True)
def _nothing(program: Program, iterate: Iterate) -> tuple[Routing, Bool[Array, ""]]:
    """A routing of zeros, and whether the iterate differs or an arc is then out of kilter."""
    wrong = ((program.cost > 0) & (program.down > 0)) | ((program.cost < 0) & (program.up > 0))
    moved = any_of(wrong | (iterate.flow != 0)) | any_of(iterate.potential != 0)
    zeros = jnp.zeros_like(program.supply)
    return Routing.begin(jnp.zeros_like(program.cost), zeros, zeros), moved


@stage()
def _search(
    network: PaddedNetwork,
    adjacency: Adjacency,
    program: Program,
    start: _Pseudoflow,
    budget: Budget,
    per_slice: Any,
    routing: Routing,
) -> _Slice:
    limits = limits_for(program, start.excess, budget, per_slice)
    graph = ListedResidual(network, adjacency, start.reduced, program.down, program.up)
    routing = route(graph, routing, limits)

    # No residual arc leaves the stuck nodes, so none enters the others.
    finished = routing.scans <= limits.allowed(routing.progress)
    surplus = routing.stranded > limits.stranded
    deficit = only(total(jnp.where(routing.stuck, 0, routing.excess))) < -limits.stranded
    cut = finished & jnp.where(routing.stuck, surplus, deficit & ~surplus)
    return _Slice(routing, cut, finished, start.shift + routing.potential)


@stage(light=True)
def _crossover(
    network: PaddedNetwork, adjacency: Adjacency, program: Program, iterate: Iterate
) -> _Pseudoflow:
    """Round an iterate, settle it on a forest, and put arcs that are not tight at their bounds."""
    rounding = rounded(network, program, iterate)
    flow, potential = rounding.flow, rounding.potential
    rank = _rank(network, program, iterate, rounding)
    reduced = program.cost - drop(network, potential)
    # The bounds are imposed afterwards. What does not fit an arc then lies at its two ends, a short
    # detour apart, where it would else be owed by the distant root.
    unlimited = jnp.full(1, jnp.inf)  # a kernel reads the last entry for any that is beyond it
    graph = ListedResidual(network, adjacency, reduced, unlimited, unlimited)
    flow, excess, shift = settle_on_forest(
        graph, rank, flow, program.supply - divergence(network, flow)
    )

    reduced -= drop(network, shift)
    size = jnp.abs(program.cost) + take(jnp.abs(potential) + jnp.abs(shift), network.tail)
    reduced = jnp.where(
        program.whole_costs | (jnp.abs(reduced) > _CYCLE_ROUNDING * size), reduced, 0
    )
    bounded = jnp.where(reduced > 0, -program.down, jnp.where(reduced < 0, program.up, flow))
    bounded = jnp.clip(bounded, -program.down, program.up)
    change = jnp.where(network.tail == network.head, 0, bounded - flow)
    return _Pseudoflow(bounded, reduced, excess - divergence(network, change), potential, shift)


def _rank(
    network: PaddedNetwork, program: Program, iterate: Iterate, rounding: Rounded
) -> Int16[Array, " arcs"]:
    """The order in which the forest takes the arcs, to within a factor of two.

    Free arcs come first, the furthest from their bounds foremost. Then come those at a bound that
    look tight, as many are in an earlier optimum.
    """
    reduced = jnp.abs(program.cost - drop(network, iterate.potential))
    size = jnp.abs(program.cost) + take(jnp.abs(iterate.potential), network.tail)
    movable = program.down + program.up > 0
    tight = ~program.whole_costs & movable & (reduced < _SINGLE_ROUNDING * size)
    room = jnp.minimum(rounding.slack / program.amount_scale, _AMPLE_SLACK)
    share = jnp.where(rounding.free, room, reduced / size)
    exponent = lax.bitcast_convert_type(share.astype(jnp.float32), jnp.int32) >> 23 & 255
    rank = jnp.where(rounding.free, RANKS // 2 + exponent, tight * (RANKS // 2 - 1 - exponent))
    return rank.astype(jnp.int16)
