"""The Newton system in float64, for a barrier t that stays, a convex cost f, or both.

A convex cost adds f′ to the reduced cost and f″ to `1/W`. Where f′ then changes by more than this
quadratic model predicts, a line search shortens the step, and the arc takes a secant for f″.

Flows and potentials have two limbs, and the residuals are derived from them with no cancellation.
So once the large values are right their residuals vanish, and the steps go on to refine the small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, UInt32

from ...cholesky import AnyLayout, Factor
from ...exact import Wide, exact_excess, plus_real, reduced_cost, slacks, throughput, value
from ...network import PaddedNetwork, drop
from ...runtime.arrays import take
from ...runtime.loops import while_loop
from ...runtime.reductions import any_of, count, only, together, total
from ._curve import Curve, Terms
from ._mehrotra import (
    ArcData,
    Bound,
    Rules,
    Shard,
    System,
    clipped_length,
    mean_product,
    mehrotra_step,
    products_of,
)
from ._passes import BLOCK, is_large

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Scalar = Float64[Array, ""]
_Marks = Bool[Array, " arcs"]

# s z ≥ this × t, for a bound with a smaller product would block every step.
_LEAST_PRODUCT = 0.1
# f′ may be wrong by this × (|f′| + |flow| f″) through rounding.
_ROUNDING = 1e-14
# In units of price / amount: the least curvature, which an arc with no bound near needs, and the
# most by which rounding is taken to have made f″ negative.
_PROXIMAL, _CONCAVE = 1e-11, 1e-7
# The proximal term takes this share of the amount, if that is over the least. A far greater weight
# would turn the rounding of the potentials into flow.
_FINEST = 1e-3
# Behind steep arcs, W ≤ amount / (this × potential). Refinement diverges at max W / min W = ε⁻².
_RESOLVED = 1e-25
# The share of a linear cost that counts as its arc's price. The rest may be a toll that all pay.
COST_SHARE = 1e-3
# Armijo's rule: a step is halved until it gains this share of what its model predicts.
_ARMIJO, _HALVINGS = 0.1, 60
# At a cusp, as of |flow|^1.1 at zero, a shorter step is predicted no better. One below this length
# may therefore lose as much as this length would gain.
_CUSP = 2.0**-20
# A change below this × the least amount is within the tolerance. The line search ignores it, or an
# arc that crosses a cusp to and fro would hold back all the others.
JITTER = 1e-10
# An arc takes a secant once Δf′ exceeds the predicted change by this share.
_OVERSHOOT, _BISECTIONS = 0.25, 12
# f″ / (Δf′/Δflow) at the end of a step is in this range for a power from 2 to 5.
_STEADY = 0.9, 4.1
# Σ s z ≥ this × the model's error, or arcs would jam at bounds that they must leave.
_CAUTION = 1e-2
# A circulation that costs nothing loses this share of itself in a step.
_DRAIN = 0.9
# An arc may be held if its dual is this many times |f′| plus the least price.
_DEAR = 10
# A solve may misroute a tenth of the least slack, but within these shares of the least amount. With
# no barrier the verifier comes next, which allows no more than the first.
_MISROUTED = 1e-15, 1e-7
# A step that is cut short raises Marquardt's parameter to at least this, and a whole one divides it
# by this. A flow below this share of its arc's amount counts as that much.
_MARQUARDT, _RELAXED, _NEAR_ZERO = 1e-2, 4, 1e-12


class Scale(NamedTuple):
    """A flow and a marginal cost of the size that matters on each arc."""

    amount: _Arcs
    price: _Arcs


class Problem(NamedTuple):
    """What the steps solve, with its scales. Arcs that are not live keep their flow."""

    cost: _Arcs
    supply: _Nodes
    lower: _Arcs
    upper: _Arcs
    barrier: _Scalar
    curve: Curve | None
    live: _Marks
    forgiven: _Nodes
    """The part of the supply that is put down to rounding, and not routed."""
    part: UInt32[Array, " arcs"]
    """The arc's connected component, without the hub."""
    least: Scale
    """The scale of an idle arc: the least in its part."""
    margin: _Arcs
    """How far a cold point keeps from its bounds."""
    damping: _Arcs
    """Times μ, a cost that keeps the barrier from pushing flow round a free cycle without end."""
    negligible: _Arcs
    """A slack that is within the rounding of the flows in the arc's part."""
    circulating: _Marks
    """Arcs on which the flow round a free cycle has grown too large all the same."""
    unpaid: _Marks
    """Arcs whose cost is out of scale, and which are presumed to carry nothing."""
    cusp: Terms | None = None
    """At zero, the quadratic that stands for a cusp within `JITTER` of the least amount."""


