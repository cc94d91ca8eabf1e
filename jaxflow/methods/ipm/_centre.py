"""The point of the central path at a given barrier, which with a convex cost may be zero.

The iteration starts outside the feasible set. Once it is nearly within, it pauses to find the arcs
that are forced to a bound. If there are any, the path has no point, so they are pinned and it
begins again. It also pauses whenever it seems to have arrived, for the verifier to judge. With no
barrier the point is first polished, and if that fails the path is followed further.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, UInt32

from ...cholesky import Factor
from ...exact import (
    Claim,
    ConvexProblem,
    Findings,
    StandardForm,
    Start,
    check_stationary,
    plus_real,
    throughput,
)
from ...network import PaddedNetwork
from ...runtime.arrays import take
from ...runtime.loops import while_loop
from ...runtime.progress import is_watched, report
from ...runtime.reductions import all_of, any_of, largest, least, only, together, total
from ...runtime.stages import either, repeat, stage, tracing
from ...tree import Grounded, Layout
from ._beginning import first_point
from ._curve import Curve
from ._forced import explained, pin
from ._newton import Point, Progress, Scale, Target, empty_storage, inside, newton_step, scale_of
from ._polish import (
    first_active_set,
    is_decided,
    next_active_set,
    on_active_set,
    stiffness,
    still_held,
)
from ._scales import Parts, capped, least_price, part_minima, scaled_target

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
# Convergence is quadratic, so after a step this short the next would be rounding error.
_CENTRAL = 1e-6
# A point is polished once every arc is decided to this share. Each failure multiplies it by this,
# and at the last float64 cannot tell.
_DECIDED, _STRICTER, _STRICTEST = 1e-4, 1e-2, 1e-60
# A step's price is at most this many tolerances, or its damping would leave more than they allow.
_TOLERANCES = 1e6
# Polishing fails at the third step that does not bring the error to this share of its least yet.
_SETBACKS, _PROGRESS = 3, 0.5
# An excess of this share of the amounts may be the steps' own rounding.
_NOISE = 1e-14
# Outside `jit`, Python regains control after this many steps times arcs, or this many steps.
_STRIDE_ARCS, _LEAST_STRIDE = 2**23, 4


class Setting(NamedTuple):
    """What never changes."""

    cost: _Arcs
    """The caller's, of which the target's may be cut."""
    margin: _Arcs
    parts: Parts
    rounding: _Scalar
    """The total excess that rounding explains, each node's as a share of its part's flows."""
    first_search: _Scalar
    ceiling: _Scalar
    max_steps: _Count


class Walk(NamedTuple):
    """The state of the iteration."""

    target: Target
    point: Point
    on_path: Point
    """The last one before polishing."""
    cluster: Int32[Array, " nodes"]
    """The strong components that the last search found."""
    paid: _Arcs
    """The largest cost in each part that is known to be paid."""
    allowed: _Arcs
    """The tolerance of each marginal cost, as the verifier last found it; infinite before."""
    steps: _Count
    last: _Count
    """The step at which it gives up, unless the excess falls or is gone."""
    limit: _Count
    """The same, whatever happens."""
    excess: _Scalar
    """The total when it last fell."""
    search_at: _Scalar
    """The total excess at which forced arcs are next sought; negative once they are known."""
    decided_at: _Scalar
    polishing: _Count
    """How many more setbacks it may have; zero on the path."""
    error: _Scalar
    """The least that it has reached."""
    barrier: _Scalar
    warm: _Flag
    fresh: _Flag
    """The point is yet to be made."""
    search: _Flag
    arrived: _Flag
    verified: _Flag
    running: _Flag


def walk_to_centre(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    problem: StandardForm,
    part: UInt32[Array, " _"],
    barrier: _Scalar,
    curve: Curve | None,
    max_steps: int,
    start: Start | None,
) -> tuple[Setting, Walk]:
    """Minimise the costs plus the barrier, and have the result verified."""
    setting, first = _prepare(network, problem, part, barrier, curve, max_steps)
    stride = 1 if is_watched() else max(_LEAST_STRIDE, _STRIDE_ARCS // network.num_arcs)

    def turn(old: Walk) -> Walk:
        begun = either(
            old.fresh, lambda: _begin(network, setting, old, start), lambda: old, likely=True
        )
        walk = _advance(network, layout, setting, begun, _PASS_STEPS if tracing() else stride)
        report(walk.steps, walk.barrier)
        found = either(
            walk.search, lambda: _search(network, problem, setting, walk), lambda: walk, True
        )
        judged = either(found.arrived, lambda: _judge(network, setting, found), lambda: found, True)
        paid, verified, running, fresh = _next_turn(setting, judged)
        return judged._replace(paid=paid, verified=verified, running=running, fresh=fresh)

    return setting, repeat(lambda walk: walk.running, turn, first)


@stage(light=True)
def _prepare(
    network: PaddedNetwork,
    problem: StandardForm,
    part: UInt32[Array, " _"],
    barrier: _Scalar,
    curve: Curve | None,
    max_steps: int,
) -> tuple[Setting, Walk]:
    target, parts, margin = scaled_target(network, problem, part, barrier, curve)
    (cost, supply, _, lower, upper, live), zero, no = target[:6], jnp.zeros(()), jnp.array(False)
    flow, span = jnp.clip(0, lower + margin, upper - margin), upper - lower
    amount, widest, dearest, narrowest = together(
        largest(jnp.maximum(margin, jnp.abs(flow))),
        largest(span, jnp.isfinite(span)),
        largest(jnp.abs(cost)),
        least(span / take(parts.largest, network.tail), live),
    )
    natural = jnp.maximum(jnp.maximum(amount, widest), jnp.where(dearest > 0, barrier / dearest, 0))
    # A convex cost may call for flows far above a supply that is next to nothing.
    natural = natural if curve is None else jnp.maximum(natural, 1)
    error = explained(problem, throughput(network, supply, jnp.clip(0, lower, upper)))
    setting = Setting(
        cost,
        margin,
        parts,
        only(total(error / parts.largest)) + _NOISE,
        jnp.minimum(_NEARLY_FEASIBLE, narrowest / 8),
        _ENDLESS * jnp.where(natural > 0, natural, 1),
        jnp.int32(max_steps),
    )
    blank = jax.eval_shape(lambda: first_point(network, target, margin, flow, None, no)[0])
    point, steps = jax.tree.map(jnp.zeros_like, blank)._replace(flow=flow + 0j), jnp.int32(0)
    return setting, Walk(
        target,
        point,
        on_path=point,
        cluster=jnp.zeros(supply.size, jnp.int32),
        paid=jnp.zeros_like(cost),
        allowed=jnp.full_like(cost, jnp.inf),
        steps=steps,
        last=steps,
        limit=steps,
        excess=zero,
        search_at=zero,
        decided_at=zero,
        polishing=steps,
        error=zero,
        barrier=zero,
        warm=no,
        fresh=~no,
        search=no,
        arrived=no,
        verified=no,
        running=problem.valid,
    )


@stage(light=True)
def _begin(network: PaddedNetwork, setting: Setting, walk: Walk, start: Start | None) -> Walk:
    target, margin = walk.target, setting.margin
    target = capped(target, setting.cost, margin, walk.paid)
    point, warm = first_point(network, target, margin, walk.point.flow.real, start, walk.steps == 0)
    price = least_price(target, point, margin)
    warm_steps = _WARM_STEPS if target.curve is None else _WARM_CONVEX_STEPS
    limit = jnp.minimum(walk.steps + jnp.where(warm, warm_steps, _PASS_STEPS), setting.max_steps)
    return walk._replace(
        target=target._replace(
            least=target.least._replace(price=price), drained=jnp.zeros_like(target.live)
        ),
        point=point,
        last=limit,
        limit=limit,
        excess=jnp.full((), jnp.inf, float),
        search_at=setting.first_search,
        decided_at=jnp.full((), _DECIDED, float),
        polishing=jnp.int32(0),
        warm=warm,
        fresh=jnp.array(False),
        running=(walk.steps < limit) & ~_is_faulty(point),
    )


def _is_faulty(point: Point) -> _Flag:
    model = point.model
    return jnp.array(False) if model is None else any_of(model.concave | jnp.isnan(model.slope))


@stage()
def _advance(
    network: PaddedNetwork, layout: Layout | Grounded, setting: Setting, walk: Walk, steps: int
) -> Walk:
    """Take steps until the next pause."""
    pause, target, no = walk.steps + steps, walk.target, jnp.array(False)
    polishing = walk.polishing > 0

    def going(state: tuple[Walk, Scale, Factor]) -> _Flag:
        walk = state[0]
        return walk.running & ~walk.search & ~walk.arrived & (walk.steps < pause)

    def step(state: tuple[Walk, Scale, Factor]) -> tuple[Walk, Scale, Factor]:
        walk, scale, storage = state
        finer = scale._replace(price=jnp.minimum(scale.price, _TOLERANCES * walk.allowed))
        point, progress, storage = newton_step(network, layout, target, walk.point, finer, storage)
        excess, steps = only(total(jnp.abs(point.excess) / setting.parts.largest)), walk.steps + 1
        known, fell = walk.search_at < 0, excess < 0.9 * walk.excess
        last = jnp.where(known | fell, jnp.minimum(steps + _PATIENCE, walk.limit), walk.last)
        lost = any_of(~(jnp.abs(point.flow.real) < setting.ceiling)) | ~progress.finite
        scale = scale_of(network, target, point)
        walk = walk._replace(
            point=point,
            steps=steps,
            last=last,
            excess=jnp.where(fell, excess, walk.excess),
            barrier=progress.barrier,
            search=~known & (excess <= jnp.maximum(walk.search_at, 4 * setting.rounding)),
            arrived=polishing | _has_arrived(target, point, progress, scale, walk.decided_at),
            running=(steps < last) & (polishing | ~lost) & ~_is_faulty(point),
        )
        return walk, scale, storage

    start = walk._replace(search=no, arrived=no), scale_of(network, target, walk.point)
    walk = while_loop(going, step, (*start, empty_storage(network, layout)))[0]
    return walk._replace(arrived=walk.arrived & (walk.search | (walk.search_at < 0)))


def _has_arrived(
    target: Target, point: Point, progress: Progress, scale: Scale, share: _Scalar
) -> _Flag:
    central = progress.whole & (progress.distance < _CENTRAL)
    if point.model is None:
        return central
    return jnp.where(target.barrier > 0, central, all_of(is_decided(target, point, scale, share)))


@stage(light=True)
def _search(network: PaddedNetwork, problem: StandardForm, setting: Setting, walk: Walk) -> Walk:
    """Pin the forced arcs, if they can be told yet, and forgive what rounding leaves unbalanced."""
    target, point = walk.target, walk.point
    found = pin(network, problem, target, point, setting.parts.label)
    pinned, forgiven = found.proven & found.pinned, found.forgiven
    forgiven, fresh = jnp.where(found.proven, forgiven, target.forgiven), any_of(pinned)
    excess = only(total(jnp.abs(point.excess) / setting.parts.largest))
    return walk._replace(
        target=target._replace(forgiven=forgiven, live=target.live & ~pinned),
        point=point._replace(
            flow=jnp.where(pinned, found.flow, point.flow),
            excess=point.excess - (forgiven - target.forgiven),
        ),
        cluster=found.cluster,
        search_at=jnp.where(found.proven, -1, _NEARER * excess),
        fresh=fresh,
        arrived=walk.arrived & found.proven & ~fresh,
    )


@stage(light=True)
def _judge(network: PaddedNetwork, setting: Setting, walk: Walk) -> Walk:
    """Have the point verified, and with no barrier go on to the next point of the polishing."""
    target, point, smooth = walk.target, walk.point, walk.target.barrier > 0
    if target.curve is None:
        holds = _check(network, setting, target, point).holds
        return _onwards(network, walk._replace(verified=holds), holds)

    def polished() -> Point:
        sides = lax.cond(begins, first_active_set, next_active_set, network, target, point)
        return on_active_set(network, target, point, *sides)

    begins, none = walk.polishing == 0, jnp.zeros_like(target.live)
    new = lax.cond(smooth, lambda: point, polished)
    found = lax.cond(
        begins & ~smooth,
        lambda: Findings(
            jnp.array(False),
            jnp.full((), jnp.inf, float),
            none,
            none,
            walk.allowed,
            target.least.price,
        ),
        lambda: _check(network, setting, target, new),
    )
    held = jnp.where(smooth | begins, new.held, still_held(target, point, found.violated))
    setback = ~(found.error < _PROGRESS * walk.error)
    left, drains = jnp.where(begins, _SETBACKS, walk.polishing - setback), any_of(found.circulating)
    goes_on = found.holds | ~smooth & (left > 0) & ~drains
    on_path = lax.cond(begins, lambda: point, lambda: walk.on_path)
    firm = stiffness(on_path, new.held | ~begins & (point.stiffness == 0), found.allowed)
    # A steep function's slope at the first point may dwarf the optimum's.
    price = jnp.minimum(target.least.price, found.least_price / _DECIDED)
    target = target._replace(least=target.least._replace(price=price), drained=found.circulating)
    walk = walk._replace(
        target=target,
        point=lax.cond(goes_on, lambda: new._replace(held=held, stiffness=firm), lambda: on_path),
        on_path=on_path,
        allowed=found.allowed,
        polishing=jnp.where(goes_on, left, 0),
        error=jnp.where(begins, jnp.inf, jnp.fmin(walk.error, found.error)),
        verified=found.holds,
    )
    return _onwards(network, walk, goes_on | drains)


def _check(network: PaddedNetwork, setting: Setting, target: Target, point: Point) -> Findings:
    cost, supply, forgiven, lower, upper, live, barrier, curve, *_ = target
    derivatives = None if curve is None else lambda flow: curve(inside(target, flow))[1:]
    parts = setting.parts.label, setting.parts.least
    problem = ConvexProblem(
        cost, supply - forgiven, lower, upper, live, barrier, derivatives, *parts
    )
    return check_stationary(network, problem, Claim(point.flow, point.potential))


def _onwards(network: PaddedNetwork, walk: Walk, sound: _Flag) -> Walk:
    """After a failure, ask for more before the next try, and give the potentials more digits.

    Under a barrier an unpaid penalty lifts them to its own size. So they are moved until they are
    zero where the prices are least.
    """
    target, potential = walk.target, walk.point.potential
    anchor = take(network.tail, jnp.argmin(jnp.where(target.live, target.least.price, jnp.inf)))
    moved = ~sound & (network.component == take(network.component, anchor))
    potential = plus_real(potential, jnp.where(moved, -take(potential.real, anchor), 0))
    decided_at = walk.decided_at * jnp.where(sound, 1, _STRICTER)
    return walk._replace(
        point=walk.point._replace(potential=potential),
        decided_at=decided_at,
        running=walk.running & (decided_at > _STRICTEST),
    )


@stage(light=True)
def _next_turn(setting: Setting, walk: Walk) -> tuple[_Arcs, _Flag, _Flag, _Flag]:
    """The costs known to be paid; whether the point is the answer; whether to go on, and afresh.

    A cost that was cut is restored if its arc is used, or if the walk has failed.
    """
    target, verified = walk.target, walk.verified
    cut, used = target.live & target.dear, (target.barrier == 0) & (walk.point.flow != 0)
    cut &= jnp.where(verified, used, ~walk.running & ~walk.warm & ~walk.fresh)
    restored = any_of(cut)

    def paid() -> _Arcs:
        cheapest = part_minima(target, jnp.abs(setting.cost), cut)
        return jnp.where(jnp.isinf(cheapest), walk.paid, cheapest)

    fresh = (walk.fresh | restored | walk.warm & ~walk.running & ~verified) & (walk.steps > 0)
    running = jnp.where(fresh, walk.steps < setting.max_steps, walk.running & ~verified)
    return lax.cond(restored, paid, lambda: walk.paid), verified & ~fresh, running, fresh
