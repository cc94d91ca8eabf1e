"""The float64 step, for a barrier that stays, a convex cost, or both.

A convex cost adds its slope to the reduced cost and its curvature to `1/W`. Where the slope then
changes by more than the curvature foretold, the step is shortened and the arc takes a secant.

Flows and potentials have two limbs, and the residuals are derived from them with no cancellation.
So once the large values are right their residuals vanish, and the steps go on to refine the small.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, UInt32

from ...cholesky import Factor, empty_factor
from ...exact import Wide, exact_excess, plus_real, reduced_cost, slacks, throughput, value
from ...network import PaddedNetwork, drop
from ...runtime.arrays import take
from ...runtime.loops import while_loop
from ...runtime.reductions import any_of, count, least, only, together, total
from ...tree import Grounded, Layout
from ._curve import Curve, Terms
from ._mehrotra import mean_product, mehrotra_step
from ._passes import BLOCK, is_large
from ._system import Bound, Given, Rules, Shard, System, products_of

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Scalar = Float64[Array, ""]
_Marks = Bool[Array, " arcs"]
_Arrays = TypeVar("_Arrays")

_RULES = Rules(to_boundary=0.995, refinements=3)
# An arc that nears its bound with a product below this share of the target would block every step.
_LEAST_PRODUCT = 0.1
# A slope may be wrong by this share of `abs(slope) + abs(flow) · curvature` through rounding.
_ROUNDING = 1e-14
# In units of the price over the amount: a little curvature, for an arc with no bound near, and
# the most that rounding is taken to have made negative.
_PROXIMAL, _CONCAVE = 1e-11, 1e-7
# An amount counts there as this share of itself, or as the least, for a far greater weight would
# turn the rounding of the potentials into flow.
_FINEST = 1e-3
# The share of a linear cost that counts as its arc's price. All flow may be paying the rest.
COST_SHARE = 1e-3
# Armijo's rule: a step is halved until it gains this share of what its model foretold.
_ARMIJO, _HALVINGS = 0.1, 60
# At a cusp, as of a power under 2 at zero, a shorter step is foretold no better. One below this
# share may therefore lose as much as that share would gain.
_CUSP = 2.0**-20
# A flow that moves by less than this share of the least amount is within the tolerance, and must
# not hold the others back by crossing a cusp to and fro.
_JITTER = 1e-10
# An arc takes a secant once its slope has overshot by this share of the change foretold.
_OVERSHOOT, _BISECTIONS = 0.25, 12
# μ keeps above this share of the missed work, or arcs would jam at bounds that they must leave.
_CAUTION = 1e-2
# A circulation that costs nothing loses this share of itself in a step.
_DRAIN = 0.9
# An arc is dear if its dual is this many times its slope and the least price.
_DEAR = 10
# A solve is refined to a share of the least amount, or of up to this many times more or less.
_LOOSE = 1e4
# A step that is cut short raises Marquardt's parameter to at least this, and a whole one divides it
# by this. A flow below this share of its arc's amount counts as that much.
_MARQUARDT, _RELAXED, _NEAR_ZERO = 1e-2, 4, 1e-12


class Scale(NamedTuple):
    """A flow and a marginal cost of the size that matters on each arc."""

    amount: _Arcs
    price: _Arcs


class Target(NamedTuple):
    """The problem to be solved. Arcs that are not live keep their flow."""

    cost: _Arcs
    supply: _Nodes
    forgiven: _Nodes
    """The part of the supply that is put down to rounding, and not routed."""
    lower: _Arcs
    upper: _Arcs
    live: _Marks
    barrier: _Scalar
    curve: Curve | None
    part: UInt32[Array, " arcs"]
    """The arc's connected component, without the hub."""
    least: Scale
    """The scale of an idle arc: the least in its part."""
    damping: _Arcs
    """Times μ, a cost that keeps the barrier from pushing flow round a free cycle without end."""
    negligible: _Arcs
    """A slack that is within the rounding of the flows in the arc's part."""
    drained: _Marks
    """Arcs on which such a flow has grown too large all the same."""
    dear: _Marks
    """Arcs whose cost is out of scale, and is taken not to be paid."""


class Model(NamedTuple):
    """The parabola that stands for the convex cost on each arc."""

    slope: _Arcs
    curvature: _Arcs
    value: _Arcs
    origin: _Arcs
    """The slope at the flow nearest zero."""
    marquardt: _Scalar
    """The curvature is taken as at least this times `slope / flow`. At 1 the parabola lies above
    a cost that flattens out, as Huber's does, and at 0 the step is Newton's."""
    missed: _Scalar
    """The work by which the last step's model was wrong."""
    concave: _Marks
    undefined: _Marks
    """Where some step has met NaN."""


