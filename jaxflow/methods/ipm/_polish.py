"""From near the end of the central path to the optimum itself, by an active set.

The arcs that the path was taking to a bound are held there, and Newton steps solve for the others
as if they had no bounds. A wrong guess shows as a flow beyond a bound, or as a marginal cost that
would take an arc off one, and the next step has the set that this suggests.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ...exact import slacks
from ...network import PaddedNetwork
from ._mehrotra import Bound
from ._newton import Point, Problem, Scale, inside, scale_of, with_residuals

_Arcs = Float64[Array, " arcs"]
_Marks = Bool[Array, " arcs"]

# A flow this near a bound, as a share of the least amount, is there but for rounding.
_ON_BOUND = 1e-15
# A derivative that may be infinite on a bound is read this share of the amount inside it.
_NEARBY = 1e-11
# It takes a marginal cost of this many tolerances to move a flat arc by its slack.
_FIRM = 10


def is_decided(problem: Problem, point: Point, scale: Scale, share: Array) -> _Marks:
    """The arcs whose relative residual and `min(s / amount, z / price)` are within the share."""
    low, high = point.bounds
    assert point.model is not None
    residual = jnp.abs(point.marginal - low.dual + high.dual)
    price = scale.price + point.model.curvature * scale.amount
    decided = residual <= share * (price + low.dual + high.dual)
    for slack, dual in point.bounds:
        decided &= (slack <= share * scale.amount) | (dual <= share * scale.price)
    return decided | ~problem.live


def first_active_set(
    network: PaddedNetwork, problem: Problem, point: Point
) -> tuple[_Marks, _Marks]:
    """The arcs to be held empty, and full.

    They have `s / amount < z / price`, and on the bound their marginal cost would hold them there.
    """
    assert problem.curve is not None and point.model is not None
    (low, high), scale = point.bounds, scale_of(network, problem, point)
    lower = low.slack <= high.slack
    slack, dual = (jnp.where(lower, *pair) for pair in zip(low, high, strict=True))
    inward = jnp.where(lower, 1, -1)
    edge = jnp.where(lower, problem.lower, problem.upper) + inward * _NEARBY * scale.amount
    marginal = point.marginal - point.model.slope + problem.curve(inside(problem, edge)).slope
    held = problem.live & (slack * scale.price < dual * scale.amount) & (inward * marginal > 0)
    return held & lower, held & ~lower


def next_active_set(_: PaddedNetwork, problem: Problem, point: Point) -> tuple[_Marks, _Marks]:
    """The same after a step: the free arcs that have reached a bound join the held ones."""
    down, up = slacks(point.flow, problem.lower, problem.upper)
    reached = problem.live & (jnp.minimum(down, up) <= _on_bound(problem))
    return reached & (down <= up), reached & (up < down)


def still_held(problem: Problem, point: Point, violated: _Marks) -> _Marks:
    """Those that the next step holds. One that has only touched its bound still ties its ends."""
    passed = jnp.minimum(*slacks(point.flow, problem.lower, problem.upper)) < -_on_bound(problem)
    return jnp.where(point.held, ~violated, problem.live & passed)


def _on_bound(problem: Problem) -> _Arcs:
    return _ON_BOUND * jnp.minimum(problem.upper - problem.lower, problem.least.amount)


def on_active_set(
    network: PaddedNetwork, problem: Problem, point: Point, empty: _Marks, full: _Marks
) -> Point:
    """The point with these arcs on their bounds, and with no barrier."""
    assert problem.curve is not None and point.model is not None
    flow = jnp.where(empty, problem.lower, jnp.where(full, problem.upper, point.flow))
    nearby = flow.real + _NEARBY * problem.least.amount * (1.0 * empty - full)
    terms, held, old = problem.curve(inside(problem, flow.real)), empty | full, point.model
    curvature = problem.curve(inside(problem, nearby)).curvature
    model = old._replace(
        value=jnp.where(held, terms.value, old.value),
        slope=jnp.where(held, terms.slope, old.slope),
        curvature=jnp.where(held & (curvature >= 0), curvature, old.curvature),
    )
    ignored = Bound(jnp.full_like(nearby, jnp.inf), jnp.zeros_like(nearby))
    point = point._replace(flow=flow, bounds=(ignored, ignored), model=model, held=held)
    return with_residuals(network, problem, point)


def proximal_terms(on_path: Point, held: _Marks, allowed: _Arcs) -> _Arcs:
    """For flat arcs, a curvature of `Σ (z + 10 allowed) / s` over their bounds.

    Neither the barrier's last force nor a marginal cost that is allowed then takes one to a bound.
    """
    allowed = jnp.nan_to_num(allowed, posinf=0)
    low, high = ((dual + _FIRM * allowed) / slack for slack, dual in on_path.bounds)
    assert on_path.model is not None
    return jnp.where(held | (_FIRM * on_path.model.curvature > low + high), 0, low + high)
