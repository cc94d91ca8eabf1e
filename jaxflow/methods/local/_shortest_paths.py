"""Successive shortest paths on a program: from nothing, or as the crossover from an iterate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ...exact import Iterate, Program, Proposal, resolution
from ...runtime.arrays import scramble, take
from ...runtime.reductions import all_of, any_of, only, total
from ...runtime.stages import either, stage
from ...tree import Adjacency, Network, divergence, drop
from ._forest import settle_on_forest
from ._limits import limits_for
from ._residual import ListedResidual
from ._route import in_budget, route

# One threshold for all potentials keeps whole differences. This one is far from the halves and
# thirds that symmetric problems give.
_THRESHOLD = 0.381966011
# The rounding of an earlier optimum's potentials, which may have been kept in float32.
_SINGLE_ROUNDING = 2.0**-22
# The rounding of a reduced cost that is summed round a cycle, as a share of the potential. It is
# within what the verifier forgives.
_CYCLE_ROUNDING = 2.0**-46


class _Start(NamedTuple):
    """A pseudo-flow that is optimal for the reduced costs under `potential + shift`."""

    flow: Float64[Array, " arcs"]
    reduced: Float64[Array, " arcs"]
    excess: Float64[Array, " nodes"]
    potential: Float64[Array, " nodes"]
    shift: Float64[Array, " nodes"]
    """Kept apart, for it may be below the rounding of the potentials."""


def shortest_paths(
    network: Network,
    adjacency: Adjacency,
    program: Program,
    iterate: Iterate,
    budget: Float64[Array, ""],
    impatient: Bool[Array, ""],
    likely: bool = False,
) -> Proposal:
    """Solve a program from an iterate, which may be all zeros, in `budget` scans of a half-arc.

    If `impatient`, stop as soon as the work runs ahead of the share of supply that is routed.
    `likely` says that the iterate is expected not to be zero, for compiling ahead.
    """
    flow, zeros, moved = _nothing(program, iterate)
    start = either(
        moved,
        lambda: _crossover(network, adjacency, program, iterate),
        lambda: _Start(flow, program.cost, program.supply, zeros, zeros),
        likely,
    )
    return _finish(network, adjacency, program, start, budget, impatient)


@stage(light=True)
def plain_rounding(network: Network, program: Program, iterate: Iterate) -> Proposal:
    """The rounded iterate. If it is `finished`, `shortest_paths` would give just the same.

    That is so where whole data has only one optimal flow, as a tiny problem mostly does.
    """
    flow, potential, rank = _rounded(network, program, iterate)
    reduced = program.cost - drop(network, potential)
    at_bound = flow == jnp.where(reduced > 0, -program.down, program.up)
    in_kilter = all_of((reduced == 0) | (at_bound & jnp.isinf(rank)))
    conserved = all_of(divergence(network, flow) == program.supply)
    finished = program.whole_costs & program.whole_amounts & in_kilter & conserved
    none = jnp.zeros_like(potential)
    return Proposal(flow, potential, none.astype(bool), finished, none)


@stage(light=True)
def _nothing(
    program: Program, iterate: Iterate
) -> tuple[Float64[Array, " arcs"], Float64[Array, " nodes"], Bool[Array, ""]]:
    """No flow, no potentials, and whether the iterate differs or an arc is then out of kilter."""
    wrong = ((program.cost > 0) & (program.down > 0)) | ((program.cost < 0) & (program.up > 0))
    moved = any_of(wrong | (iterate.flow != 0)) | any_of(iterate.potential != 0)
    return jnp.zeros_like(program.cost), jnp.zeros_like(program.supply), moved


@stage()
def _finish(
    network: Network,
    adjacency: Adjacency,
    program: Program,
    start: _Start,
    budget: Float64[Array, ""],
    impatient: Bool[Array, ""],
) -> Proposal:
    limits = limits_for(program, start.excess, budget, impatient)
    graph = ListedResidual(network, adjacency, start.reduced, program.down, program.up)
    routing = route(graph, start.flow, start.excess, jnp.zeros_like(start.excess), limits)

    # No residual arc leaves the stuck nodes, so none enters the others.
    finished, surplus = in_budget(limits, routing), routing.stranded > limits.stranded
    deficit = only(total(jnp.where(routing.stuck, 0, routing.excess))) < -limits.stranded
    cut = finished & jnp.where(routing.stuck, surplus, deficit & ~surplus)
    return Proposal(routing.flow, start.potential, cut, finished, start.shift + routing.potential)


@stage(light=True)
def _crossover(
    network: Network, adjacency: Adjacency, program: Program, iterate: Iterate
) -> _Start:
    """Round an iterate, settle it on a forest, and put arcs that are not tight at their bounds."""
    flow, potential, rank = _rounded(network, program, iterate)
    reduced = program.cost - drop(network, potential)
    # The bounds are imposed afterwards. What does not fit an arc then lies at its two ends, a short
    # detour apart, where it would else be owed by the distant root.
    unlimited = jnp.full_like(reduced, jnp.inf)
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
    return _Start(bounded, reduced, excess - divergence(network, change), potential, shift)


def _rounded(
    network: Network, program: Program, iterate: Iterate
) -> tuple[Float64[Array, " arcs"], Float64[Array, " nodes"], Float64[Array, " arcs"]]:
    """A flow and potentials that are whole if need be, and each arc's rank for the forest.

    Free arcs come first, the furthest from their bounds foremost. Then come those at a bound that
    look tight, as many are in an earlier optimum.
    """
    unit = resolution(program, iterate.flow)
    reduced = program.cost - drop(network, iterate.potential)
    pull = reduced * (unit.amount / unit.cost)
    down, up = program.down + iterate.flow, program.up - iterate.flow
    falls, rises = down <= jnp.maximum(pull, 0), up <= jnp.maximum(-pull, 0)
    free = ~falls & ~rises

    # Rounded to nearest, a smooth flow errs the same way on all the arcs of a long cut.
    dither = (scramble(network.num_arcs, 99) - 0.5) / 1024
    flow = jnp.where(program.whole_amounts, jnp.floor(iterate.flow + dither), iterate.flow)
    flow = jnp.where(free, flow, jnp.where(falls, -program.down, program.up))

    size = jnp.abs(program.cost) + take(jnp.abs(iterate.potential), network.tail)
    tight = (
        ~program.whole_costs
        & (program.down + program.up > 0)
        & (jnp.abs(reduced) < _SINGLE_ROUNDING * size)
    )
    rank = jnp.where(free, -jnp.minimum(down, up), jnp.where(tight, jnp.abs(reduced), jnp.inf))
    whole = jnp.floor(iterate.potential + _THRESHOLD)
    potential = jnp.where(program.whole_costs, whole, iterate.potential)
    return jnp.clip(flow, -program.down, program.up), potential, rank