class Point(NamedTuple):
    """An iterate. A bound that is absent or ignored has an infinite slack and a dual of zero."""

    flow: Wide
    bounds: tuple[Bound, Bound]
    potential: Wide
    marginal: _Arcs
    """`cost + slope - B potential`"""
    excess: _Nodes
    model: Model | None
    held: _Marks
    """Live arcs that the step leaves out, since they are on a bound or all but on it."""
    stiffness: _Arcs
    """The least curvature, which keeps a step that ignores the bounds from passing them."""


class Progress(NamedTuple):
    """What a step found."""

    whole: Bool[Array, ""]
    """The flow took its whole step."""
    distance: _Scalar
    """The largest relative change of a slack or a dual that the centre called for."""
    barrier: _Scalar
    finite: Bool[Array, ""]


def scale_of(network: PaddedNetwork, target: Target, point: Point) -> Scale:
    """An arc's amount is what passes through the smaller of its ends."""
    flow, model = point.flow.real, point.model
    through = throughput(network, target.supply, flow) / 2
    amount = jnp.minimum(take(through, network.tail), take(through, network.head))
    amount = jnp.minimum(jnp.maximum(amount, target.least.amount), target.upper - target.lower)
    price = target.least.price + COST_SHARE * jnp.abs(target.cost)
    price += 0 if model is None else jnp.abs(model.slope)
    return Scale(jnp.where(target.live, amount, 1), price)


def inside(target: Target, flow: _Arcs) -> _Arcs:
    """A flow that rounding has put on a bound, moved to the next number within."""
    lower, upper = (
        jnp.where(jnp.isinf(bound), bound, bound + side * (2.0**-52 * jnp.abs(bound) + 1e-100))
        for bound, side in ((target.lower, 1), (target.upper, -1))
    )
    return jnp.clip(flow, lower, upper)


def is_concave(terms: Terms, scale: Scale) -> _Marks:
    return terms.curvature * scale.amount < -_CONCAVE * (jnp.abs(terms.slope) + scale.price)


def marginal_of(network: PaddedNetwork, target: Target, point: Point) -> _Arcs:
    slope = 0 if point.model is None else point.model.slope
    return reduced_cost(network, target.cost, point.potential) + slope


def excess_of(network: PaddedNetwork, target: Target, flow: Wide) -> _Nodes:
    return exact_excess(network, target.supply, flow) - target.forgiven


def with_residuals(network: PaddedNetwork, target: Target, point: Point) -> Point:
    excess = excess_of(network, target, point.flow)
    return point._replace(marginal=marginal_of(network, target, point), excess=excess)


def empty_storage(network: PaddedNetwork, layout: Layout | Grounded) -> Factor:
    """Room for the factor of `newton_step`."""
    return empty_factor(layout, jnp.float32 if is_large(layout, network.num_arcs) else jnp.float64)


def newton_step(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    target: Target,
    point: Point,
    scale: Scale,
    storage: Factor,
) -> tuple[Point, Progress, Factor]:
    live, model, arcs = target.live & ~point.held, point.model, network.num_arcs
    large = is_large(layout, arcs)
    floored, capped = (live & jnp.isfinite(side.slack) for side in point.bounds)
    given = Given(network.tail, network.head, point.marginal, live, capped, floored=floored)
    bounds = jnp.maximum(sum(together(count(floored), count(capped))), 1)
    barrier = mean_product([products_of(given, point.bounds)], bounds)
    system = _system(target, point, scale, barrier, bounds)
    given = given._replace(parabola=_regularised(target, point, scale, barrier))
    given, sides = _blocked((given, point.bounds), large)
    shard, rules = Shard.of(*sides, network.num_nodes), _RULES._replace(rounded=large)
    step = mehrotra_step([given], [shard], arcs, layout, system, rules, storage)
    (shard,), course = step.shards, step.course
    moved, weights, change = jax.tree.map(jnp.ravel, (shard.bounds, shard.weights, shard.change))
    change = jnp.where(course.finite, course.primal_length * change, 0)
    rise = jnp.where(course.finite, course.dual_length * course.potential, 0)
    share, curve, duals = jnp.ones(()), target.curve, [side.dual for side in moved]
    if model is not None and curve is not None:
        expected = point.marginal - drop(network, rise) + model.curvature * change
        if curve.is_parabola:
            model = model._replace(slope=model.curvature * (value(point.flow) + change))
        else:
            foretold = only(total(jnp.where(live, change**2 / weights, 0))) + barrier * bounds
            share, model = _safeguard(target, point, change, foretold, scale)
            change, rise = share * change, share * rise
            duals = [
                _between(*x, share) for x in zip((b.dual for b in point.bounds), duals, strict=True)
            ]
            expected = _between(point.marginal, expected, share)
    flow = plus_real(point.flow, change)

    def bound(old: Bound, slack: _Arcs, dual: _Arcs) -> Bound:
        slack = jnp.where(live & jnp.isfinite(old.slack), slack, old.slack)
        return Bound(slack, jnp.maximum(dual, _LEAST_PRODUCT * target.barrier / slack))

    low, high = map(bound, point.bounds, slacks(flow, target.lower, target.upper), duals)
    potential = plus_real(point.potential, rise)
    new = point._replace(flow=flow, bounds=(low, high), potential=potential, model=model)
    marginal = marginal_of(network, target, new)
    if model is not None:
        # Newton's method would chase the rounding of a large slope, and stir the small arcs.
        noise = jnp.abs(marginal - expected) <= _rounding(flow.real, *model[:2])
        marginal = jnp.where(noise, expected, marginal)
    new = new._replace(marginal=marginal)
    near = jnp.minimum(low.slack, high.slack) <= target.negligible
    new = lax.cond(
        any_of(target.live & near),
        lambda: _hold_negligible(target, new, course.barrier),
        lambda: new,
    )
    new = new._replace(excess=excess_of(network, target, new.flow))
    whole = share * course.primal_length == 1
    return new, Progress(whole, course.distance, barrier, course.finite & (share > 0)), step.factor


