"""Iterative refinement: the program for what a flow leaves undone, and adding its answer.

A program sees only reduced costs, residual capacities and excesses, each at its own scale. So
every pass gains the digits of another float64 solve.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32, UInt32

from ..network import PaddedNetwork, component_means, divergence, drop
from ..runtime.arrays import SCRAMBLE_MEAN, scramble
from ..runtime.reductions import any_of, count, largest, least, only, some, together, total
from ._problem import StandardForm, residual_capacities
from ._program import Program, Proposal
from ._tolerances import UNROUTED
from ._verify import Residuals, kilter_numbers
from ._wide import Wide, plus, plus_real, value

# A box or a threshold that proved too small is multiplied by this.
_GROWTH = 2.0**20
# The first box, as a multiple of the excess to be routed.
FIRST_BOX = 2.0**10
# If max kilter > _DYNAMIC_RANGE · Σ |excess|, a pass routes the excess alone, lest it be lost.
_DYNAMIC_RANGE = 2.0**16
# After this many passes that stopped at whole units, a pass goes as deep as for real data.
_SHALLOW_PASSES = 2
# A later pass may leave _STRANDED · Σ |excess| unrouted, for real data need not balance exactly.
_STRANDED = 2.0**-10


class History(NamedTuple):
    """What the passes so far tell the next."""

    passes: Int32[Array, ""]
    threshold: Float64[Array, ""]
    """At least the arcs with reduced costs up to this take part."""
    box: Float64[Array, ""]
    """The artificial bound on a change of flow."""
    box_binds: Bool[Array, ""]
    feasibility_only: Bool[Array, ""]
    """Whether to ignore the costs, as a phase one does."""
    may_circulate: Bool[Array, ""]
    """Whether flow may be going round a cycle of no cost."""
    trimmed: Bool[Array, ""]
    """Whether a pass has sought the least flow among the optimal ones."""
    still_least: Bool[Array, ""]
    """Whether no pass since then has moved more than an excess."""
    sides: UInt32[Array, " nodes"] | None
    """For real amounts, a bit for each of the latest run of cuts, set on the nodes inside it."""
    passed_on: Bool[Array, ""]
    """Whether the last pass's leftovers have been offered to their neighbours."""
    pressed: Bool[Array, ""]
    """Whether a program with all the arcs has had a cut."""
    hairline: Bool[Array, ""]
    """Whether flow has gone round a cycle that may be negative only by its costs' rounding."""


class Scope(NamedTuple):
    """How a program was cut from its problem."""

    radius: Float64[Array, ""]
    """No flow may change by more."""
    box: Float64[Array, ""]
    tie_breaking: Bool[Array, ""]
    """The costs are random, so the program's potentials mean nothing."""
    next_threshold: Float64[Array, ""]
    """The least reduced cost of an arc that was left out."""
    trim: Bool[Array, ""]
    feasible: Bool[Array, ""]
    """Whether the flow that the program changes was."""
    repriced: Bool[Array, ""]
    """Whether flow may move further than the excess does."""


class _Costs(NamedTuple):
    live: Bool[Array, " arcs"]
    """The arcs that take part."""
    cost: Float64[Array, " arcs"]
    scale: Float64[Array, ""]
    tie_breaking: Bool[Array, ""]
    next_threshold: Float64[Array, ""]


class _Bounds(NamedTuple):
    down: Float64[Array, " arcs"]
    up: Float64[Array, " arcs"]
    scale: Float64[Array, ""]
    radius: Float64[Array, ""]
    box: Float64[Array, ""]
    unrouted: Float64[Array, ""]
    """The total size of the excesses."""


def first_history(problem: StandardForm) -> History:
    no, threshold = jnp.array(False), jnp.array(jnp.inf, float)
    sides = None if problem.rounding is None else jnp.zeros(problem.supply.size, jnp.uint32)
    return History(jnp.int32(0), threshold, jnp.zeros(()), no, no, no, no, no, sides, no, no, no)


