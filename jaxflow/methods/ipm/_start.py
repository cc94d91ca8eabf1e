"""Where the float64 iteration begins: the scales of a problem, and a first point.

A *part* is a connected component, without the hub. Each begins and is judged at its own scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float64, UInt32

from ...exact import (
    FAINT,
    StandardForm,
    Start,
    least_positive,
    plus_real,
    slacks,
    throughput,
    value,
)
from ...network import PaddedNetwork, divergence, drop
from ...runtime.arrays import take
from ...runtime.groups import group_maxima
from ...runtime.loops import while_loop
from ...runtime.reductions import any_of, count, every, only, together, total
from ._curve import Curve, Terms
from ._mehrotra import Bound
from ._newton import (
    COST_SHARE,
    JITTER,
    Model,
    Point,
    Problem,
    Scale,
    inside,
    is_concave,
    terms_at,
    with_residuals,
)

_Scalar = Float64[Array, ""]
_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Marks = Bool[Array, " arcs"]
_Flag = Bool[Array, ""]

# Beside a huge forced flow, a first slack is at least this share of it.
_LEAST_MARGIN = 1e-6
# A convex circulation's first margin is cut to this range, and until Δf′ across it is at most this
# many times the largest marginal cost that would move an arc.
_NARROWEST, _WIDEST, _STEEPEST = 1e-50, 1e3, 4
# A price of this many times all lesser ones is out of scale, and is cut to this many times them.
_GAP, _CAP = 1e6, 1e4
# The least amount of a part with nothing to route is this share of its first margin. With real data
# it is at least this share of the largest, or the tails of a bell curve would have no end.
_IDLE, _TAIL = 1e-6, 1e-12
# Large whole amounts may differ by one, so their least counts as no more than this.
_UNITS = 1e6
# A slack is negligible below this share of its part's largest amount, if it is also `FAINT`. With
# no barrier the share is the second, so that the path seldom goes as far before it is polished.
_NEGLIGIBLE = 1e-12, 1e-16
# The barrier pushes a free cycle's flow no further than this many first margins.
_REACH = 100
# A cusp has f″ below this share of its secant, as a power below 1.3 has.
_SHARP = 0.3
# A start is tried if its excess and its error of stationarity are within this share of their terms.
_WARM_ERROR = 0.3
# With no barrier a start lies on its bounds, and is moved off them by at least this share.
_WARM_MARGIN = 1e-4


class Parts(NamedTuple):
    """For each node, its part and that part's amounts. They are infinite at the hub."""

    label: UInt32[Array, " nodes"]
    largest: _Nodes
    least: _Nodes


def scaled_problem(
    network: PaddedNetwork,
    form: StandardForm,
    component: UInt32[Array, " _"],
    barrier: Float64[Array, ""],
    curve: Curve | None,
) -> tuple[Problem, Parts, _Arcs]:
    """The problem with its scales, and the margins that would take no account of steep slopes."""
    (cost, supply, lower, upper), nodes = map(value, form[:4]), network.num_nodes
    label = jnp.pad(component, (0, nodes - component.size), constant_values=nodes - 1)
    part, live, zero = take(label, network.tail), upper > lower, jnp.zeros_like(cost)
    unscaled = Scale(zero, zero), zero, zero, zero, jnp.zeros_like(live), jnp.zeros_like(live)
    problem = Problem(cost, supply, lower, upper, barrier, curve, live, 0 * supply, part, *unscaled)

    nearest = jnp.clip(0, lower, upper)
    routed = group_maxima(label, jnp.abs(supply - divergence(network, nearest)), nodes, 0)
    least = least_positive(label, throughput(network, supply, nearest), nodes)
    whole = form.whole_amounts & (routed > 0)
    least = jnp.where(whole, jnp.minimum(least, _UNITS), jnp.maximum(least, _TAIL * routed))
    margin, widest = _margins(problem, take(routed, part), take(least, part))
    flow = jnp.abs(jnp.clip(0, lower + margin, upper - margin))
    most = jnp.maximum(routed, group_maxima(part, jnp.maximum(margin, flow), nodes, 0))
    most = jnp.where((most > 0) & (jnp.arange(nodes) < component.size), most, jnp.inf)
    least = jnp.where(routed > 0, least, jnp.minimum(least, _IDLE * most))
    negligible = jnp.minimum(jnp.where(barrier > 0, *_NEGLIGIBLE) * most, FAINT * least)
    scale = Scale(jnp.where(live, take(least, part), 1), zero)
    problem = problem._replace(least=scale, margin=margin, negligible=take(negligible, part))
    if curve is not None and not curve.is_quadratic:
        problem = problem._replace(cusp=_cusp(problem))
    return problem, Parts(label, take(most, label), take(least, label)), widest