def _hold_negligible(target: Target, point: Point, barrier: _Scalar) -> Point:
    """Take out of the system the dear arcs whose slack is within the rounding of the flows.

    Where such arcs alone join two sets of nodes, that rounding would drive the potentials wild.
    Each has the central slack of its marginal cost, until that is no longer negligible.
    """
    low, high = point.bounds
    lower, slack = low.slack <= high.slack, jnp.minimum(low.slack, high.slack)
    inward, limit = jnp.where(lower, 1, -1), target.negligible
    own = target.least.price + (0 if point.model is None else jnp.abs(point.model.slope))
    dual = inward * point.marginal
    held = target.live & (slack <= limit) & (dual * limit > barrier) & (dual > _DEAR * own)
    dear = target.dear & point.held & (target.barrier > 0)
    held, barrier = held | dear, jnp.where(dear, target.barrier, barrier)
    moves = (held | point.held) & jnp.isfinite(slack) & (barrier > 0)
    slack = jnp.where(held & (dual * limit > barrier), barrier / dual, limit)
    edge = plus_real(jnp.where(lower, target.lower, target.upper) + 0j, inward * slack)

    def central(side: Bound, near: _Marks) -> Bound:
        slacks = jnp.where(moves & near, slack, side.slack)
        return Bound(slacks, jnp.where(moves, barrier / slacks, side.dual))

    return point._replace(
        flow=jnp.where(moves, edge, point.flow),
        bounds=(central(low, lower), central(high, ~lower)),
        held=jnp.where(moves, held, point.held),
    )


def _between(old: _Arcs, new: _Arcs, share: _Scalar) -> _Arcs:
    return jnp.where(share < 1, share * new + (1 - share) * old, new)


def _rounding(flow: _Arcs, slope: _Arcs, curvature: _Arcs) -> _Arcs:
    return _ROUNDING * (jnp.abs(slope) + jnp.abs(flow) * curvature)


def _blocked(arrays: _Arrays, wanted: bool) -> _Arrays:
    """Arrays over the arcs in blocks, if they come out even. The order stays the function's own."""
    return jax.tree.map(
        lambda x: x.reshape(-1, BLOCK) if wanted and x.size % BLOCK == 0 else x, arrays
    )


def _regularised(
    target: Target, point: Point, scale: Scale, barrier: _Scalar
) -> tuple[_Arcs, _Arcs]:
    """What the step adds to each marginal cost, and its curvature."""
    low, high = point.bounds
    flow, amount = point.flow.real, jnp.maximum(_FINEST * scale.amount, target.least.amount)
    proximal = _PROXIMAL * scale.price / jnp.minimum(amount, scale.amount)
    if (model := point.model) is not None and not (target.curve and target.curve.is_parabola):
        # Near a cusp at zero, the chord from there keeps a residual from taking the flow past it.
        slope, residual = jnp.abs(model.slope), point.marginal - low.dual + high.dual
        gained = jnp.fmin(slope, jnp.abs(model.slope - model.origin))
        chord = jnp.clip(jnp.sign(flow) * residual, model.marquardt * gained, gained)
        proximal += chord / jnp.maximum(jnp.abs(flow), _NEAR_ZERO * scale.amount)
        proximal += model.marquardt * (slope - gained) / scale.amount
    proximal += point.stiffness
    stiffness = low.dual / low.slack + high.dual / high.slack + proximal
    force = jnp.clip(
        target.damping * jnp.maximum(barrier - 2 * target.barrier, 0), -high.dual, low.dual
    )
    force += jnp.where(target.drained & (barrier > 0), _DRAIN * stiffness * flow, 0)
    return force, jnp.maximum(proximal, 0 if point.model is None else point.model.curvature)


