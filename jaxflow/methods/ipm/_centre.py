"""The point of the central path at a given barrier, which with a convex cost may be zero.

The iteration starts outside the feasible set. Once it is nearly within, it pauses to find the arcs
that are forced to a bound. If there are any, the path has no point, so they are pinned and it
begins again. It also pauses whenever it seems to have arrived, for the verifier to judge. With no
barrier the point is first polished, and if that fails the path is followed further.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, UInt32

from ...cholesky import AnyLayout, Factor
from ...exact import (
    Claim,
    ConvexProblem,
    Findings,
    StandardForm,
    Start,
    Wide,
    check_stationary,
    plus_real,
    throughput,
)
from ...network import PaddedNetwork
from ...runtime.arrays import take
from ...runtime.reductions import all_of, any_of, largest, least, only, together, total
from ...runtime.stages import either, repeat, stage
from ._curve import Curve
from ._forced import explained, pin
from ._mehrotra import Rules
from ._newton import NewtonStep, Point, Problem, Scale, inside, newton_step, scale_of
from ._passes import is_large
from ._path import follow_path
from ._polish import (
    first_active_set,
    is_decided,
    next_active_set,
    on_active_set,
    proximal_terms,
    still_held,
)
from ._start import (
    Parts,
    first_point,
    least_price,
    part_minima,
    scaled_problem,
    with_margin,
    with_unpaid,
)

_Arcs = Float64[Array, " arcs"]
_Scalar = Float64[Array, ""]
_Flag = Bool[Array, ""]
_Count = Int32[Array, ""]

# A start that has not led to the centre in about as many steps as a cold solve takes is dropped.
_PASS_STEPS, _WARM_STEPS, _WARM_CONVEX_STEPS = 300, 12, 30
# An excess that has not lost a tenth of itself in this many steps cannot be routed.
_PATIENCE = 20
# Forced arcs are sought at this share of the amounts, and again each time it has fallen as far.
_NEARLY_FEASIBLE, _NEARER = 1e-6, 1e-2
# A flow of this many times any natural amount is going round a cycle without end.
_ENDLESS = 1e14
# A point is judged at this accuracy. Each failure multiplies it by this, and at the last float64
# cannot tell.
_ACCURACY, _STRICTER, _STRICTEST = 1e-4, 1e-2, 1e-60
# Convergence is quadratic, so after a step of this relative size the next would be rounding error.
_CENTRAL = 1e-6
# A step's price is at most this many tolerances, or its proximal term would leave more than one.
_TOLERANCES = 1e6
# Polishing fails at the third step that does not bring the error to this share of its least yet.
_SETBACKS, _PROGRESS = 3, 0.5
# An excess of this share of the amounts may be the steps' own rounding.
_NOISE = 1e-14
# Clipping a large flow makes an excess of its size. That would swamp amounts this many times less.
_CLIPPED_RANGE = 1e7
# Outside `jit`, Python regains control after this many steps, or steps times arcs.
_LEAST_STRIDE, _STRIDE_ARCS = 4, 2**23


class Setting(NamedTuple):
    """What never changes."""

    cost: _Arcs
    """The caller's, of which the problem's may be cut."""
    margin: _Arcs
    """Of which the problem's may be cut too."""
    parts: Parts
    rounding: _Scalar
    """The relative excess that rounding explains."""
    first_search: _Scalar
    ceiling: _Scalar
    max_steps: _Count
    clips: _Flag


class State(NamedTuple):
    """When to pause, and when to give up."""

    steps: _Count
    limit: _Count
    deadline: _Count
    """The step by which the excess must have fallen again, unless it is gone."""
    search_at: _Scalar
    """The relative excess at which forced arcs are next sought; negative once they are known."""
    running: _Flag
    failed: _Flag
    warm: _Flag
    excess: _Scalar
    """The relative excess when it last fell, or was renewed."""
    accuracy: _Scalar
    polishing: _Count
    """How many more setbacks polishing may have; zero on the path."""
    error: _Scalar
    """The least that polishing has reached, in tolerances."""
    barrier: _Scalar
    restart: _Flag
    search: _Flag
    arrived: _Flag
    verified: _Flag


class Attempt(NamedTuple):
    """A point, and all that has been learnt on the way to it."""

    problem: Problem
    point: Point
    state: State
    on_path: Point
    """The last point before polishing."""
    cluster: Int32[Array, " nodes"]
    """The strong components that the last search found."""
    paid: _Arcs
    """The largest cost in each part that is known to be paid."""
    allowed: _Arcs
    """The tolerance of each marginal cost, as the verifier last found it; infinite before."""