def with_margin(problem: Problem, margin: _Arcs) -> Problem:
    nearest = jnp.clip(0, problem.lower, problem.upper)
    down, up = (jnp.maximum(x, margin) for x in (nearest - problem.lower, problem.upper - nearest))
    # Only a bound with no other near it can push a flow without end.
    damping = jnp.where(up > _REACH * down, 1 / down, jnp.where(down > _REACH * up, -1 / up, 0))
    return problem._replace(margin=margin, damping=jnp.where(problem.live, damping / _REACH, 0))


def _cusp(problem: Problem) -> Terms:
    """The quadratic that has the slopes f′(±δ), with no curvature where there is no cusp.

    Half of the slope of `|flow|^1.02` lies within 1e-15 of zero, where Newton's method never comes
    to rest. The verifier cannot tell flows within δ apart, and accepts any slope between those two.
    """
    width = JITTER * problem.least.amount
    value, slope, curvature = jax.vmap(terms_at, (None, 0))(problem, jnp.stack([-width, width]))
    secant = (slope[1] - slope[0]) / (2 * width)
    sharp = (problem.lower < -width) & (problem.upper > width) & jnp.isfinite(secant)
    secant = jnp.where(sharp & (curvature.max(0) < _SHARP * secant), secant, 0)
    return Terms(value.mean(0) - secant * width**2 / 2, slope.mean(0), secant)


def least_price(problem: Problem, point: Point) -> _Arcs:
    """A share of each part's least `|cost| + t / margin`, or where that is zero, `f″ amount`."""
    price = jnp.abs(problem.cost) + problem.barrier / problem.margin
    if point.model is not None:
        price = jnp.where(price > 0, price, point.model.curvature * problem.least.amount)
    price = part_minima(problem, price, problem.live)
    return jnp.where(jnp.isinf(price), 1, COST_SHARE * price)


def with_unpaid(problem: Problem, paid: _Arcs) -> Problem:
    """Mark the costs that lie beyond a gap in the prices, above all that are known to be `paid`.

    Central potentials are of the size of the largest cost, paid or not, and would have no digits
    left for the others. With no barrier such costs are cut: an optimum that leaves their arcs empty
    is also one for the true costs. With one, the arcs are held if `t / |cost|` is negligible.
    """
    cost, margin = problem.cost, problem.margin
    flow = jnp.clip(margin, problem.lower + margin, problem.upper - margin)
    slope = 0 if problem.curve is None else jnp.nan_to_num(terms_at(problem, flow).slope)
    price = jnp.where(problem.live, jnp.abs(cost) + jnp.abs(slope), 0)
    dearest = _part_maxima(problem, price)

    def climb(state: tuple[_Arcs, _Flag]) -> tuple[_Arcs, _Flag]:
        top = jnp.maximum(state[0], _part_maxima(problem, price, price <= _GAP * state[0]))
        return top, any_of((top > state[0]) & (dearest > _GAP * top))

    top = jnp.maximum(paid, part_minima(problem, price))
    top = while_loop(lambda state: state[1], climb, (top, any_of(dearest > _GAP * top)))[0]
    unpaid = problem.live & (jnp.where(cost > 0, problem.lower, problem.upper) == 0)
    unpaid &= (jnp.abs(cost) > _GAP * top) & (problem.barrier <= jnp.abs(cost) * problem.negligible)
    cost = jnp.where(unpaid & (problem.barrier == 0), jnp.sign(cost) * _CAP * top, cost)
    return problem._replace(cost=cost, unpaid=unpaid)


def _part_maxima(problem: Problem, values: _Arcs, where: _Marks | bool = True) -> _Arcs:
    """For each arc, the largest value in its part, or zero."""
    values = jnp.where(where, values, 0)
    return take(group_maxima(problem.part, values, problem.supply.size, 0), problem.part)