def _system(target: Target, point: Point, scale: Scale, barrier: _Scalar, bounds: Array) -> System:
    aim = target.barrier
    if point.model is not None:
        aim = jnp.maximum(aim, jnp.minimum(_CAUTION * point.model.missed / bounds, barrier))
    # On the path the next step mends what this one misroutes, if that is less than the slacks.
    slack = jnp.minimum(point.bounds[0].slack, point.bounds[1].slack) / _JITTER
    amount, slack = together(least(scale.amount, target.live), least(slack, target.live))
    return System(
        potential=jnp.zeros(0),
        supply=point.excess,
        barrier=jnp.where(barrier > 0, barrier, 1),
        bounds=bounds,
        target=aim,
        ground=0.0,
        proximal=0.0,
        flow_scale=jnp.where(
            barrier > 0, jnp.clip(slack, amount / _LOOSE, _LOOSE * amount), amount
        ),
    )


def _safeguard(
    target: Target, point: Point, change: _Arcs, foretold: _Scalar, scale: Scale
) -> tuple[_Scalar, Model]:
    """The share of a change that the model can be trusted for, and the model at its end."""
    curve, live, model, flow = target.curve, target.live, point.model, point.flow.real
    assert curve is not None and model is not None

    def error_at(share: _Scalar, terms: Terms) -> _Arcs:
        error = terms.slope - model.slope - share * model.curvature * change
        return jnp.where(jnp.abs(error) <= _rounding(flow, *model[:2]), 0, error)

    def at(share: _Scalar | _Arcs) -> Terms:
        terms = curve(inside(target, flow + share * change))
        return Terms._make(jnp.where(live, term, 0) for term in terms)

    def halve(state: tuple[_Scalar, Terms, Array, Array]) -> tuple[_Scalar, Terms, Array, Array]:
        share = state[0] / 2
        terms = at(share)
        step, work = share * change, share * change * error_at(share, terms)
        above = terms.value - model.value - step * (model.slope + model.curvature * step / 2)
        # The slopes bound the cost's rise above its model, which the values' rounding may swamp.
        above = jnp.clip(above, jnp.minimum(work, 0), jnp.maximum(work, 0))
        above = jnp.where(jnp.abs(step) > _JITTER * target.least.amount, above, 0)
        undefined = jnp.isnan(terms.value + terms.slope)
        gain = jnp.maximum(share - share**2 / 2, _CUSP) * foretold
        trusted = (only(total(above)) <= (1 - _ARMIJO) * gain) & ~any_of(undefined)
        return share, terms, state[2] | undefined, trusted

    share, terms, undefined, trusted = while_loop(
        lambda state: ~state[3] & (state[0] > 2.0**-_HALVINGS),
        halve,
        (jnp.full((), 2.0), Terms(flow, flow, flow), model.undefined, jnp.array(False)),
    )
    step = share * change
    expected = model.slope + model.curvature * step
    error = error_at(share, terms)
    overshot = error * jnp.sign(step) > _OVERSHOOT * jnp.abs(model.curvature * step)

    # The potentials call for the expected slope, so the secant runs to the flow that has it.
    def bisect(turn: Array, back: _Arcs) -> _Arcs:
        beyond = (at(share * (1 - back)).slope - expected) * step > 0
        return back + jnp.where(beyond, 0.25, -0.25) * 0.5**turn

    turns = jnp.where(any_of(overshot), _BISECTIONS, 0)
    back = lax.fori_loop(0, turns, bisect, jnp.full_like(flow, 0.5))
    # An arc that has left a bend for a flat stretch may well come back, so it forgets slowly.
    flat = (terms.curvature == 0) & (terms.slope != 0)
    tangent = jnp.where(flat, model.curvature / _RELAXED, terms.curvature)
    curvature = jnp.where(overshot, error / (back * step), tangent)
    raised = jnp.minimum(jnp.maximum(model.marquardt, _MARQUARDT) / share, 1)
    return jnp.where(trusted, share, 0), Model(
        terms.slope,
        jnp.where(jnp.isfinite(curvature), jnp.maximum(curvature, 0), model.curvature),
        terms.value,
        model.origin,
        jnp.where(share < 1, raised, model.marquardt / _RELAXED),
        only(total(jnp.abs(error * step))),
        live
        & is_concave(terms, scale._replace(price=jnp.maximum(scale.price, target.least.price))),
        undefined,
    )