class Model(NamedTuple):
    """The quadratic that stands for the convex cost on each arc."""

    slope: _Arcs
    curvature: _Arcs
    value: _Arcs
    slope_at_zero: _Arcs
    marquardt: _Scalar
    """The curvature is taken as at least this times `slope / flow`. At 1 the model lies above a
    cost that flattens out, as Huber's does, and at 0 the step is Newton's."""
    error: _Scalar
    """Σ |(f′ - predicted f′) Δflow| of the last step."""
    concave: _Marks
    undefined: _Marks
    """Where some step has met NaN."""


class Point(NamedTuple):
    """An iterate. A bound that is absent or ignored has an infinite slack and a dual of zero."""

    flow: Wide
    bounds: tuple[Bound, Bound]
    potential: Wide
    marginal: _Arcs
    """`cost + f′ - B potential`"""
    excess: _Nodes
    model: Model | None
    held: _Marks
    """Live arcs that the step leaves out, since they are on a bound or all but on it."""
    proximal: _Arcs
    """A curvature that keeps a step that ignores the bounds from passing them."""


class NewtonStep(NamedTuple):
    point: Point
    length: _Scalar
    """The primal one, or zero if no step could be taken."""
    barrier: _Scalar
    """μ before it."""
    factor: Factor


def scale_of(network: PaddedNetwork, problem: Problem, point: Point) -> Scale:
    """An arc's amount is the flow through the smaller of its ends."""
    through = throughput(network, problem.supply, point.flow.real) / 2
    amount = jnp.minimum(take(through, network.tail), take(through, network.head))
    amount = jnp.minimum(jnp.maximum(amount, problem.least.amount), problem.upper - problem.lower)
    price = problem.least.price + COST_SHARE * jnp.abs(problem.cost) + jnp.abs(_slope(point))
    return Scale(jnp.where(problem.live, amount, 1), price)


def inside(problem: Problem, flow: _Arcs) -> _Arcs:
    """A flow that rounding has put on a bound, moved to the next number within."""
    lower, upper = (
        jnp.where(jnp.isinf(bound), bound, bound + side * (2.0**-52 * jnp.abs(bound) + 1e-100))
        for bound, side in ((problem.lower, 1), (problem.upper, -1))
    )
    return jnp.clip(flow, lower, upper)


def terms_at(problem: Problem, flow: _Arcs) -> Terms:
    """f, f′ and f″ on the live arcs."""
    assert problem.curve is not None
    terms = problem.curve(inside(problem, flow))
    if problem.cusp is not None:
        level, slope, curvature = problem.cusp
        near = (curvature > 0) & (jnp.abs(flow) < JITTER * problem.least.amount)
        rounded = level + flow * (slope + curvature * flow / 2), slope + curvature * flow, curvature
        terms = Terms._make(jnp.where(near, *pair) for pair in zip(rounded, terms, strict=True))
    return Terms._make(jnp.where(problem.live, term, 0) for term in terms)


def is_concave(terms: Terms, scale: Scale) -> _Marks:
    return terms.curvature * scale.amount < -_CONCAVE * (jnp.abs(terms.slope) + scale.price)


def with_residuals(network: PaddedNetwork, problem: Problem, point: Point) -> Point:
    return point._replace(
        marginal=reduced_cost(network, problem.cost, point.potential) + _slope(point),
        excess=exact_excess(network, problem.supply, point.flow) - problem.forgiven,
    )


