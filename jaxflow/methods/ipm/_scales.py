"""The sizes of the flows and the prices in each part of a problem, read from its data.

A *part* is a connected component, without the hub. Each begins and is judged at its own scale.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float64, UInt32

from ...exact import FAINT, StandardForm, least_positive, throughput, value
from ...network import PaddedNetwork, divergence
from ...runtime.arrays import take
from ...runtime.groups import group_maxima
from ...runtime.loops import while_loop
from ...runtime.reductions import any_of
from ._curve import Curve
from ._newton import COST_SHARE, Point, Scale, Target, inside

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Marks = Bool[Array, " arcs"]
_Flag = Bool[Array, ""]

# Beside a huge forced flow, a first slack is at least this share of it.
_LEAST_MARGIN = 1e-6
# A convex circulation's first margin is cut to this range, and until no slope changes across it by
# more than this many times the greatest pull on an arc.
_NARROWEST, _WIDEST, _STEEPEST = 1e-50, 1e3, 4
# A price of this many times all lesser ones is out of scale. Such a cost is cut to this many.
_GAP, _CAP = 1e6, 1e4
# The least amount of a part with nothing to route is this share of its first margin. With real data
# it is at least this share of the largest, or the tails of a bell curve would have no end.
_IDLE, _TAIL = 1e-6, 1e-12
# Large whole amounts may differ by one, so their least counts as no more than this.
_UNITS = 1e6
# A slack is negligible below this share of its part's largest amount, and this share of its least.
_ROUNDING, _SMALL = 1e-12, 1e-8
# The barrier pushes a free cycle's flow no further than this many first margins.
_REACH = 100


class Parts(NamedTuple):
    """For each node, its part and that part's amounts. They are infinite at the hub."""

    label: UInt32[Array, " nodes"]
    largest: _Nodes
    least: _Nodes


def scaled_target(
    network: PaddedNetwork,
    problem: StandardForm,
    component: UInt32[Array, " _"],
    barrier: Float64[Array, ""],
    curve: Curve | None,
) -> tuple[Target, Parts, _Arcs]:
    """The problem with its scales, and how far a cold point keeps from its bounds."""
    (cost, supply, lower, upper), nodes = map(value, problem[:4]), network.num_nodes
    label = jnp.pad(component, (0, nodes - component.size), constant_values=nodes - 1)
    part, live, zero = take(label, network.tail), upper > lower, jnp.zeros_like(cost)
    unscaled = Scale(zero, zero), zero, zero, jnp.zeros_like(live), jnp.zeros_like(live)
    target = Target(cost, supply, 0 * supply, lower, upper, live, barrier, curve, part, *unscaled)

    nearest = jnp.clip(0, lower, upper)
    routed = group_maxima(label, jnp.abs(supply - divergence(network, nearest)), nodes, 0)
    least = least_positive(label, throughput(network, supply, nearest), nodes)
    whole = problem.whole_amounts & (routed > 0)
    least = jnp.where(whole, jnp.minimum(least, _UNITS), jnp.maximum(least, _TAIL * routed))
    margin = _margins(target, take(routed, part), take(least, part))
    flow = jnp.abs(jnp.clip(0, lower + margin, upper - margin))
    most = jnp.maximum(routed, group_maxima(part, jnp.maximum(margin, flow), nodes, 0))
    most = jnp.where((most > 0) & (jnp.arange(nodes) < component.size), most, jnp.inf)
    least = jnp.where(routed > 0, least, jnp.minimum(least, _IDLE * most))
    negligible = jnp.minimum(_ROUNDING * most, jnp.where(barrier > 0, FAINT, _SMALL) * least)

    # Only a bound with no other near it can push a flow without end.
    down, up = (jnp.maximum(slack, margin) for slack in (nearest - lower, upper - nearest))
    damping = jnp.where(up > _REACH * down, 1 / down, jnp.where(down > _REACH * up, -1 / up, 0))
    target = target._replace(
        least=Scale(jnp.where(live, take(least, part), 1), zero),
        damping=jnp.where(live, damping / _REACH, 0),
        negligible=take(negligible, part),
    )
    return target, Parts(label, take(most, label), take(least, label)), margin


def least_price(target: Target, point: Point, margin: _Arcs) -> _Arcs:
    """For each arc, the least price in its part at the first point."""
    price = jnp.abs(target.cost) + target.barrier / margin
    if point.model is not None:
        price = jnp.where(price > 0, price, point.model.curvature * target.least.amount)
    price = part_minima(target, price, target.live)
    return jnp.where(jnp.isinf(price), 1, COST_SHARE * price)


