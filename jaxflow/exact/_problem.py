"""The caller's problem in standard form."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32, Num

from ..runtime.reductions import every, largest, only, together, total
from ..runtime.stages import stage
from ..tree import PaddedNetwork, component_sums
from ._wide import Wide, value, widen

# A computed supply carries the error of its operands, which may be far larger than it is. So a
# component's supplies may miss zero by this many epsilons of their absolute sum,
_OPERAND_ROUNDINGS = 128
# but by no more than this share, which binds in half precision.
_MOST_IMBALANCE = 1e-2
# Across a cut, a supply or a bound is forgiven only this many epsilons of itself.
_OWN_ROUNDINGS = 2
# What the solver's own arithmetic may leave, as a share of the largest supply.
_ARITHMETIC = 1e-11
_SINGLE_EPSILON = 2.0**-23


class Data(NamedTuple):
    """The caller's arrays, of any real dtype, padded to the network's sizes, or scalars."""

    cost: Num[Array, " #arcs"]
    supply: Num[Array, " #nodes"]
    capacity: Num[Array, " #arcs"]
    lower: Num[Array, " #arcs"]
    penalty: Num[Array, " #nodes"] | None = None


class StandardForm(NamedTuple):
    """Exact data. A closed arc has both bounds at zero, and no limit is `inf`."""

    cost: Wide
    supply: Wide
    lower: Wide
    upper: Wide
    whole_costs: Bool[Array, ""]
    whole_amounts: Bool[Array, ""]
    slack: Float64[Array, ""]
    """A shortfall this small is put down to the rounding of the supplies. Zero if whole."""
    bound_error: Float64[Array, ""]
    """The relative rounding error of a bound that has a fraction."""
    valid: Bool[Array, ""]


@stage(static=("convex",), light=True)
def standard_form(
    network: PaddedNetwork, counts: Int32[Array, " 2"], data: Data, convex: bool = False
) -> StandardForm:
    """Read the caller's data. With a penalty, the problem is on the network with a hub.

    Whatever lies past `counts` is ignored. An invalid problem becomes an empty one. Only under a
    `convex` cost may a lower bound be `-inf`.
    """
    is_node, is_arc = (
        jnp.arange(network.num_nodes) < counts[0],
        jnp.arange(network.num_arcs) < counts[1],
    )
    supply = jnp.where(is_node, data.supply, 0)
    cost, capacity, lower = (
        jnp.where(is_arc, x, 0) for x in (data.cost, data.capacity, data.lower)
    )
    unlimited, closed = is_unlimited(capacity), cost == jnp.inf if _is_float(cost) else ~is_arc
    cost, capacity = jnp.where(closed, 0, cost), jnp.where(unlimited, 0, capacity)
    costs, supplies, lowers = widen(cost), widen(supply), widen(lower)
    uppers = jnp.where(unlimited, jnp.inf, widen(capacity))

    sound = jnp.isfinite(value(costs)) & jnp.isfinite(value(lowers)) & (value(uppers - lowers) >= 0)
    if convex and _is_float(lower):
        sound |= (lower == -jnp.inf) & jnp.isfinite(value(costs)) & (value(uppers) > -jnp.inf)
        lower = jnp.where(lower == -jnp.inf, 0, lower)
    sound &= ~closed | ((value(lowers) <= 0) & (value(uppers) >= 0))
    # A float too large for a fraction is whole by accident, as in real data that was scaled up.
    # But beside whole supplies a huge capacity only stands for a generous limit.
    valid, whole_costs, whole_lower, small_limits, large_limits, round_limits, no_reward, forced = (
        together(
            every(sound),
            every(_is_whole(cost, 2.0**63)),
            every(_is_whole(lower)),
            every(_is_whole(capacity)),
            every(_is_whole(capacity, 2.0**72)),
            every(_is_whole(capacity, jnp.inf)),
            every(cost >= 0),
            total(jnp.abs(jnp.clip(0, value(lowers), value(uppers)))),
        )
    )
    sizes = jnp.abs(value(supplies))
    gross, most, whole_supply = together(total(sizes), largest(sizes), every(_is_whole(supply)))
    whole_limits = small_limits | (no_reward & round_limits) | ((gross > 0) & large_limits)
    whole_amounts = whole_supply & whole_lower & whole_limits

    error = jnp.where(whole_supply, 0, _epsilon(supply))
    lower_error = jnp.where(whole_lower, 0, _bound_epsilon(lower))
    slack = _OWN_ROUNDINGS * (error * gross + lower_error * forced) + _ARITHMETIC * most
    if _is_float(supply):
        balanced, shifted = _balanced(network, value(supplies), error, slack)
        supplies, slack = jnp.where(whole_supply, supplies, widen(balanced)), slack + shifted
    problem = StandardForm(
        cost=costs,
        supply=supplies,
        lower=jnp.where(closed, 0, lowers),
        upper=jnp.where(closed, 0, uppers),
        whole_costs=whole_costs,
        whole_amounts=whole_amounts,
        slack=jnp.where(whole_amounts, 0, slack),
        bound_error=_OWN_ROUNDINGS
        * jnp.maximum(lower_error, jnp.where(whole_limits, 0, _bound_epsilon(capacity))),
        valid=valid & jnp.isfinite(gross),
    )
    if data.penalty is not None:
        problem = _with_penalty(problem, jnp.where(is_node, data.penalty, 0))
    return StandardForm._make(
        (*(jnp.where(problem.valid, x, 0) for x in problem[:4]), *problem[4:])
    )


def least_flow(problem: StandardForm) -> Wide:
    """The flow nearest zero that the bounds allow."""
    lower, upper = problem.lower, problem.upper
    return jnp.where(value(lower) > 0, lower, jnp.where(value(upper) < 0, upper, 0))


def residual_capacities(
    problem: StandardForm, flow: Wide
) -> tuple[Float64[Array, " arcs"], Float64[Array, " arcs"]]:
    """How far each flow may fall, and how far it may rise."""
    return value(flow - problem.lower), value(problem.upper - flow)


def is_unlimited(values: Num[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Infinity, or the largest 32- or 64-bit integer."""
    if _is_float(values):
        return values == jnp.inf
    return (values == values.dtype.type(jnp.iinfo(values.dtype).max)) & (values.dtype.itemsize >= 4)