def newton_step(
    network: PaddedNetwork,
    layout: AnyLayout,
    rules: Rules,
    problem: Problem,
    point: Point,
    scale: Scale,
    storage: Factor,
) -> NewtonStep:
    live, model, (low, high) = problem.live & ~point.held, point.model, point.bounds
    bounded = live & jnp.isfinite(low.slack), live & jnp.isfinite(high.slack)
    data = ArcData(network.tail, network.head, point.marginal, live, bounded=bounded)
    bounds = jnp.maximum(sum(together(*map(count, bounded))), 1)
    barrier = mean_product([products_of(data, point.bounds)], bounds)
    force, curvature = _regularisation(network, problem, point, scale, barrier)
    data, sides = data._replace(cost=point.marginal + force, curvature=curvature), point.bounds
    if is_large(layout, rules.arcs) and rules.arcs % BLOCK == 0:  # in the order that f takes
        data, sides = jax.tree.map(lambda x: x.reshape(-1, BLOCK), (data, sides))
    system = _system(problem, point, scale, barrier, bounds)
    step = mehrotra_step(
        [data], [Shard.of(*sides, network.num_nodes)], layout, system, rules, storage
    )

    (shard,), direction = step.shards, step.direction
    moved, weights, change = jax.tree.map(jnp.ravel, (shard.bounds, shard.weights, shard.change))
    blocking = jnp.minimum(change / low.slack, -change / high.slack)
    change *= clipped_length(rules, direction.primal_length, blocking)
    change = jnp.where(direction.finite, change, 0)
    rise = jnp.where(direction.finite, direction.dual_length * direction.potential, 0)
    share, duals = jnp.ones(()), [side.dual for side in moved]
    if model is not None and problem.curve is not None:
        if problem.curve.is_quadratic:
            model = model._replace(slope=model.curvature * (value(point.flow) + change))
        else:
            decrement = only(total(jnp.where(live, change**2 / weights, 0))) + barrier * bounds
            share, model = _line_search(problem, point, change, decrement, scale)
            change, rise = share * change, share * rise
            duals = [
                jnp.where(share < 1, share * new + (1 - share) * old.dual, new)
                for old, new in zip(point.bounds, duals, strict=True)
            ]
    flow = plus_real(point.flow, change)

    def bound(old: Bound, present: _Marks, slack: _Arcs, dual: _Arcs) -> Bound:
        slack = jnp.where(present, slack, old.slack)
        return Bound(slack, jnp.maximum(dual, _LEAST_PRODUCT * problem.barrier / slack))

    low, high = map(bound, point.bounds, bounded, slacks(flow, problem.lower, problem.upper), duals)
    potential = plus_real(point.potential, rise)
    new = point._replace(flow=flow, bounds=(low, high), potential=potential, model=model)
    marginal = reduced_cost(network, problem.cost, potential) + _slope(new)
    if model is not None and point.model is not None:
        # Newton's method would chase the rounding of a large slope, and stir the small arcs.
        predicted = point.marginal - drop(network, rise) + point.model.curvature * change
        noise = jnp.abs(marginal - predicted) <= _rounding(flow.real, model)
        marginal = jnp.where(noise, predicted, marginal)
    new = new._replace(marginal=marginal)
    near = any_of(problem.live & (jnp.minimum(low.slack, high.slack) <= problem.negligible))
    new = lax.cond(near, lambda: _hold_negligible(problem, new, direction.barrier), lambda: new)
    new = new._replace(excess=exact_excess(network, problem.supply, new.flow) - problem.forgiven)
    length = jnp.where(direction.finite, share * direction.primal_length, 0)
    return NewtonStep(new, length, barrier, step.factor)


def _slope(point: Point) -> _Arcs | float:
    return 0.0 if point.model is None else point.model.slope


def _rounding(flow: _Arcs, model: Model) -> _Arcs:
    return _ROUNDING * (jnp.abs(model.slope) + jnp.abs(flow) * model.curvature)