def part_minima(problem: Problem, values: _Arcs, where: _Marks | bool = True) -> _Arcs:
    """For each arc, the least positive value in its part, or infinity."""
    values = jnp.where(where, values, 0)
    return take(least_positive(problem.part, values, problem.supply.size), problem.part)


def _margins(problem: Problem, routed: _Arcs, least: _Arcs) -> tuple[_Arcs, _Arcs]:
    """The most that the arc's part must route, or if that is nothing, its narrowest span.

    The first is cut where the convex cost is steep, and the second only if nothing is routed.
    """
    nearest, span = jnp.clip(0, problem.lower, problem.upper), problem.upper - problem.lower
    narrowest = part_minima(problem, span)
    amount = jnp.where(routed > 0, routed, jnp.where(jnp.isinf(narrowest), 1, narrowest))
    if problem.curve is not None:
        amount = _gentle_margins(problem, amount, jnp.where(routed > 0, least, 0))
    forced = _part_maxima(problem, jnp.abs(nearest))
    margin = jnp.minimum(span / 2, jnp.maximum(amount, _LEAST_MARGIN * forced))
    return margin, jnp.clip(routed, margin, span / 2)


def _gentle_margins(problem: Problem, amount: _Arcs, least: _Arcs) -> _Arcs:
    """Margins on the convex cost's own scale, for Newton's method is slow down a steep slope.

    A part with nothing to route takes that scale throughout. In any other, an arc's margin is cut
    only if its slope would dwarf the prices of the gentlest arcs, which the large flows will take.
    """
    curve, live, nearest = problem.curve, problem.live, jnp.clip(0, problem.lower, problem.upper)
    assert curve is not None
    idle, around = least == 0, np.array([[-1.0], [0.0], [1.0]])

    def narrow(state: tuple[_Arcs, _Arcs, _Flag]) -> tuple[_Arcs, _Arcs, _Flag]:
        width, gentlest, _ = state
        below, here, above = jax.vmap(curve)(inside(problem, nearest + around * width)).slope
        price, change = problem.cost + jnp.where(idle, jnp.nan_to_num(here), 0), above - below
        moves = ~idle | jnp.where(price < 0, nearest < problem.upper, nearest > problem.lower)
        force = _part_maxima(problem, jnp.abs(price), live & moves) + problem.barrier / width
        least_change = part_minima(problem, change + force, live)
        gentlest = jnp.where(gentlest > 0, gentlest, least_change)
        steep = jnp.where(
            idle,
            (_part_maxima(problem, change, live) > _STEEPEST * force) & (force > 0),
            live & (change > _GAP * gentlest),
        )
        steep &= width > jnp.maximum(_NARROWEST, least)
        return jnp.where(steep, width / 4, width), gentlest, any_of(steep)

    width = jnp.where(idle, jnp.minimum(amount, _WIDEST), amount)
    start = width, jnp.zeros_like(width), any_of(live & (amount > least))
    return while_loop(lambda state: state[2], narrow, start)[0]


def first_point(
    network: PaddedNetwork,
    problem: Problem,
    fixed: _Arcs,
    start: Start | None,
    wanted: _Flag,
) -> tuple[Point, _Flag]:
    """A central point, and whether it is from the start. Arcs that are not live keep `fixed`."""
    live, lower, upper = problem.live, problem.lower, problem.upper
    held = problem.unpaid & (problem.barrier > 0)
    margin = jnp.where(held, problem.barrier / jnp.abs(problem.cost), problem.margin)
    flow = jnp.where(live, jnp.clip(0, lower + margin, upper - margin), fixed)
    potential, warm, level = jnp.zeros_like(problem.supply), jnp.array(False), jnp.zeros(())
    if start is not None:
        *near, warm = _warm(network, problem, start)
        warm &= wanted
        cold = flow, potential, margin, level
        flow, potential, margin, level = (
            jnp.where(warm, *pair) for pair in zip(near, cold, strict=True)
        )
        flow = jnp.where(live, flow, fixed)
    # A margin may lie below the rounding of its bound.
    low, high = live & (flow - lower <= margin), live & (upper - flow <= margin)
    wide = plus_real(
        jnp.where(low, lower, jnp.where(high, upper, flow)) + 0j,
        jnp.where(low, margin, jnp.where(high, -margin, 0)),
    )
    down, up = (jnp.where(live, slack, 1) for slack in slacks(wide, lower, upper))
    model = None if problem.curve is None else _first_model(problem, flow, margin, warm)
    price = jnp.abs(problem.cost) + (0 if model is None else jnp.abs(model.slope))
    if model is not None:
        price += model.curvature * margin
    held &= margin <= problem.negligible
    spent, arcs = together(total(jnp.where(live, price * margin, 0)), count(live & ~held))
    level = jnp.maximum(problem.barrier, jnp.where(warm, level, spent / jnp.maximum(arcs, 1)))
    level = jnp.where(level > 0, level, 1)
    bounds = Bound(down, level / down), Bound(up, level / up)
    point = Point(wide, bounds, potential + 0j, flow, potential, model, held, 0 * flow)
    return with_residuals(network, problem, point), warm


