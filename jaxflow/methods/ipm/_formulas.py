"""The five passes that a step makes over the arcs of a shard. `_mehrotra.py` has the equations."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Float64

from ...runtime.stages import stage
from ._passes import Arcs, Visit, over_arcs
from ._system import Bound, Course, Given, Rules, Shard, System, flow_of, products_of

_Nodes = Float64[Array, " nodes"]
_Scalar = Float[Array, ""]
_Rates = tuple[Arcs, Arcs]
"""Δs/s and Δz/z."""

# On an arc that blocks the predictor, the second-order term is huge and meaningless.
_MOST_SECOND_ORDER = 3
# A step may be clipped if fewer than one arc in this many blocks it.
GROUP = 1000
# As μ falls, a bound that is decided loses its slack or its dual and keeps the other. It is
# *undecided* while a full step would take this share of both.
_FALLING = 0.2
# A centrality corrector brings each product within these multiples of the aimed μ. It asks for
# more than is missing, since the other arcs take back a part, but for no more than the limit.
_CENTRAL, _OVERCORRECTION, _MOST_CORRECTION = (0.5, 3), 1.5, 100


def _rates(bounds: Sequence[Bound], change: Arcs, aims: Sequence[Arcs]) -> list[_Rates]:
    slacks = change / bounds[0].slack, -change / bounds[1].slack
    return [(slack, aim - 1 - slack) for slack, aim in zip(slacks, aims, strict=True)]


def _centring(rates: _Rates, wanted: Arcs) -> Arcs:
    """What to add to an aim, for a full step to leave about `wanted` of the product.

    This moves the slack and the dual by equal shares. Gondzio's corrector adds the missing product
    itself, which is far too much for an arc that overshoots its bound.
    """
    slack, dual = (1 + rate for rate in rates)
    low, high = (share * wanted for share in _CENTRAL)
    missing = jnp.sqrt((slack - dual) ** 2 + 4 * jnp.clip(slack * dual, low, high)) - (slack + dual)
    change = _OVERCORRECTION * jnp.maximum(missing, -high)
    return jnp.clip(change, -_MOST_CORRECTION, _MOST_CORRECTION)


@stage(donate=("shard",))
def weigh(given: Given, shard: Shard, system: System) -> tuple[Shard]:
    """`W`, and the reduced costs."""

    def formula(fixed: tuple[Given, Sequence[Bound]], _: Any) -> Visit:
        given, (lower, upper) = fixed
        stiffness = lower.dual / lower.slack + upper.dual / upper.slack + system.proximal
        reduced = given.cost - (given.drop(system.potential) if system.potential.size else 0)
        if given.parabola is not None:
            reduced, stiffness = reduced + given.parabola[0], stiffness + given.parabola[1]
        return Visit((jnp.where(given.live, 1 / stiffness, 0), reduced.astype(stiffness.dtype)))

    written = shard.weights, shard.reduced
    weights, reduced = over_arcs(formula, (given, shard.bounds), written, ends=given[:2]).written
    return (shard._replace(weights=weights, reduced=reduced),)


@stage()
def reach(given: Given, shard: Shard, course: Course) -> tuple[Arcs]:
    """The products at which the predictor would arrive."""

    def formula(fixed: tuple[Given, Sequence[Bound], Arcs, Sequence[Arcs]], _: Any) -> Visit:
        given, bounds, change, aims = fixed
        reached = [
            Bound(
                side.slack * jnp.maximum(1 + course.primal_length * slack, 0),
                side.dual * jnp.maximum(1 + course.dual_length * dual, 0),
            )
            for side, (slack, dual) in zip(bounds, _rates(bounds, change, aims), strict=True)
        ]
        return Visit(summed=(products_of(given, reached),))

    fixed = given, shard.bounds, shard.change, shard.aims
    return (over_arcs(formula, fixed, ends=given[:2], wanted=course.solves == 1).summed[0],)


@stage(static=("rules",), donate=("shard",))
def push(given: Given, shard: Shard, course: Course, rules: Rules) -> tuple[Shard, Arcs]:
    """The aims, the Δflow if no potential moved, and the outflow then. Also the flow's size."""

    def aim(present: Array, side: Bound, predicted: _Rates, old: Arcs) -> Arcs:
        second = jnp.where(course.solves > 0, predicted[0] * predicted[1], 0)
        if rules.clipped:
            second = jnp.clip(second, -_MOST_SECOND_ORDER, _MOST_SECOND_ORDER)
        else:
            # A predictor that fell short says little about the curvature.
            second *= course.primal_length * course.dual_length
            # Where slack and dual both tend to zero, Newton's step only halves them. The larger
            # term takes them further, and cannot take either below zero.
            second /= jnp.where(
                jnp.maximum(*predicted) < 0, jnp.clip(-jnp.minimum(*predicted), 0.5, 1), 1
            )
        wanted = course.barrier / (side.slack * side.dual)
        new = wanted - second
        if rules.correctors:
            new = jnp.where(course.solves > 1, old + _centring(predicted, wanted), new)
        return jnp.where(present, new, 1)

    def formula(fixed: tuple[Given, Sequence[Bound], Arcs, Arcs], old: Any) -> Visit:
        given, bounds, weights, reduced = fixed
        low, high = map(aim, given.present, bounds, _rates(bounds, *old), old[1])
        new = -weights * (reduced - low * bounds[0].dual + high * bounds[1].dual), (low, high)
        if rules.refinements:
            new = jax.tree.map(lambda *pair: jnp.where(course.solves > 1, *pair), old, new)
        flow = flow_of(given, bounds)
        return Visit(new, (jnp.abs(flow).astype(weights.dtype),), flow=flow + new[0])

    fixed, old = (given, shard.bounds, shard.weights, shard.reduced), (shard.change, shard.aims)
    visit = over_arcs(formula, fixed, old, ends=given[:2], outflow=shard.outflow)
    change, aims = visit.written
    return shard._replace(change=change, aims=aims, outflow=visit.flow), visit.largest[0]