def _regularisation(
    network: PaddedNetwork, problem: Problem, point: Point, scale: Scale, barrier: _Scalar
) -> tuple[_Arcs, _Arcs]:
    """What the step adds to each marginal cost, and the curvature that it takes."""
    low, high = point.bounds
    flow, amount = point.flow.real, jnp.maximum(_FINEST * scale.amount, problem.least.amount)
    proximal = _PROXIMAL * scale.price / jnp.minimum(amount, scale.amount) + point.proximal
    if (model := point.model) is not None and not (problem.curve and problem.curve.is_quadratic):
        # With a curvature of residual / flow, a step stops at zero, where a cusp may be. The
        # chord from there, (f′ - f′(0)) / flow, is the most that such a cusp calls for.
        slope, residual = jnp.abs(model.slope), point.marginal - low.dual + high.dual
        gained = jnp.fmin(slope, jnp.abs(model.slope - model.slope_at_zero))
        chord = jnp.clip(jnp.sign(flow) * residual, model.marquardt * gained, gained)
        proximal += chord / jnp.maximum(jnp.abs(flow), _NEAR_ZERO * scale.amount)
        proximal += model.marquardt * (slope - gained) / scale.amount
        level = jnp.minimum(jnp.abs(take(point.potential.real, network.tail)), slope.max())
        proximal += _RESOLVED * level / scale.amount
    hessian = low.dual / low.slack + high.dual / high.slack + proximal
    force = problem.damping * jnp.maximum(barrier - 2 * problem.barrier, 0)
    force = jnp.clip(force, -high.dual, low.dual)
    force += jnp.where(problem.circulating & (barrier > 0), _DRAIN * hessian * flow, 0)
    return force, proximal if model is None else jnp.maximum(proximal, model.curvature)


def _system(
    problem: Problem, point: Point, scale: Scale, barrier: _Scalar, bounds: Array
) -> System:
    final = problem.barrier
    if point.model is not None:
        final = jnp.maximum(final, jnp.minimum(_CAUTION * point.model.error / bounds, barrier))
    slack = jnp.minimum(point.bounds[0].slack, point.bounds[1].slack)
    amount, slack = (jnp.where(problem.live, x, jnp.inf).min() for x in (scale.amount, slack))
    tight, loose = (share * amount for share in _MISROUTED)
    return System(
        potential=jnp.zeros(0),
        supply=point.excess,
        barrier=jnp.where(barrier > 0, barrier, 1),
        bounds=bounds,
        final_barrier=final,
        tolerance=jnp.clip(jnp.where(barrier > 0, slack / 10, 0), tight, loose),
    )


def _line_search(
    problem: Problem, point: Point, change: _Arcs, decrement: _Scalar, scale: Scale
) -> tuple[_Scalar, Model]:
    """The share α of a change that passes Armijo's rule, and the model at its end.

    The model predicts a gain of `(α - α²/2) decrement`.
    """
    model, flow = point.model, point.flow.real
    assert model is not None

    def slope_error(step: _Arcs, terms: Terms) -> _Arcs:
        error = terms.slope - model.slope - model.curvature * step
        return jnp.where(jnp.abs(error) <= _rounding(flow, model), 0, error)

    def halve(state: tuple[_Scalar, Terms, Array, Array]) -> tuple[_Scalar, Terms, Array, Array]:
        share = state[0] / 2
        step = share * change
        terms = terms_at(problem, flow + step)
        above = terms.value - model.value - step * (model.slope + model.curvature * step / 2)
        # The slopes bound the cost's rise above its model, which the values' rounding may swamp.
        most = step * slope_error(step, terms)
        above = jnp.clip(above, jnp.minimum(most, 0), jnp.maximum(most, 0))
        above = jnp.where(jnp.abs(step) > JITTER * problem.least.amount, above, 0)
        undefined = jnp.isnan(terms.value + terms.slope)
        gain = jnp.maximum(share - share**2 / 2, _CUSP) * decrement
        accepted = (only(total(above)) <= (1 - _ARMIJO) * gain) & ~any_of(undefined)
        return share, terms, state[2] | undefined, accepted

    share, terms, undefined, accepted = while_loop(
        lambda state: ~state[3] & (state[0] > 2.0**-_HALVINGS),
        halve,
        (jnp.full((), 2.0), Terms(flow, flow, flow), model.undefined, jnp.array(False)),
    )
    step = share * change
    error = slope_error(step, terms)
    curvature = _next_curvature(problem, model, flow, step, terms, error)
    raised = jnp.minimum(jnp.maximum(model.marquardt, _MARQUARDT) / share, 1)
    return jnp.where(accepted, share, 0), model._replace(
        slope=terms.slope,
        curvature=jnp.where(jnp.isfinite(curvature), jnp.maximum(curvature, 0), model.curvature),
        value=terms.value,
        marquardt=jnp.where(share < 1, raised, model.marquardt / _RELAXED),
        error=only(total(jnp.abs(error * step))),
        concave=is_concave(terms, scale),
        undefined=undefined,
    )