def _first_model(problem: Problem, flow: _Arcs, margin: _Arcs, warm: _Flag) -> Model:
    """A cold point takes a secant, since at zero a power has no curvature, or an infinite one."""
    here, below, above = (
        terms_at(problem, at) for at in (flow, flow - margin / 2, flow + margin / 2)
    )
    secant = jnp.where(problem.live, (above.slope - below.slope) / margin, 0)
    tangent = jnp.isfinite(here.curvature) & (warm | ~jnp.isfinite(secant))
    curvature = jnp.where(tangent, here.curvature, jnp.where(jnp.isfinite(secant), secant, 0))
    # A function such as abs(flow)**1.5 may have no derivative that JAX can give at zero.
    slope = jnp.where(jnp.isnan(here.slope), (above.slope + below.slope) / 2, here.slope)
    scale = Scale(margin, jnp.abs(problem.cost) + _part_maxima(problem, jnp.abs(slope)))
    return Model(
        slope,
        jnp.maximum(curvature, 0),
        here.value,
        terms_at(problem, 0 * flow).slope,
        jnp.zeros(()),
        jnp.zeros(()),
        is_concave(here, scale) | is_concave(below, scale) | is_concave(above, scale),
        jnp.isnan(here.value + slope),
    )


def _warm(
    network: PaddedNetwork, problem: Problem, start: Start
) -> tuple[_Arcs, Float64[Array, " nodes"], _Arcs, _Scalar, _Flag]:
    """The flow, potentials, margins and μ of a start, and whether it is near enough to use."""
    live, lower, upper, barrier = problem.live, problem.lower, problem.upper, problem.barrier
    flow, potential = jnp.where(live, start.flow, lower), start.potential.astype(float)
    down, up = (jnp.where(live, x, 1) for x in (flow - lower, upper - flow))
    slope = 0.0 if problem.curve is None else terms_at(problem, flow).slope
    reduced = problem.cost + slope - drop(network, potential)
    low, high = (
        jnp.where(barrier > 0, barrier / slack, jnp.where(slack <= 0, jnp.maximum(force, 0), 0))
        for slack, force in ((down, reduced), (up, -reduced))
    )
    error, terms, moved, arcs, within = together(
        total(jnp.where(live, jnp.abs(reduced - low + high), 0)),
        total(jnp.where(live, jnp.abs(problem.cost) + jnp.abs(slope) + low + high, 0)),
        total(jnp.abs(flow)),
        count(live),
        every((down > 0) & (up > 0)),
    )
    excess = only(total(jnp.abs(problem.supply - divergence(network, flow))))
    wrong = jnp.maximum(error / terms, excess / moved)
    usable = (wrong <= _WARM_ERROR) & jnp.isfinite(moved + terms) & (within | (barrier == 0))
    if problem.curve is None:
        return flow, potential, jnp.minimum(down, up), barrier, usable
    share = jnp.maximum(wrong, _WARM_MARGIN)
    blur = Scale(share * moved / arcs, share * terms / arcs)
    margin = blur.amount / jnp.maximum(1, jnp.abs(reduced) / blur.price)
    margin = jnp.where(barrier > 0, jnp.minimum(down, up), margin)
    margin = jnp.minimum(jnp.where(jnp.isinf(margin), blur.amount, margin), (upper - lower) / 2)
    level = jnp.where(barrier > 0, barrier, blur.amount * blur.price)
    return jnp.clip(flow, lower + margin, upper - margin), potential, margin, level, usable