def residual_program(
    problem: StandardForm,
    flow: Wide,
    residuals: Residuals,
    history: History,
    trim: Bool[Array, ""],
    budget: Int32[Array, ""],
) -> tuple[Program, Scope]:
    """The next program. To `trim` is to seek the least flow among the optimal ones."""
    amount = value(flow)
    excess = jnp.where(residuals.feasible, 0, residuals.excess)
    kilter = kilter_numbers(residuals.reduced, residuals.down, residuals.up)
    kilter = jnp.where(history.feasibility_only | trim, 0, kilter)
    costs = _costs(amount, residuals, kilter, history, trim)
    bounds = _bounds(amount, residuals, excess, kilter, costs.live, history, trim)

    # A bound that binds may be off by `bound_error` of itself. Before a first pass it is not known
    # which will, so Σ |excess| stands in for their sum.
    first = problem.slack + problem.bound_error * bounds.unrouted
    left = jnp.where(bounds.unrouted > 0, bounds.unrouted, bounds.scale)
    later = jnp.clip(first, UNROUTED * left, _STRANDED * left)
    tolerance = jnp.where(problem.whole_amounts, 0, jnp.where(history.passes == 0, first, later))
    program = Program(
        cost=costs.cost,
        supply=excess,
        down=bounds.down,
        up=bounds.up,
        amount_scale=bounds.scale,
        cost_scale=costs.scale,
        whole_amounts=problem.whole_amounts,
        whole_costs=problem.whole_costs | costs.tie_breaking,
        budget=budget,
        tolerance=tolerance,
        deep=history.passes >= _SHALLOW_PASSES,
    )
    scope = Scope(
        radius=bounds.radius,
        box=bounds.box,
        tie_breaking=costs.tie_breaking,
        next_threshold=costs.next_threshold,
        trim=trim,
        feasible=residuals.feasible,
        repriced=bounds.radius > 2 * bounds.unrouted,
    )
    return program, scope


def whole_program(network: PaddedNetwork, problem: StandardForm, flow: Wide) -> Program:
    """The problem as a change from a flow, for the simplex: with no box, and no scales."""
    excess, one = value(problem.supply - divergence(network, flow)), jnp.ones(())
    tolerance = problem.slack + problem.bound_error * only(total(jnp.abs(excess)))
    return Program(
        value(problem.cost),
        excess,
        *residual_capacities(problem, flow),
        amount_scale=one,
        cost_scale=one,
        whole_amounts=problem.whole_amounts,
        whole_costs=problem.whole_costs,
        budget=jnp.int32(0),
        tolerance=jnp.where(problem.whole_amounts, 0, tolerance),
    )


def _costs(
    amount: Float64[Array, " arcs"],
    residuals: Residuals,
    kilter: Float64[Array, " arcs"],
    history: History,
    trim: Bool[Array, ""],
) -> _Costs:
    """Which arcs take part in the program, and at what cost.

    If no arc is out of kilter by a reduced cost above ε, one whose reduced cost exceeds nε keeps
    its flow. With ε = 0 only tight arcs take part, and any costs will do: random ones break ties.
    """
    size, movable = jnp.abs(residuals.reduced), residuals.down + residuals.up > 0
    epsilon = only(largest(size, kilter > 0))
    threshold = jnp.maximum(history.threshold, 4 * residuals.excess.size * epsilon)
    live = movable & ((size <= jnp.where(trim, 0, threshold)) | history.feasibility_only)
    priced, costs, next_threshold = together(
        count(live & (size > 0)), total(jnp.where(live, size, 0)), least(size, movable & ~live)
    )
    tie_breaking = history.feasibility_only | trim | (priced == 0)
    noise = scramble(size.size, history.passes) * jnp.where(amount < 0, -1, 1)
    cost = jnp.where(live, jnp.where(tie_breaking, noise, residuals.reduced), 0)
    scale = costs / jnp.maximum(priced, 1)
    scale = jnp.where(history.threshold > 0, scale, jnp.minimum(scale, epsilon))
    scale = jnp.where(tie_breaking, SCRAMBLE_MEAN, jnp.where(scale > 0, scale, 1))
    return _Costs(live, cost, scale, tie_breaking, next_threshold)