def _with_penalty(problem: StandardForm, penalty: Num[Array, " nodes"]) -> StandardForm:
    """Each node's arc to the hub carries its unmet supply, which is negative at a sink."""
    forbidden = is_unlimited(penalty)
    penalty = jnp.where(forbidden, 0, penalty)
    sink = value(problem.supply) < 0
    most = jnp.where(forbidden, 0, problem.supply)
    valid, whole = together(every(penalty >= 0), every(_is_whole(penalty, 2.0**63)))
    return problem._replace(
        cost=jnp.append(problem.cost, jnp.where(sink, -widen(penalty), widen(penalty))),
        supply=jnp.append(problem.supply, -only(total(problem.supply))),
        lower=jnp.append(problem.lower, jnp.where(sink, most, 0)),
        upper=jnp.append(problem.upper, jnp.where(sink, 0, most)),
        whole_costs=problem.whole_costs & whole,
        valid=problem.valid & valid,
    )


def _balanced(
    network: PaddedNetwork,
    supply: Float64[Array, " nodes"],
    epsilon: Float64[Array, ""],
    slack: Float64[Array, ""],
) -> tuple[Float64[Array, " nodes"], Float64[Array, ""]]:
    """Spread each component's rounding error over its supplies, in proportion; and its total."""
    net, gross = component_sums(network, jnp.stack([supply, jnp.abs(supply)], 1)).T
    allowed = jnp.maximum(slack, _OPERAND_ROUNDINGS * epsilon * gross)
    forgiven = (jnp.abs(net) <= jnp.minimum(allowed, _MOST_IMBALANCE * gross)) & (epsilon > 0)
    change = jnp.where(forgiven, net / jnp.where(gross > 0, gross, 1), 0) * jnp.abs(supply)
    return supply - change, only(total(jnp.abs(change)))


def _is_float(values: Array) -> bool:
    return bool(jnp.issubdtype(values.dtype, jnp.floating))


def _epsilon(values: Array) -> float:
    return float(jnp.finfo(values.dtype).eps) if _is_float(values) else 0.0


def _bound_epsilon(bounds: Array) -> float:
    """Forgiving a bound its half precision would pass flows that plainly do not fit."""
    return min(_epsilon(bounds), _SINGLE_EPSILON)


def _is_whole(values: Num[Array, "*shape"], limit: float | None = None) -> Bool[Array, "*shape"]:
    """For floats, whole and within a limit: by default, as far as they can count."""
    if not _is_float(values):
        return jnp.ones(values.shape, bool)
    within = jnp.abs(values).astype(float) <= (limit or 2 / _epsilon(values))
    return (values == jnp.round(values)) & within