def seek_centre(
    network: PaddedNetwork,
    layout: AnyLayout,
    form: StandardForm,
    part: UInt32[Array, " _"],
    barrier: _Scalar,
    curve: Curve | None,
    max_steps: int,
    start: Start | None,
) -> tuple[Setting, Attempt]:
    """Minimise the costs plus the barrier, and have the result verified."""
    setting, first = _prepare(network, form, part, barrier, curve, max_steps)
    arcs = network.num_arcs
    rules = Rules(arcs, np.float32 if is_large(layout, arcs) else np.float64, refinements=3)
    stride = max(_LEAST_STRIDE, _STRIDE_ARCS // arcs)

    def turn(at: Attempt) -> Attempt:
        at = either(at.state.restart, lambda: _begin(network, setting, at, start), lambda: at, True)
        fixed = network, setting, at.problem, at.allowed
        point, state = follow_path(_step, fixed, layout, rules, at.point, at.state, stride)
        at = at._replace(point=point, state=state)
        at = either(at.state.search, lambda: _search(network, form, setting, at), lambda: at, True)
        at = either(at.state.arrived, lambda: _judge(network, setting, at), lambda: at, True)
        state, paid = _next_turn(setting, at.problem, at.point.flow, at.state, at.paid)
        return at._replace(state=state, paid=paid)

    return setting, repeat(lambda at: at.state.running, turn, first)


@stage(light=True)
def _prepare(
    network: PaddedNetwork,
    form: StandardForm,
    part: UInt32[Array, " _"],
    barrier: _Scalar,
    curve: Curve | None,
    max_steps: int,
) -> tuple[Setting, Attempt]:
    problem, parts, uncut = scaled_problem(network, form, part, barrier, curve)
    (cost, supply, lower, upper), margin, no = problem[:4], problem.margin, jnp.array(False)
    flow, span = jnp.clip(0, lower + margin, upper - margin), upper - lower
    amount, widest, dearest, narrowest = together(
        largest(jnp.maximum(margin, jnp.abs(flow))),
        largest(span, jnp.isfinite(span)),
        largest(jnp.abs(cost)),
        least(span / take(parts.largest, network.tail), problem.live),
    )
    natural = jnp.maximum(jnp.maximum(amount, widest), jnp.where(dearest > 0, barrier / dearest, 0))
    # A convex cost may call for flows far above a supply that is next to nothing.
    natural = natural if curve is None else jnp.maximum(natural, 1)
    error = explained(form, throughput(network, supply, jnp.clip(0, lower, upper)))
    setting = Setting(
        cost,
        uncut,
        parts,
        _relative(parts, error) + _NOISE,
        jnp.minimum(_NEARLY_FEASIBLE, narrowest / 8),
        _ENDLESS * jnp.where(natural > 0, natural, 1),
        jnp.int32(max_steps),
        ~any_of(parts.largest > _CLIPPED_RANGE * parts.least),
    )
    blank = jax.eval_shape(lambda: first_point(network, problem, flow, None, no)[0])
    point = jax.tree.map(jnp.zeros_like, blank)._replace(flow=flow + 0j)
    state = _first_state(setting, jnp.int32(0), jnp.int32(0), no, no)
    state = state._replace(running=form.valid, restart=~no)
    cluster, paid = jnp.zeros(supply.size, jnp.int32), jnp.zeros_like(cost)
    return setting, Attempt(problem, point, state, point, cluster, paid, paid + jnp.inf)


def _relative(parts: Parts, excess: Float64[Array, " nodes"]) -> _Scalar:
    """Σ |excess| / the largest amount in the node's part."""
    return only(total(jnp.abs(excess) / parts.largest))


def _first_state(
    setting: Setting, steps: _Count, limit: _Count, warm: _Flag, failed: _Flag
) -> State:
    no, infinite = jnp.array(False), jnp.full((), jnp.inf, float)
    return State(
        steps,
        limit,
        deadline=limit,
        search_at=setting.first_search,
        running=~failed,
        failed=failed,
        warm=warm,
        excess=infinite,
        accuracy=jnp.full((), _ACCURACY, float),
        polishing=jnp.int32(0),
        error=infinite,
        barrier=jnp.zeros(()),
        restart=no,
        search=no,
        arrived=no,
        verified=no,
    )


@stage(donate=("at",), light=True)
def _begin(network: PaddedNetwork, setting: Setting, at: Attempt, start: Start | None) -> Attempt:
    problem, steps = at.problem._replace(cost=setting.cost), at.state.steps
    problem = with_margin(problem, jnp.where(_is_stuck(at.state), setting.margin, problem.margin))
    problem = with_unpaid(problem, at.paid)
    point, warm = first_point(network, problem, at.point.flow.real, start, steps == 0)
    scale = problem.least._replace(price=least_price(problem, point))
    problem = problem._replace(least=scale, circulating=jnp.zeros_like(problem.live))
    warm_steps = _WARM_STEPS if problem.curve is None else _WARM_CONVEX_STEPS
    limit = jnp.minimum(steps + jnp.where(warm, warm_steps, _PASS_STEPS), setting.max_steps)
    state = _first_state(setting, steps, limit, warm, (steps >= limit) | _is_faulty(point))
    return at._replace(problem=problem, point=point, state=state)


def _is_stuck(state: State) -> _Flag:
    return state.failed & ~state.warm & ~state.verified


def _is_faulty(point: Point) -> _Flag:
    model = point.model
    return jnp.array(False) if model is None else any_of(model.concave | jnp.isnan(model.slope))


def _step(
    fixed: tuple[PaddedNetwork, Setting, Problem, _Arcs],
    layout: AnyLayout,
    rules: Rules,
    old: Point,
    state: State,
    storage: Factor,
) -> tuple[Point, State, Factor]:
    network, setting, problem, allowed = fixed
    scale = scale_of(network, problem, old)
    finer = scale._replace(price=jnp.minimum(scale.price, _TOLERANCES * allowed))
    rules = rules._replace(clipped=jnp.where(setting.clips, rules.clipped, 0))
    step = newton_step(network, layout, rules, problem, old, finer, storage)
    point, steps, polishing = step.point, state.steps + 1, state.polishing > 0
    excess = _relative(setting.parts, point.excess)
    known, fell = state.search_at < 0, excess < 0.9 * state.excess
    deadline = jnp.where(known | fell, jnp.minimum(steps + _PATIENCE, state.limit), state.deadline)
    # A clipped step makes new excess, and the steps that route it are making progress too.
    renewed = (excess > state.excess) & (step.barrier < 0.9 * state.barrier)
    lost = any_of(~(jnp.abs(point.flow.real) < setting.ceiling)) | ~(step.length > 0)
    failed = (steps >= deadline) | lost & ~polishing | _is_faulty(point)
    arrived = polishing | _has_arrived(problem, old, step, scale, state.accuracy)
    # Once forced arcs are held, the steps settle with an excess that falls no further.
    search = ~known & (arrived | (excess <= jnp.maximum(state.search_at, 4 * setting.rounding)))
    state = state._replace(
        steps=steps,
        deadline=deadline,
        excess=jnp.where(fell | renewed, excess, state.excess),
        barrier=step.barrier,
        search=search,
        arrived=arrived,
        failed=failed,
        running=~(failed | search | arrived),
    )
    return point, state, step.factor


def _has_arrived(
    problem: Problem, old: Point, step: NewtonStep, scale: Scale, accuracy: _Scalar
) -> _Flag:
    """Under a barrier, a whole step has hardly changed any slack or dual."""
    share = jnp.maximum(accuracy, _CENTRAL)
    moved = jnp.zeros_like(old.held)
    for before, after in zip(*map(jax.tree.leaves, (old.bounds, step.point.bounds)), strict=True):
        moved |= jnp.abs(after - before) > share * before
    central = ~(moved & problem.live & ~old.held) & (step.length == 1)
    if old.model is None:
        return all_of(central)
    decided = is_decided(problem, step.point, scale, accuracy)
    return all_of(jnp.where(problem.barrier > 0, central, decided))


@stage(donate=("at",), light=True)
def _search(network: PaddedNetwork, form: StandardForm, setting: Setting, at: Attempt) -> Attempt:
    """Pin the forced arcs, if they can be told yet, and forgive what rounding leaves unbalanced."""
    problem, point, state = at[:3]
    found = pin(network, form, problem, point, setting.parts.label)
    pinned = found.proven & found.pinned
    forgiven, restart = jnp.where(found.proven, found.forgiven, problem.forgiven), any_of(pinned)
    return at._replace(
        problem=problem._replace(forgiven=forgiven, live=problem.live & ~pinned),
        point=point._replace(
            flow=jnp.where(pinned, found.flow, point.flow),
            excess=point.excess - (forgiven - problem.forgiven),
        ),
        state=state._replace(
            search_at=jnp.where(found.proven, -1, _NEARER * _relative(setting.parts, point.excess)),
            restart=restart,
            arrived=state.arrived & found.proven & ~restart,
        ),
        cluster=found.cluster,
    )


@stage(donate=("at",), light=True)
def _judge(network: PaddedNetwork, setting: Setting, at: Attempt) -> Attempt:
    """Have the point verified, and with no barrier go on to the next point of the polishing."""
    (problem, point, state), smooth = at[:3], at.problem.barrier > 0
    if problem.curve is None:
        holds = _check(network, setting, problem, point).holds
        return _tighten(network, at._replace(state=state._replace(verified=holds)), ~holds)

    def polished() -> Point:
        sides = lax.cond(begins, first_active_set, next_active_set, network, problem, point)
        return on_active_set(network, problem, point, *sides)

    begins, none = state.polishing == 0, jnp.zeros_like(problem.live)
    new = lax.cond(smooth, lambda: point, polished)
    # Arcs that have just been put on their bounds leave an excess, so a check would be wasted.
    unchecked = Findings(
        jnp.array(False), jnp.full((), jnp.inf, float), none, none, at.allowed, problem.least.price
    )
    found = lax.cond(
        begins & ~smooth, lambda: unchecked, lambda: _check(network, setting, problem, new)
    )
    held = jnp.where(smooth | begins, new.held, still_held(problem, point, found.violated))
    setback = ~(found.error < _PROGRESS * state.error)
    left, drains = (
        jnp.where(begins, _SETBACKS, state.polishing - setback),
        any_of(found.circulating),
    )
    goes_on = found.holds | ~smooth & (left > 0) & ~drains
    on_path = lax.cond(begins, lambda: point, lambda: at.on_path)
    proximal = proximal_terms(on_path, new.held | ~begins & (point.proximal == 0), found.allowed)
    # A steep function's slope at the first point may dwarf the optimum's.
    scale = problem.least._replace(
        price=jnp.minimum(problem.least.price, found.least_price / _ACCURACY)
    )
    at = at._replace(
        problem=problem._replace(least=scale, circulating=found.circulating),
        point=lax.cond(
            goes_on, lambda: new._replace(held=held, proximal=proximal), lambda: on_path
        ),
        state=state._replace(
            polishing=jnp.where(goes_on, left, 0),
            error=jnp.where(begins, jnp.inf, jnp.fmin(state.error, found.error)),
            verified=found.holds,
        ),
        on_path=on_path,
        allowed=found.allowed,
    )
    return _tighten(network, at, ~goes_on & ~drains)


def _check(network: PaddedNetwork, setting: Setting, problem: Problem, point: Point) -> Findings:
    cost, supply, lower, upper, barrier, curve, live, forgiven, *_ = problem
    derivatives = None if curve is None else lambda flow: curve(inside(problem, flow))[1:]
    parts = setting.parts.label, setting.parts.least
    stated = ConvexProblem(
        cost, supply - forgiven, lower, upper, live, barrier, derivatives, *parts
    )
    return check_stationary(network, stated, Claim(point.flow, point.potential))


def _tighten(network: PaddedNetwork, at: Attempt, rejected: _Flag) -> Attempt:
    """After a rejection, ask for more accuracy, and give the potentials more digits.

    A huge toll or penalty lifts them to its own size. So they are shifted until they are zero where
    the prices are least.
    """
    problem, point, state = at[:3]

    def shifted() -> Wide:
        cheapest = lax.argmin(jnp.where(problem.live, problem.least.price, jnp.inf), 0, jnp.int32)
        anchor = take(network.tail, cheapest)
        joined = network.component == take(network.component, anchor)
        shift = jnp.where(joined, -take(point.potential.real, anchor), 0)
        return plus_real(point.potential, shift)

    accuracy = state.accuracy * jnp.where(rejected, _STRICTER, 1)
    return at._replace(
        point=point._replace(potential=lax.cond(rejected, shifted, lambda: point.potential)),
        state=state._replace(accuracy=accuracy, failed=state.failed | (accuracy <= _STRICTEST)),
    )


@stage(donate=("paid",), light=True)
def _next_turn(
    setting: Setting, problem: Problem, flow: Wide, state: State, paid: _Arcs
) -> tuple[State, _Arcs]:
    """Whether the point is the answer, or the steps go on, or begin again; and the paid costs.

    An arc was wrongly presumed unpaid if the answer uses it, and may have been if there is none.
    Margins that were cut may likewise have been too narrow for the flow to pass.
    """
    used = (problem.barrier == 0) & (flow != 0)
    stuck = _is_stuck(state) & ~state.restart
    wrong = problem.live & problem.unpaid & jnp.where(state.verified, used, stuck)

    def raised() -> _Arcs:
        cheapest = part_minima(problem, jnp.abs(setting.cost), wrong)
        return jnp.where(jnp.isinf(cheapest), paid, cheapest)

    restored, no = any_of(wrong), jnp.array(False)
    restart = state.restart | restored | state.warm & state.failed & ~state.verified
    restart |= stuck & any_of(problem.margin < setting.margin)
    restart &= state.steps > 0
    running = jnp.where(restart, state.steps < setting.max_steps, ~state.failed & ~state.verified)
    verified = state.verified & ~restart
    state = state._replace(
        running=running, restart=restart, verified=verified, search=no, arrived=no
    )
    return state, lax.cond(restored, raised, lambda: paid)