@stage(static=("rules",), donate=("shard",))
def pull(given: Given, shard: Shard, rise: _Nodes, rules: Rules) -> tuple[Shard, tuple[Arcs, ...]]:
    """Add the flow that the rise of the potentials drives.

    Also gives the share of its slack and of its dual that an arc would lose in a full step, and
    for refinement, its largest relative change and its weight.
    """

    def formula(fixed: tuple[Given, Sequence[Bound], Arcs, Sequence[Arcs]], change: Arcs) -> Visit:
        given, bounds, weights, aims = fixed
        change += weights * given.drop(rise, change.dtype)
        slacks, duals = zip(*_rates(bounds, change, aims), strict=True)
        largest = tuple(-jnp.minimum(*pair) for pair in (slacks, duals))
        if rules.refinements:
            largest += functools.reduce(jnp.maximum, map(jnp.abs, slacks + duals)), weights
        return Visit(change, largest)

    fixed = given, shard.bounds, shard.weights, shard.aims
    visit = over_arcs(formula, fixed, shard.change, ends=given[:2], group=GROUP)
    return shard._replace(change=visit.written), visit.largest


@stage(static=("rules",), donate=("shard",))
def move(
    given: Given, shard: Shard, system: System, course: Course, rules: Rules
) -> tuple[Shard, *tuple[Arcs, ...]]:
    """Take the step. Also gives the new products, and may count the arcs that are undecided."""

    def own(length: _Scalar, rate: Arcs) -> Arcs:
        """Each arc's step length. The next step removes the infeasibility that this makes."""
        if not rules.clipped:
            return length
        floor = jnp.where(length <= rules.clipped, 1 - rules.clipped, 0)
        return jnp.where(1 + length * rate < floor, (floor - 1) / rate, length)

    def formula(fixed: tuple[Given, Arcs, Sequence[Arcs]], bounds: tuple[Bound, Bound]) -> Visit:
        given, change, aims = fixed
        rates = _rates(bounds, change, aims)
        primal = own(course.primal_length, jnp.minimum(rates[0][0], rates[1][0]))
        moved, undecided = [], jnp.zeros(change.shape, bool)
        for side, (slack, dual) in zip(bounds, rates, strict=True):
            length = own(course.dual_length, dual)
            new = Bound(
                side.slack * jnp.where(course.finite, 1 + primal * slack, 1),
                side.dual * jnp.where(course.finite, 1 + length * dual, 1),
            )
            moved.append(new)
            undecided |= jnp.maximum(slack, dual) < -_FALLING
        summed = [products_of(given, moved)]
        if rules.counts_undecided:
            summed.append((given.live & undecided).astype(change.dtype))
        return Visit(tuple(moved), summed=tuple(summed))

    fixed = given, shard.change, shard.aims
    visit = over_arcs(formula, fixed, shard.bounds, ends=given[:2])
    return shard._replace(bounds=visit.written), *visit.summed
