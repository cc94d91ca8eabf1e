"""The caller's problem in standard form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, Num, UInt32

from ..network import Bipartite, PaddedNetwork, regions
from ..runtime.reductions import any_of, every, largest, least, only, together, total
from ..runtime.stages import stage
from ._tolerances import NEGLIGIBLE, OWN_ROUNDINGS, SINGLE_EPSILON, UNROUTED, Rounding, balanced
from ._wide import Wide, value, widen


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
    """All the excess that a method may leave at first, for the verifier to judge. Zero if whole."""
    bound_error: Float64[Array, ""]
    """The relative rounding error of a bound that has a fraction."""
    valid: Bool[Array, ""]
    rounding: Rounding | None = None
    """None if the amounts are integers, which spares a trace all the code for real ones."""


@stage(static=("convex", "negligible", "wide"), light=True)
def standard_form(
    network: PaddedNetwork,
    counts: Int32[Array, " 2"],
    data: Data,
    convex: bool = False,
    negligible: float = NEGLIGIBLE,
    wide: bool = True,
) -> StandardForm:
    """Read the caller's data. With a penalty, the problem is on the network with a hub.

    Whatever lies past `counts` is ignored. An invalid problem becomes an empty one. Only under a
    `convex` cost may a lower bound be `-inf`. A node's excess need not be routed if it is a
    `negligible` share of its component's real supplies. Unless it is `wide`, the arcs' numbers are
    plain floats.
    """
    read = widen if wide else _as_floats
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
    costs, supplies, lowers = read(cost), widen(supply), read(lower)
    uppers = jnp.where(unlimited, jnp.inf, read(capacity))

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
    slack = OWN_ROUNDINGS * (error * gross + lower_error * forced) + UNROUTED * most
    rounding, surplus = None, supplies
    if any(map(_is_float, (supply, capacity, lower))):
        smallest = _smallest(supplies, lowers, uppers)
        evened, rounding, forgiven = balanced(network, value(supplies), error, smallest, negligible)
        slack += only(total(jnp.abs(evened - value(supplies))))
        supplies = jnp.where(whole_supply, supplies, widen(evened))
        surplus = jnp.where(forgiven, 0, supplies)
    problem = StandardForm(
        cost=costs,
        supply=supplies,
        lower=jnp.where(closed, 0, lowers),
        upper=jnp.where(closed, 0, uppers),
        whole_costs=whole_costs,
        whole_amounts=whole_amounts,
        slack=jnp.where(whole_amounts, 0, slack),
        bound_error=OWN_ROUNDINGS
        * jnp.maximum(lower_error, jnp.where(whole_limits, 0, _bound_epsilon(capacity))),
        valid=valid & jnp.isfinite(gross) & (counts[1] >= 0),
        rounding=rounding,
    )
    if data.penalty is not None:
        problem = _with_penalty(network, problem, jnp.where(is_node, data.penalty, 0), surplus)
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


def _with_penalty(
    network: PaddedNetwork, problem: StandardForm, penalty: Num[Array, " nodes"], surplus: Wide
) -> StandardForm:
    """Each node's arc to the hub carries its unmet supply, which is negative at a sink.

    The hub takes the `surplus`: the supplies of the components that are not balanced.
    """
    forbidden = is_unlimited(penalty)
    penalty = jnp.where(forbidden, 0, penalty)
    sink = value(problem.supply) < 0
    most, cost = jnp.where(forbidden, 0, problem.supply), widen(penalty)
    if not jnp.iscomplexobj(problem.cost):
        most, cost = value(most), value(cost)
    valid, whole = together(every(penalty >= 0), every(_is_whole(penalty, 2.0**63)))
    if (rounding := problem.rounding) is not None:
        # The hub's equation follows from all the others. `lost_surplus` stands in for it.
        rounding = rounding._replace(
            supply=jnp.append(rounding.supply, jnp.inf),
            operands=jnp.append(rounding.operands, 0),
            component=_open_components(network, problem),
        )
    return problem._replace(
        rounding=rounding,
        cost=jnp.append(problem.cost, jnp.where(sink, -cost, cost)),
        supply=jnp.append(problem.supply, -only(total(surplus))),
        lower=jnp.append(problem.lower, jnp.where(sink, most, 0)),
        upper=jnp.append(problem.upper, jnp.where(sink, 0, most)),
        whole_costs=problem.whole_costs & whole,
        valid=problem.valid & valid,
    )


def _open_components(network: PaddedNetwork, problem: StandardForm) -> UInt32[Array, " nodes"]:
    """A closed arc joins nothing. In a matrix no flow goes round, so none can hide a surplus."""
    if isinstance(network, Bipartite):
        return network.component
    is_open = (problem.lower != 0) | (problem.upper != 0)
    return lax.cond(
        any_of(~is_open & (network.tail != network.head)),
        lambda: regions(network.tail, network.head, is_open, network.num_nodes),
        lambda: network.component,
    )


def _smallest(supply: Wide, lower: Wide, upper: Wide) -> Float64[Array, ""]:
    def nonzero(amounts: Wide) -> Float64[Array, "*shape"]:
        return jnp.where(value(amounts) == 0, jnp.inf, jnp.abs(value(amounts)))

    bound = only(least(jnp.minimum(nonzero(lower), nonzero(upper))))
    smallest = jnp.minimum(bound, only(least(nonzero(supply))))
    return jnp.where(jnp.isinf(smallest), 0, smallest)


def _as_floats(values: Num[Array, " arcs"]) -> Float64[Array, " arcs"]:
    return values.astype(float)


def _is_float(values: Array) -> bool:
    return bool(jnp.issubdtype(values.dtype, jnp.floating))


def _epsilon(values: Array) -> float:
    return float(jnp.finfo(values.dtype).eps) if _is_float(values) else 0.0


def _bound_epsilon(bounds: Array) -> float:
    """Forgiving a bound its half precision would pass flows that plainly do not fit."""
    return min(_epsilon(bounds), SINGLE_EPSILON)


def _is_whole(values: Num[Array, "*shape"], limit: float | None = None) -> Bool[Array, "*shape"]:
    """For floats, whole and within a limit: by default, as far as they can count."""
    if not _is_float(values):
        return jnp.ones(values.shape, bool)
    within = jnp.abs(values).astype(float) <= (limit or 2 / _epsilon(values))
    return (values == jnp.round(values)) & within
