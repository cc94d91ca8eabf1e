"""The check of optimality, which alone decides what is `OPTIMAL`.

A flow is optimal when it lies within its bounds, leaves no excess, and has every arc in kilter:

    excess  = supply - Bᵀ flow        is zero at each node
    reduced = cost - B potential      is positive only at a lower bound, negative only at an upper

For whole data these hold exactly. For real data an excess or a reduced cost may be as large as the
rounding of its own node or arc explains.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64

from ..network import PaddedNetwork, at_ends, divergence, drop
from ..runtime.arrays import take
from ..runtime.groups import group_sums
from ..runtime.reductions import all_of, any_of, every, least, only, together, total
from ._problem import StandardForm, residual_capacities
from ._tolerances import RESERVED, Allowance, allowance, cost_noise, inexact_size
from ._wide import Wide, limbs, value

# An arc is dear if it costs this many times what the flow pays on average.
_DEAR = 2.0**12


class Residuals(NamedTuple):
    """What a flow and its potentials leave to be done."""

    excess: Float64[Array, " nodes"]
    reduced: Float64[Array, " arcs"]
    """Reduced costs, with those that are only rounding error set to zero."""
    down: Float64[Array, " arcs"]
    """With `up`, the residual capacities: how far each flow may fall and rise."""
    up: Float64[Array, " arcs"]
    feasible: Bool[Array, ""]
    optimal: Bool[Array, ""]


def verify(
    network: PaddedNetwork,
    problem: StandardForm,
    flow: Wide,
    potential: Wide,
    allowed: Allowance | None = None,
) -> Residuals:
    """Check bounds, conservation and complementary slackness.

    `allowed` is `allowed_excess`, if the caller has it already.
    """
    if problem.rounding is None:
        excess = value(problem.supply - divergence(network, flow))
    else:
        # A loop's flow cancels, but would leave its rounding in the sum.
        moving = jnp.where(network.tail == network.head, 0, flow)
        excess = value(problem.supply - divergence(network, moving))
        allowed = allowed or allowed_excess(network, problem, flow)
    reduced = reduced_costs(network, problem.cost, potential)
    down, up = residual_capacities(problem, flow)

    def within_rounding() -> Bool[Array, " arcs"]:
        size = jnp.abs(value(problem.cost))
        cheapest = only(least(size, size > 0))
        size = jnp.maximum(size, jnp.where(jnp.isinf(cheapest), 0, cheapest))
        return jnp.abs(reduced) <= cost_noise(size, at_ends(network, jnp.abs(value(potential)))[0])

    reduced = jnp.where(
        lax.cond(problem.whole_costs, lambda: reduced == 0, within_rounding), 0, reduced
    )
    bounded, in_kilter = together(
        every((down >= 0) & (up >= 0)),
        every((kilter_numbers(reduced, down, up) == 0) & ~jnp.isnan(reduced)),
    )
    feasible = bounded & all_of(jnp.abs(excess) <= (0 if allowed is None else allowed.full))
    if (lost := lost_surplus(problem, flow)) is not None:
        feasible &= all_of(lost == 0)
    return Residuals(excess, reduced, down, up, feasible, feasible & in_kilter)


def allowed_excess(
    network: PaddedNetwork,
    problem: StandardForm,
    flow: Wide,
    strict: Bool[Array, ""] | bool = False,
    pressed: Bool[Array, ""] | bool = False,
) -> Allowance:
    """For a problem that has a `rounding`. Whole amounts are allowed none.

    It is `strict` once the first pass is past, and `pressed` if no flow meets the usual allowance.
    """

    def real() -> Allowance:
        assert problem.rounding is not None
        down, up = residual_capacities(problem, flow)
        held = jnp.where((down == 0) | (up == 0), inexact_size(value(flow)), 0)
        amounts = value(problem.supply), value(flow), held, problem.bound_error
        rounding = problem.rounding._replace(
            share=problem.rounding.share * jnp.where(pressed, 1, RESERVED)
        )
        return allowance(network, rounding, *amounts, value(problem.cost) == 0, strict)

    none = jnp.zeros(network.num_nodes)
    return lax.cond(problem.whole_amounts, lambda: Allowance(none, none), real)


def lost_surplus(problem: StandardForm, flow: Wide) -> Float64[Array, " nodes-1"] | None:
    """With a hub and real amounts, `Σ (supply - unmet)` over each node's component.

    Large flows widen the nodes' allowances, and a surplus that is lost in those pays no penalty.
    So this sum is held to the rounding of the component's supplies, within which it counts as zero.
    """
    if (rounding := problem.rounding) is None or (part := rounding.component) is None:
        return None
    supply, unmet = value(problem.supply)[:-1], value(flow)[-part.size :]
    error = rounding.supply[:-1] + (rounding.share + problem.bound_error) * jnp.abs(supply)
    lost, limit = take(group_sums(part, jnp.stack([supply - unmet, error], 1), part.size), part).T
    return jnp.where(jnp.abs(lost) > limit, lost, 0)


def without_dust(
    network: PaddedNetwork,
    problem: StandardForm,
    flow: Wide,
    allowed: Allowance,
    first: Bool[Array, ""],
) -> Wide:
    """Take off each dear arc a flow that is only rounding at both its ends.

    Supplies of 0.1 and 0.2 exceed a demand of 0.3 by 3e-17, which must not pay a penalty of 1e30.
    A `first` pass may have gathered the rounding of many nodes on one arc, so all that could be
    such is taken off. A later pass puts back what is needed.
    """
    cost, amount = value(problem.cost), jnp.abs(value(flow))
    needless = kilter_numbers(cost, *residual_capacities(problem, flow))
    own = jnp.minimum(*at_ends(network, allowed.paid))
    dust = (needless > 0) & (needless <= jnp.maximum(own, jnp.where(first, 2 * problem.slack, 0)))
    moved, paid = together(
        *(total(jnp.where(dust, 0, x)) for x in (amount, jnp.abs(cost) * amount))
    )
    dust &= jnp.abs(cost) * moved > _DEAR * paid
    cleaned = jnp.where(dust, jnp.where(cost > 0, problem.lower, problem.upper), flow)
    if (lost := lost_surplus(problem, cleaned)) is None:
        return cleaned
    # A true surplus pays its penalty, however small it is beside the flows.
    return jnp.where(
        take((lost != 0) & (lost_surplus(problem, flow) == 0), network.tail), flow, cleaned
    )


def reduced_costs(network: PaddedNetwork, cost: Wide, potential: Wide) -> Float64[Array, " arcs"]:
    def gathered() -> Float64[Array, " arcs"]:
        # Limb by limb and in a branch of its own, so that XLA stores no gathered array.
        pairs = zip(limbs(cost), limbs(potential), strict=True)
        high, low = (part - drop(network, limb) for part, limb in pairs)
        return high + low

    return lax.cond(any_of(potential != 0), gathered, lambda: value(cost))


def kilter_numbers(
    reduced: Float64[Array, " arcs"], down: Float64[Array, " arcs"], up: Float64[Array, " arcs"]
) -> Float64[Array, " arcs"]:
    """How far each arc's flow is from the bound that its reduced cost calls for."""
    return jnp.where(reduced > 0, down, jnp.where(reduced < 0, up, 0))
