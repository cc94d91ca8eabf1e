"""A problem with a barrier or a convex cost, solved to a verified status."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32, UInt32

from ..._results import Cause, Status
from ...exact import (
    Outcome,
    Residuals,
    StandardForm,
    Start,
    Wide,
    negative_cycle,
    no_cut,
    plus_real,
    reduced_cost,
    slacks,
    value,
    verify,
    widen,
)
from ...network import PaddedNetwork
from ...runtime.arrays import scramble, take
from ...runtime.groups import group_maxima
from ...runtime.reductions import any_of, only, together, total
from ...runtime.stages import repeat, stage
from ...tree import Grounded, Layout
from ._centre import Attempt, Setting, seek_centre
from ._curve import Curve
from ._forced import centred, means, separated
from ._newton import inside

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Scalar = Float64[Array, ""]
_Flag = Bool[Array, ""]
_Marks = Bool[Array, " arcs"]

# A dual below this share of the costs around it may be rounding alone.
_FAINT = 1e-12
# A slope that has stopped growing between this flow and its square is taken to be at its limit.
_FAR = 1e30
# An arc is part of a runaway if it carries this share of the largest flow.
_RUNAWAY = 1e-6
# In the search for mixed arcs, each flow moves by 1 to 1024 times this share.
_SHAKE = 1e-4


class Centre(NamedTuple):
    """Where the iteration ended. An arc that is on a bound has a slack of zero."""

    flow: _Arcs
    down: _Arcs
    up: _Arcs
    potential: _Nodes
    reduced: _Arcs
    """Of the linear costs alone, with digits that the potentials may not hold."""
    cluster: Int32[Array, " nodes"]
    """Sets of nodes that no change of flow can cross. Potentials have zero mean on each."""
    faint: Bool[Array, " arcs"]
    """Arcs whose slack is too small to bear on any other flow."""


class _Diagnosis(NamedTuple):
    problem: StandardForm
    outcome: Outcome
    solves: Int32[Array, ""]
    free: _Flag
    """Any cycle that was found costs nothing."""
    wanted: _Flag


class _Fault(NamedTuple):
    """What is wrong with the convex function, if anything is, and on which arc."""

    cause: Int32[Array, ""]
    arc: Int32[Array, ""]


def find_centre(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    problem: StandardForm,
    part: UInt32[Array, " _"],
    barrier: _Scalar,
    curve: Curve | None,
    max_steps: int,
    find_exact: Callable[[StandardForm], Outcome],
    start: Start | None,
) -> tuple[Outcome, Centre]:
    """Iterate, and where that fails let the exact solver say why.

    `part` labels the connected components of the caller's graph, which has no hub.

    If the linear problem has an optimum, a second solve seeks a cycle among the tight arcs with no
    limit: it costs nothing, and the barrier rewards flow round it for ever. With a convex cost the
    exact solver only says whether any flow is feasible, and a cycle is sought where the flow ran.
    """
    problem, barrier = _checked(problem, barrier, curve)
    setting, last = seek_centre(network, layout, problem, part, barrier, curve, max_steps, start)
    centre = _read_out(network, setting, last, part.size < network.num_nodes)
    fault, doubts = _doubts(problem, last, centre)

    def diagnose(diagnosis: _Diagnosis) -> _Diagnosis:
        # Under `vmap` every instance may come here if one does. An invalid one leaves at once.
        outcome = find_exact(diagnosis.problem._replace(valid=diagnosis.wanted))
        if curve is None:
            return _free_cycles(network, diagnosis, outcome)
        return _runaway(network, last, diagnosis, outcome)

    diagnosis = repeat(lambda diagnosis: diagnosis.wanted, diagnose, doubts, likely=False)
    return _verdict(problem, last, centre, diagnosis, fault, max_steps), centre


@stage(light=True)
def _checked(
    problem: StandardForm, barrier: _Scalar, curve: Curve | None
) -> tuple[StandardForm, _Scalar]:
    valid = problem.valid & jnp.isfinite(barrier) & (barrier > 0 if curve is None else barrier >= 0)
    return problem._replace(valid=valid), barrier.astype(float)


@stage(static=("hub",), light=True)
def _read_out(network: PaddedNetwork, setting: Setting, last: Attempt, hub: bool) -> Centre:
    """With no barrier, the potentials must also account for the arcs that are forced."""
    solved, point, cluster, cost = last.problem, last.point, last.cluster, setting.cost
    flow, potential = value(point.flow), point.potential
    down, up = slacks(point.flow, solved.lower, solved.upper)
    if solved.curve is not None:
        sharp, slope = solved.barrier == 0, solved.curve(inside(solved, flow)).slope
        forced = sharp & last.state.verified & ~solved.live & (solved.upper > solved.lower)
        marginal = reduced_cost(network, cost, potential) + slope
        potential = plus_real(potential, separated(network, cluster, forced, up == 0, marginal))
        if hub:
            marginal = reduced_cost(network, cost, potential) + slope
            shift = _towards_hub(setting.parts.label, potential, marginal, down, up)
            potential = plus_real(potential, jnp.where(sharp, shift, 0))
        cluster = jnp.where(sharp, network.component.astype(jnp.int32), cluster)
    level = centred(cluster, potential.real) + centred(cluster, potential.imag)
    reduced = reduced_cost(network, cost, potential)
    return Centre(flow, down, up, level, reduced, cluster, point.held)


def _towards_hub(
    part: UInt32[Array, " nodes"], potential: Wide, marginal: _Arcs, down: _Arcs, up: _Arcs
) -> _Nodes:
    """The shift that brings each part's mean nearest the hub's potential, and keeps it optimal.

    A penalty that is not paid leaves the level open, and one of its own size would hide the drops.
    """
    marginal, down, up = (values[1 - part.size :] for values in (marginal, down, up))

    def room(marginal: _Arcs, slack: _Arcs) -> _Nodes:
        gain = group_maxima(
            part[:-1], jnp.where(slack > 0, -marginal, -jnp.inf), part.size, -jnp.inf
        )
        return jnp.maximum(-take(gain, part), 0)

    wanted = -means(part, value(potential - potential[-1]))
    return jnp.clip(wanted, -room(-marginal, down), room(marginal, up))


@stage(light=True)
def _doubts(problem: StandardForm, last: Attempt, centre: Centre) -> tuple[_Fault, _Diagnosis]:
    """Rounding can lend a cycle of no cost just enough of one to have a centre."""
    solved, fault = last.problem, _fault(last)
    doubtful = jnp.array(False)
    if solved.curve is None:
        cost, endless = solved.cost, jnp.isinf(centre.up) & (centre.down > 0)
        noise = _FAINT * (jnp.abs(cost) + jnp.abs(centre.potential).max())
        doubtful = any_of(endless & (solved.barrier / centre.down < noise))
        doubtful &= any_of(endless & (cost <= 0))
    else:
        # If any flow is feasible, one is that stays this near to zero.
        nearest = jnp.abs(jnp.clip(0, solved.lower, solved.upper))
        bound = only(total(jnp.abs(solved.supply))) + 4 * only(total(nearest))
        lower = jnp.where(jnp.isinf(solved.lower), widen(-jnp.ceil(bound)), problem.lower)
        problem = problem._replace(
            cost=jnp.zeros_like(problem.cost), lower=lower, whole_costs=jnp.array(True)
        )
    nothing = Outcome(
        status=jnp.int32(Status.OPTIMAL),
        flow=jnp.zeros_like(problem.cost),
        potential=jnp.zeros_like(problem.supply),
        steps=jnp.int32(0),
        cut=no_cut(jnp.zeros(problem.supply.size, bool)),
        cycle=jnp.zeros(solved.cost.size, bool),
        cause=jnp.int32(Cause.NONE),
    )
    wanted = problem.valid & (~last.state.verified | doubtful) & (fault.cause == Cause.NONE)
    return fault, _Diagnosis(problem, nothing, jnp.int32(0), jnp.array(False), wanted)


def _fault(last: Attempt) -> _Fault:
    """A NaN that the steps could go round on their way to the optimum is no fault."""
    solved, model = last.problem, last.point.model
    fault = _Fault(jnp.int32(Cause.NONE), jnp.int32(0))
    if solved.curve is None or model is None:
        return fault
    # At the flow itself a symmetry could hide the mixing.
    flow = last.point.flow.real
    shaken = flow + _SHAKE * (jnp.abs(flow) + solved.least.amount) * scramble(flow.size, 1)
    forced = last.state.verified & ~solved.live
    found = {
        Cause.INFINITE: forced & (solved.curve(flow).value == jnp.inf),
        Cause.CONCAVE: model.concave,
        Cause.UNDEFINED: model.undefined & ~last.state.verified,
        Cause.MIXES: solved.live & solved.curve.mixes(inside(solved, shaken)),
    }
    for cause, arcs in found.items():
        own = _Fault(jnp.int32(cause), jnp.argmax(arcs).astype(jnp.int32))
        fault = _Fault._make(jnp.where(arcs[own.arc], *x) for x in zip(own, fault, strict=True))
    return fault


@stage(light=True)
def _free_cycles(network: PaddedNetwork, before: _Diagnosis, outcome: Outcome) -> _Diagnosis:
    """The problem that is unbounded if the tight arcs with no limit hold a cycle."""
    problem = before.problem
    residuals = verify(network, problem, outcome.flow, outcome.potential)
    tight = jnp.isinf(residuals.up) & (residuals.reduced == 0)
    cycles = problem._replace(
        cost=widen(jnp.where(tight, -1.0, 0)),
        supply=jnp.zeros_like(problem.supply),
        lower=jnp.zeros_like(problem.lower),
        upper=jnp.where(tight, problem.upper, 0),
        whole_costs=jnp.array(True),
        whole_amounts=jnp.array(True),
        slack=jnp.zeros(()),
    )
    again = (before.solves == 0) & (outcome.status == Status.OPTIMAL) & any_of(tight)
    outcome = outcome._replace(steps=before.outcome.steps + outcome.steps)
    return _Diagnosis(cycles, outcome, before.solves + 1, before.solves > 0, again)


@stage(light=True)
def _runaway(
    network: PaddedNetwork, last: Attempt, before: _Diagnosis, outcome: Outcome
) -> _Diagnosis:
    """Seek a cycle along the largest flows whose cost still falls however much goes round it."""
    solved, flow = last.problem, last.point.flow.real
    assert solved.curve is not None
    back, size = flow < 0, jnp.abs(flow)
    sign = jnp.where(back, -1.0, 1.0)
    slope, further = (sign * solved.curve(sign * x).slope for x in (_FAR, _FAR**2))
    levelled = further <= jnp.maximum(slope * (1 + _FAINT), 0)
    far = jnp.where(levelled, sign * solved.cost + slope, jnp.inf)
    ahead = jnp.where(back, solved.lower, solved.upper)
    usable = solved.live & jnp.isinf(ahead) & jnp.isfinite(far) & (size >= _RUNAWAY * size.max())
    far = jnp.where(usable, far, 0)
    # A barrier rewards moving away from a bound, which tips a cycle of no cost.
    repelled = (solved.barrier > 0) & jnp.isfinite(jnp.where(back, solved.upper, solved.lower))
    tipped = far - jnp.where(repelled, _FAINT * (jnp.abs(far) + solved.least.price), 0)
    turned = network._replace(
        tail=jnp.where(back, network.head, network.tail),
        head=jnp.where(back, network.tail, network.head),
    )
    room, no = jnp.where(usable, jnp.inf, 0), jnp.array(False)
    problem = before.problem._replace(cost=widen(tipped), upper=widen(room), whole_costs=no)
    residuals = Residuals(solved.supply, -jnp.ones_like(far), size, room, no, no)
    cycle: _Marks = negative_cycle(turned, problem, residuals)
    cost, gross = together(*(total(jnp.where(cycle, x, 0)) for x in (far, jnp.abs(far))))
    unbounded = (outcome.status == Status.OPTIMAL) & any_of(cycle)
    status = jnp.where(unbounded, jnp.int32(Status.UNBOUNDED), outcome.status)
    outcome = outcome._replace(status=status, cycle=cycle)
    free = (solved.barrier > 0) & (cost >= -_FAINT * gross)
    return before._replace(outcome=outcome, free=free, wanted=no)


@stage(light=True)
def _verdict(
    problem: StandardForm,
    last: Attempt,
    centre: Centre,
    diagnosis: _Diagnosis,
    fault: _Fault,
    max_steps: int,
) -> Outcome:
    reason = diagnosis.outcome
    status = jnp.where(last.state.verified, Status.OPTIMAL, Status.NOT_CONVERGED)
    status = jnp.where(reason.status != Status.OPTIMAL, reason.status, status)
    cause = jnp.where(diagnosis.free & (status == Status.UNBOUNDED), Cause.BARRIER, fault.cause)
    cause = jnp.where(problem.valid, cause, Cause.NONE)
    status = jnp.where(problem.valid & (fault.cause == Cause.NONE), status, Status.INVALID_INPUT)
    stalled = (status == Status.NOT_CONVERGED) & (last.state.steps < max_steps)
    stall = Cause.STEPS_LEFT if last.problem.curve is None else Cause.ROUGH
    cut = reason.cut
    return reason._replace(
        status=status.astype(jnp.int32),
        flow=widen(centre.flow),
        potential=widen(centre.potential),
        steps=last.state.steps + reason.steps,
        cut=cut._replace(
            nodes=cut.nodes & (status == Status.INFEASIBLE),
            crossing=jnp.where(status == Status.INFEASIBLE, cut.crossing, fault.arc),
        ),
        cause=jnp.where(stalled, stall, cause).astype(jnp.int32),
    )