def _next_curvature(
    problem: Problem, model: Model, flow: _Arcs, step: _Arcs, end: Terms, error: _Arcs
) -> _Arcs:
    """f″ at the end of a step, or a secant where f′ has overshot by `error`.

    The potentials call for the predicted f′, so the secant runs back to the flow that has it. Where
    f″ grows steadily, it is interpolated between the tangent and the whole step's chord.
    """
    predicted, gained = model.slope + model.curvature * step, end.slope - model.slope
    overshot = error * jnp.sign(step) > _OVERSHOOT * jnp.abs(model.curvature * step)
    chord = gained / step
    steady = (end.curvature > _STEADY[0] * chord) & (end.curvature < _STEADY[1] * chord)

    def bisect(turn: Array, back: _Arcs) -> _Arcs:
        beyond = (terms_at(problem, flow + (1 - back) * step).slope - predicted) * step > 0
        return back + jnp.where(beyond, 0.25, -0.25) * 0.5**turn

    turns = jnp.where(any_of(overshot & ~steady), _BISECTIONS, 0)
    back = lax.fori_loop(0, turns, bisect, jnp.full_like(flow, 0.5))
    interpolated = end.curvature + (chord - end.curvature) * error / gained
    # An arc that has left a bend for a flat stretch may well come back, so it forgets slowly.
    flat = (end.curvature == 0) & (end.slope != 0)
    tangent = jnp.where(flat, model.curvature / _RELAXED, end.curvature)
    return jnp.where(overshot, jnp.where(steady, interpolated, error / (back * step)), tangent)


def _hold_negligible(problem: Problem, point: Point, barrier: _Scalar) -> Point:
    """Take out of the system the dear arcs whose slack is within the rounding of the flows.

    Where such arcs alone join two sets of nodes, that rounding would drive the potentials wild.
    Each has the central slack `μ / |marginal|`, until that is no longer negligible. An unpaid arc
    that began so stays so, with t for μ.
    """
    low, high = point.bounds
    lower, slack = low.slack <= high.slack, jnp.minimum(low.slack, high.slack)
    inward, limit = jnp.where(lower, 1, -1), problem.negligible
    stays = problem.unpaid & point.held & (problem.barrier > 0)
    dual, barrier = inward * point.marginal, jnp.where(stays, problem.barrier, barrier)
    faint = (dual * limit > barrier) & (
        dual > _DEAR * (problem.least.price + jnp.abs(_slope(point)))
    )
    held = stays | problem.live & (slack <= limit) & faint
    moves = (held | point.held) & jnp.isfinite(slack) & (barrier > 0)
    slack = jnp.where(faint, barrier / dual, limit)
    edge = plus_real(jnp.where(lower, problem.lower, problem.upper) + 0j, inward * slack)

    def central(side: Bound, near: _Marks) -> Bound:
        slacks = jnp.where(moves & near, slack, side.slack)
        return Bound(slacks, jnp.where(moves, barrier / slacks, side.dual))

    return point._replace(
        flow=jnp.where(moves, edge, point.flow),
        bounds=(central(low, lower), central(high, ~lower)),
        held=jnp.where(moves, held, point.held),
    )