def _bounds(
    amount: Float64[Array, " arcs"],
    residuals: Residuals,
    excess: Float64[Array, " nodes"],
    kilter: Float64[Array, " arcs"],
    live: Bool[Array, " arcs"],
    history: History,
    trim: Bool[Array, ""],
) -> _Bounds:
    """How far the program may change each flow.

    Some optimum differs on each arc by at most the excess plus the kilter numbers. Those may be
    infinite, so a box stands in, and grows until it does not bind.
    """
    unrouted, most_excess = together(total(jnp.abs(excess)), largest(jnp.abs(excess)))
    wider = jnp.maximum(residuals.down, residuals.up)
    most_kilter, all_kilter, narrowest, most_flow = together(
        largest(kilter), total(kilter), least(wider, live), largest(jnp.abs(amount))
    )
    excess_alone = (history.passes > 0) & (unrouted > 0) & (most_kilter > _DYNAMIC_RANGE * unrouted)
    unit = jnp.where(unrouted > 0, unrouted, jnp.where(jnp.isinf(narrowest), 1, narrowest))
    box = jnp.maximum(FIRST_BOX * unit, history.box * jnp.where(history.box_binds, _GROWTH, 1))
    radius = jnp.minimum(box, unrouted + jnp.where(excess_alone, 0, 2 * all_kilter))
    radius = jnp.where(trim, most_flow, radius)

    down = jnp.where(trim & (amount >= 0), jnp.minimum(residuals.down, amount), residuals.down)
    up = jnp.where(trim & (amount < 0), jnp.minimum(residuals.up, -amount), residuals.up)
    down, up = (jnp.where(live, jnp.minimum(residual, radius), 0) for residual in (down, up))

    misplaced, carrying = (
        (kilter > 0) & (kilter < box) & ~excess_alone,
        (down > 0) & ((down < radius) | trim),
    )
    to_move, movers, carried, carriers = together(
        total(jnp.where(misplaced, kilter, 0)),
        count(misplaced),
        total(jnp.where(carrying, down, 0)),
        count(carrying),
    )
    scale = jnp.maximum(most_excess, to_move / jnp.maximum(movers, 1))
    scale = jnp.where(
        scale > 0, scale, jnp.where(carriers > 0, carried / jnp.maximum(carriers, 1), radius)
    )
    return _Bounds(down, up, jnp.where(scale > 0, scale, 1), radius, box, unrouted)


def updated_flow(problem: StandardForm, flow: Wide, change: Float64[Array, " arcs"]) -> Wide:
    """Bounds are reached by copying them, so that they hold exactly."""
    change = jnp.where(problem.whole_amounts, jnp.round(change), change)
    low, high = change <= value(problem.lower - flow), change >= value(problem.upper - flow)
    return jnp.where(low, problem.lower, jnp.where(high, problem.upper, plus(flow, change)))


def updated_potential(
    network: PaddedNetwork, problem: StandardForm, potential: Wide, proposal: Proposal
) -> Wide:
    """The sum, centred. The mean is taken off apart, for it would swamp a fine change."""
    mean = component_means(network, value(potential) + proposal.potential + proposal.correction)
    whole = real = potential
    for change in proposal.potential, -mean, proposal.correction:
        whole, real = plus(whole, jnp.round(change)), plus_real(real, change)
    return jnp.where(problem.whole_costs, whole, real)


def updated_history(
    network: PaddedNetwork,
    problem: StandardForm,
    flow: Wide,
    history: History,
    program: Program,
    scope: Scope,
    proposal: Proposal,
    cut: Bool[Array, ""],
) -> History:
    """What a proposal shows about the box, the threshold and cycles of no cost."""
    # Computed again, so that the verifier's own arrays can be donated to the program.
    change, (down, up) = proposal.flow, residual_capacities(problem, flow)
    boxed = jnp.where(change > 0, up, down) > scope.radius
    pushed = change * (program.cost - drop(network, proposal.potential + proposal.correction)) < 0
    # A cycle of no cost has an arc of no positive cost.
    free_ride = (value(problem.cost) <= 0) & (up > scope.radius)
    binds, circulates = together(
        some(boxed & pushed & (jnp.abs(change) > scope.radius / 2)),
        some(free_ride & (change > -down)),
    )
    # If `balanced_supply` could not make the supplies sum to zero, the next program needs more
    # arcs, just as after a cut.
    unbalanced = jnp.abs(only(total(program.supply))) > program.tolerance
    cut |= unbalanced & (history.passes > 0) & ~problem.whole_amounts
    all_arcs_tried = jnp.isinf(scope.next_threshold) & (history.passes > 0)
    binds &= ~scope.tie_breaking & ~cut
    if (sides := history.sides) is not None:
        sides = jnp.where(jnp.isinf(scope.next_threshold), 2 * sides + proposal.cut, sides) * cut
    endless = binds if proposal.cycle is None else binds | any_of(proposal.cycle)
    return History(
        passes=history.passes + 1,
        threshold=jnp.where(cut, _GROWTH * scope.next_threshold, 0),
        box=scope.box,
        box_binds=binds,
        feasibility_only=cut & all_arcs_tried & ~scope.feasible,
        may_circulate=history.may_circulate
        | (circulates & ~(scope.tie_breaking | proposal.direct)),
        trimmed=history.trimmed | scope.trim,
        still_least=scope.trim | history.still_least & ~scope.repriced,
        sides=sides,
        passed_on=jnp.array(False),
        pressed=history.pressed | (cut & jnp.isinf(scope.next_threshold)),
        hairline=history.hairline | (endless & ~problem.whole_costs),
    )