def capped(target: Target, cost: _Arcs, margin: _Arcs, paid: _Arcs) -> Target:
    """The costs, with those cut that are far above `paid` and all the prices that lead on from it.

    The centre of the optimal potentials is of the size of the largest cost, paid or not, and
    would have no digits left for the others. An optimum that leaves the cut arcs empty is also one
    for the true costs.
    """
    reach = jnp.clip(margin, target.lower + margin, target.upper - margin)
    slope = 0 if target.curve is None else jnp.nan_to_num(target.curve(inside(target, reach)).slope)
    price = jnp.where(target.live, jnp.abs(cost) + jnp.abs(slope), 0)
    dearest = part_maxima(target, price)

    def climb(state: tuple[_Arcs, _Flag]) -> tuple[_Arcs, _Flag]:
        top = jnp.maximum(state[0], part_maxima(target, price, price <= _GAP * state[0]))
        return top, any_of((top > state[0]) & (dearest > _GAP * top))

    top = jnp.maximum(paid, part_minima(target, price))
    top = while_loop(lambda state: state[1], climb, (top, any_of(dearest > _GAP * top)))[0]
    dear = target.live & (jnp.where(cost > 0, target.lower, target.upper) == 0)
    dear &= (jnp.abs(cost) > _GAP * top) & (target.barrier <= jnp.abs(cost) * target.negligible)
    cost = jnp.where(dear & (target.barrier == 0), jnp.sign(cost) * _CAP * top, cost)
    return target._replace(cost=cost, dear=dear)


def part_maxima(target: Target, values: _Arcs, where: _Marks | bool = True) -> _Arcs:
    """For each arc, the largest value in its part, or zero."""
    values = jnp.where(where, values, 0)
    return take(group_maxima(target.part, values, target.supply.size, 0), target.part)


def part_minima(target: Target, values: _Arcs, where: _Marks | bool = True) -> _Arcs:
    """For each arc, the least positive value in its part, or infinity."""
    values = jnp.where(where, values, 0)
    return take(least_positive(target.part, values, target.supply.size), target.part)


def _margins(target: Target, routed: _Arcs, least: _Arcs) -> _Arcs:
    """The most that the arc's part must route, or if that is nothing, its narrowest span."""
    nearest, span = jnp.clip(0, target.lower, target.upper), target.upper - target.lower
    narrowest = part_minima(target, span)
    amount = jnp.where(routed > 0, routed, jnp.where(jnp.isinf(narrowest), 1, narrowest))
    if target.curve is not None:
        amount = _gentle_margins(target, amount, jnp.where(routed > 0, least, 0))
    forced = part_maxima(target, jnp.abs(nearest))
    return jnp.minimum(span / 2, jnp.maximum(amount, _LEAST_MARGIN * forced))


def _gentle_margins(target: Target, amount: _Arcs, least: _Arcs) -> _Arcs:
    """Margins on the convex cost's own scale, for Newton's method is slow down a steep slope.

    A part with nothing to route takes that scale throughout. In any other, an arc's margin is cut
    only if its slope would dwarf the prices of the gentlest arcs, which the large flows will take.
    """
    curve, live, nearest = target.curve, target.live, jnp.clip(0, target.lower, target.upper)
    assert curve is not None
    idle, around = least == 0, np.array([[-1.0], [0.0], [1.0]])

    def narrow(state: tuple[_Arcs, _Arcs, _Flag]) -> tuple[_Arcs, _Arcs, _Flag]:
        width, gentlest, _ = state
        below, here, above = jax.vmap(curve)(inside(target, nearest + around * width)).slope
        price, change = target.cost + jnp.where(idle, jnp.nan_to_num(here), 0), above - below
        pulled = ~idle | jnp.where(price < 0, nearest < target.upper, nearest > target.lower)
        force = part_maxima(target, jnp.abs(price), live & pulled) + target.barrier / width
        least_change = part_minima(target, change + force, live)
        gentlest = jnp.where(gentlest > 0, gentlest, least_change)
        steep = jnp.where(
            idle,
            (part_maxima(target, change, live) > _STEEPEST * force) & (force > 0),
            live & (change > _GAP * gentlest),
        )
        steep &= width > jnp.maximum(_NARROWEST, least)
        return jnp.where(steep, width / 4, width), gentlest, any_of(steep)

    width = jnp.where(idle, jnp.minimum(amount, _WIDEST), amount)
    start = width, jnp.zeros_like(width), any_of(live & (amount > least))
    return while_loop(lambda state: state[2], narrow, start)[0]
