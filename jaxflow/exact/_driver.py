"""The driver: verify, solve for what is left, add that, and verify again.

One pass settles an ordinary problem. The driver knows no method by name and believes none.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from .._results import Cause, Status, first_status
from ..network import PaddedNetwork
from ..runtime.reductions import all_of, any_of, largest, only, some, together, total
from ..runtime.stages import either, repeat, stage
from ._certificates import Cut, check_cut, check_cycle, negative_cycle, no_cut, unbalanced_component
from ._leftovers import balanced_supply, pass_to_neighbours, with_lost_surplus
from ._problem import StandardForm, least_flow
from ._program import Program, Proposal, Start
from ._refinement import (
    FIRST_BOX,
    History,
    Scope,
    first_history,
    residual_program,
    updated_flow,
    updated_history,
    updated_potential,
    whole_program,
)
from ._start import fit_start, try_start
from ._tolerances import CYCLE_ROUNDING
from ._verify import (
    Residuals,
    allowed_excess,
    kilter_numbers,
    lost_surplus,
    reduced_costs,
    verify,
    without_dust,
)
from ._wide import Wide, fits, value

MAX_PASSES = 24
# Potentials are *inflated* if max |potential| > _INFLATION · nodes · (the dearest cost in use).
_INFLATION = 2.0**8
# An excess is a *leftover* of rounding if |excess| ≤ _LEFTOVER · |supply| at its node.
_LEFTOVER = 2.0**-6
# Sums of a few whole numbers below this are exact in a float64.
_EXACT_FLOAT = 2.0**51
_RUNNING = -1

Propose = Callable[[Program], Proposal]
Simplex = Callable[[PaddedNetwork, Program, bool], Proposal]
"""A method that needs only the arcs. If the flag is set, it gives up after about a second."""


class Outcome(NamedTuple):
    """A status, and the arrays that prove it."""

    status: Int32[Array, ""]
    flow: Wide
    potential: Wide
    steps: Int32[Array, ""]
    cut: Cut
    cycle: Bool[Array, " arcs"]
    cause: Int32[Array, ""]
    """A `Cause`."""


class _State(NamedTuple):
    outcome: Outcome
    history: History
    running: Bool[Array, ""]
    has_cut: Bool[Array, ""]
    """Whether the outcome holds a set of nodes that is yet to be checked."""
    false_cycle: Bool[Array, ""]
    """Whether the last proposal was a cycle that only rounding made negative."""


class _Findings(NamedTuple):
    residuals: Residuals
    """After a first pass, an excess that is only rounding is zero here."""
    inflated: Bool[Array, ""]
    """Huge costs that are not in use have made potentials that drown the small ones."""
    trim: Bool[Array, ""]
    """The flow is optimal, but may be larger than it need be."""
    seek_cycle: Bool[Array, ""]


class _Rounded(NamedTuple):
    """What examining real amounts adds to the findings."""

    flow: Wide
    """Without dust on dear arcs."""
    excess: Float64[Array, " nodes"]
    allowed: Float64[Array, " nodes"]
    unsettled: Bool[Array, ""]
    """Whether a pass has left an excess that is not allowed."""
    leftover: Float64[Array, " nodes"]
    """The part of that which looks like rounding."""
    pass_on: Bool[Array, ""]
    """Whether to offer it to the neighbours, in place of a pass."""


class _Task(NamedTuple):
    """What is left to be done."""

    program: Program
    scope: Scope
    first: Bool[Array, ""]
    inflated: Bool[Array, ""]
    """Whether the potentials start again from zero."""


def find_optimum(
    network: PaddedNetwork,
    problem: StandardForm,
    propose: Propose,
    max_steps: int,
    bits: int,
    start: Start | None = None,
    proposed: Start | None = None,
    bounded: bool = False,
    simplex: bool = False,
    first: Proposal | None = None,
) -> Outcome:
    """Solve to a verified status.

    `bits` is the width of integer that the flow should fit. `start` may hold anything, and is
    offered to the first program. What is `proposed` is verified and refined: wide numbers within
    the bounds, and whole where the data is. A problem that is known to be `bounded` is not
    searched for a negative cycle, which spares a trace that code. Nor is one whose method is the
    `simplex`, which meets such a cycle by itself. What `try_directly` has left answers the
    `first` program, if it lies within that program's bounds.
    """
    meets_cycles = simplex and not bounded
    if start is not None:
        proposed, start = try_start(network, problem, start)

    def one_pass(state: _State) -> _State:
        outcome = state.outcome
        findings, rounded = _examine(network, problem, outcome, state.history, bits)
        if rounded is not None:
            outcome = outcome._replace(flow=rounded.flow)
        cut = either(
            state.has_cut,
            lambda: check_cut(network, problem, outcome.cut.nodes, findings.residuals.excess),
            lambda: outcome.cut,
        )
        cycle = either(
            False if bounded or meets_cycles else findings.seek_cycle,
            lambda: negative_cycle(network, problem, findings.residuals),
            lambda: outcome.cycle,
        )
        outcome = outcome._replace(cut=cut, cycle=cycle)
        status, running, cause = _decide(problem, outcome, state.history, findings, max_steps)
        state = state._replace(
            outcome=outcome._replace(status=status, cause=cause), running=running
        )

        def go_on() -> _State:
            return either(
                rounded is not None and rounded.pass_on,
                lambda: _pass_on(network, problem, state, findings.residuals, rounded),
                lambda: refine(state, findings, rounded),
            )

        return either(running, go_on, lambda: state, proposed is None)

    def refine(state: _State, findings: _Findings, rounded: _Rounded | None) -> _State:
        task = _restate(network, problem, state, findings, max_steps, meets_cycles)
        program = task.program
        if rounded is not None:
            known: Any = network, program, rounded.excess, rounded.allowed, state.history.sides
            supply = either(
                rounded.unsettled, lambda: balanced_supply(*known), lambda: program.supply
            )
            program = program._replace(supply=supply)
            task = task._replace(program=program)
        if start is not None:
            program = program._replace(start=fit_start(network, program, start, task.first))
        answer, usable = (None, False) if first is None else _reused(task, first)
        proposal: Any = either(usable, lambda: answer, lambda: propose(program), True)
        return _accept(network, problem, state, task, proposal)

    return repeat(lambda state: state.running, one_pass, _begin(network, problem, proposed)).outcome


def try_directly(
    network: PaddedNetwork, problem: StandardForm, propose: Propose, bits: int
) -> tuple[Outcome, Proposal]:
    """One proposal for the whole problem, verified in plain floats. Most problems need no more.

    This makes a third of the driver's passes over the arcs, on half the bytes. Unless the status
    is `OPTIMAL`, the outcome means nothing.
    """
    state = _begin(network, problem, None)
    outcome, history = state.outcome, state.history._replace(passes=jnp.int32(1))
    program = whole_program(network, problem, outcome.flow)
    proposal = propose(program)
    flow = updated_flow(problem, outcome.flow, proposal.flow)
    potential = updated_potential(network, problem, outcome.potential, proposal)
    outcome = outcome._replace(flow=flow, potential=potential)
    findings, rounded = _examine(network, problem, outcome, history, bits)

    moved, farthest, dearest = together(
        total(jnp.abs(flow)), largest(jnp.abs(proposal.flow)), largest(jnp.abs(problem.cost))
    )
    supplied, unrouted, highest = together(
        total(jnp.abs(value(problem.supply))),
        total(jnp.abs(program.supply)),
        largest(jnp.abs(value(potential))),
    )
    exact = (moved + supplied < _EXACT_FLOAT) & (dearest + highest < _EXACT_FLOAT)
    # Beyond the box, real flow may be going round a cycle that only rounding made negative.
    modest = problem.whole_costs & problem.whole_amounts | (farthest <= FIRST_BOX * unrouted)
    optimal = problem.valid & ~state.has_cut & exact & modest
    optimal &= findings.residuals.optimal & ~findings.inflated & ~findings.trim
    status = jnp.where(optimal, jnp.int32(Status.OPTIMAL), jnp.int32(Status.NOT_CONVERGED))
    return outcome._replace(status=status, flow=rounded.flow if rounded else flow), proposal


@stage(light=True)
def _reused(task: _Task, proposal: Proposal) -> tuple[Proposal, Bool[Array, ""]]:
    """The proposal as the method would give it, and whether it answers the task."""
    program, flow = task.program, proposal.flow
    within = all_of((flow >= -program.down) & (flow <= program.up))
    cycle = None if program.unlimited is None else jnp.zeros_like(program.unlimited)
    return proposal._replace(cycle=cycle), task.first & proposal.finished & within


@stage(light=True)
def _begin(network: PaddedNetwork, problem: StandardForm, proposed: Start | None) -> _State:
    flow, potential, *_ = proposed or Start(least_flow(problem), jnp.zeros_like(problem.supply))
    nodes, unbalanced = unbalanced_component(network, problem)
    cycle = jnp.zeros(network.num_arcs, bool)
    status, steps, cause = jnp.int32(_RUNNING), jnp.int32(0), jnp.int32(Cause.NONE)
    outcome = Outcome(status, flow, potential, steps, no_cut(nodes), cycle, cause)
    return _State(outcome, first_history(problem), jnp.array(True), unbalanced, jnp.array(False))


@stage(static=("bits",), light=True)
def _examine(
    network: PaddedNetwork, problem: StandardForm, outcome: Outcome, history: History, bits: int
) -> tuple[_Findings, _Rounded | None]:
    flow, cost, allowed, rounded = outcome.flow, value(problem.cost), None, None
    if problem.rounding is not None:
        allowed = allowed_excess(network, problem, flow, history.passes > 1, history.pressed)
        flow = without_dust(network, problem, flow, allowed, history.passes == 1)
    residuals = verify(network, problem, flow, outcome.potential, allowed)
    doubtful = jnp.array(False)
    if allowed is not None:
        excess, later = residuals.excess, (history.passes > 0) & ~problem.whole_amounts
        # Flow round a cycle of no cost widens `allowed.full` at will. So until it has been trimmed
        # away, the excess must be within `allowed.paid`, which does not count it.
        doubtful = any_of(jnp.abs(excess) > allowed.paid) & ~history.still_least
        beyond = jnp.where(later & (jnp.abs(excess) <= allowed.full), 0, excess)
        # A larger excess is supply that the next program must route, unless one with all the arcs
        # has already ended in a cut.
        own = jnp.abs(value(problem.supply))
        slight = (own == 0) | (jnp.abs(beyond) <= _LEFTOVER * own) | history.pressed
        leftover = jnp.where(slight, beyond, 0)
        pass_on = later & ~history.passed_on & any_of(leftover != 0)
        unsettled = later & ~residuals.feasible
        if (lost := lost_surplus(problem, flow)) is not None:
            to_hub = later & any_of(lost != 0)
            supply = with_lost_surplus(problem, lost, excess, allowed.full)
            beyond, unsettled = jnp.where(to_hub, supply, beyond), unsettled & ~to_hub
        rounded = _Rounded(flow, excess, allowed.full, unsettled, leftover, pass_on)
        residuals = residuals._replace(excess=beyond)
    dearest, too_large, has_cycle = together(
        largest(jnp.abs(cost), kilter_numbers(cost, residuals.down, residuals.up) > 0),
        some(problem.whole_amounts & ~fits(flow, bits)),
        some(outcome.cycle),
    )
    inflated = (
        only(largest(jnp.abs(value(outcome.potential)))) > _INFLATION * network.num_nodes * dearest
    )
    # A small real excess may yet need a dear arc. Its large potentials are then no inflation.
    inflated &= problem.whole_amounts | residuals.feasible | (history.passes <= 2)
    circulates = doubtful | ~history.trimmed & (history.may_circulate | too_large)
    trim = residuals.optimal & ~inflated & circulates
    seek_cycle = history.box_binds & ~has_cycle & ~residuals.optimal
    return _Findings(
        residuals._replace(optimal=residuals.optimal & ~doubtful), inflated, trim, seek_cycle
    ), rounded


@stage(light=True)
def _decide(
    problem: StandardForm, outcome: Outcome, history: History, findings: _Findings, max_steps: int
) -> tuple[Int32[Array, ""], Bool[Array, ""], Int32[Array, ""]]:
    """The status, by the first rule that applies; whether to go on; and the cause."""
    residuals = findings.residuals
    spent = (history.passes >= MAX_PASSES) | ((outcome.steps >= max_steps) & (history.passes > 0))
    rules = {
        Status.INVALID_INPUT: ~problem.valid,
        Status.INFEASIBLE: outcome.cut.shortfall != 0,
        Status.UNBOUNDED: any_of(outcome.cycle) & residuals.feasible,
        Status.OPTIMAL: residuals.optimal & (spent | ~(findings.inflated | findings.trim)),
        Status.NOT_CONVERGED: spent,
    }
    status = first_status(rules, _RUNNING)
    stalled = (status == Status.NOT_CONVERGED) & (outcome.steps < max_steps)
    cause = jnp.where(stalled, Cause.STEPS_LEFT, Cause.NONE).astype(jnp.int32)
    return status, status == _RUNNING, cause


@stage(light=True)
def _pass_on(
    network: PaddedNetwork, problem: StandardForm, state: _State, left: Residuals, rounded: Any
) -> _State:
    change = pass_to_neighbours(network, left, rounded.leftover, rounded.excess, rounded.allowed)
    outcome = state.outcome._replace(flow=updated_flow(problem, state.outcome.flow, change))
    history = state.history._replace(passed_on=jnp.array(True))
    return _State(outcome, history, jnp.array(True), jnp.array(False), state.false_cycle)


@stage(static=("meets_cycles",), donate=("findings",), light=True)
def _restate(
    network: PaddedNetwork,
    problem: StandardForm,
    state: _State,
    findings: _Findings,
    max_steps: int,
    meets_cycles: bool,
) -> _Task:
    """The program for what is left, written over the residuals."""
    outcome, history, residuals = state.outcome, state.history, findings.residuals
    reduced = jnp.where(findings.inflated, value(problem.cost), residuals.reduced)
    # With a negative cycle in hand, all that is left to learn is whether any flow is feasible.
    history = history._replace(feasibility_only=history.feasibility_only | any_of(outcome.cycle))
    budget = jnp.where(state.running, jnp.int32(max_steps) - outcome.steps, 0)
    residuals = residuals._replace(reduced=reduced)
    program, scope = residual_program(
        problem, outcome.flow, residuals, history, findings.trim, budget
    )

    def raised() -> Float64[Array, " arcs"]:
        # Setting small reduced costs to zero may itself make a free cycle negative. With the true
        # ones, each raised by a rounding that the verifier forgives, no such cycle is.
        potential = jnp.where(findings.inflated, 0, outcome.potential)
        cost = reduced_costs(network, problem.cost, potential)
        cost += CYCLE_ROUNDING * jnp.abs(value(problem.cost))
        return jnp.where(program.down + program.up > 0, cost, 0)

    cost = lax.cond(history.hairline & ~scope.tie_breaking, raised, lambda: program.cost)
    program = program._replace(cost=cost, refines=history.passes > 0)
    if meets_cycles:
        # A radius below the box proves that there is an optimum, so only at the box can a cycle
        # be unbounded. There the simplex is shown which arcs have no limit.
        lifted = (scope.radius == scope.box) & ~scope.tie_breaking & ~state.false_cycle
        program = program._replace(unlimited=lifted & jnp.isinf(residuals.up) & (program.up > 0))
    return _Task(program, scope, history.passes == 0, findings.inflated)


@stage(light=True)
def _accept(
    network: PaddedNetwork,
    problem: StandardForm,
    state: _State,
    task: _Task,
    proposal: Proposal,
) -> _State:
    outcome, has_cut = state.outcome, any_of(proposal.cut)
    potential = jnp.where(task.inflated, 0, outcome.potential)
    moved = updated_potential(network, problem, potential, proposal)
    history = updated_history(
        network, problem, outcome.flow, state.history, task.program, task.scope, proposal, has_cut
    )
    # A method that stops at a cut may leave more real excess than it was given: drop that flow.
    astray = has_cut & ~task.first & ~problem.whole_amounts
    outcome = outcome._replace(
        flow=updated_flow(problem, outcome.flow, jnp.where(astray, 0, proposal.flow)),
        potential=jnp.where(task.scope.tie_breaking | has_cut, potential, moved),
        steps=outcome.steps + proposal.steps,
        cut=no_cut(proposal.cut),
    )
    met = jnp.array(False)
    if (cycle := proposal.cycle) is not None:
        met = any_of(cycle)
        checked = lax.cond(met, lambda: check_cycle(network, problem, cycle), lambda: outcome.cycle)
        outcome = outcome._replace(cycle=checked)
    return _State(outcome, history, jnp.array(True), has_cut, met & ~any_of(outcome.cycle))
