"""The check of optimality, which alone decides what is `OPTIMAL`.

A flow is optimal when it lies within its bounds, leaves no excess, and has no duality gap:

    excess  = supply - Bᵀ flow
    reduced = cost - B potential
    gap     = Σ max(reduced, 0) (flow - lower) + max(-reduced, 0) (upper - flow)

For whole data all three hold exactly. For real data they hold to the tolerances below.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64

from ..runtime.arrays import take
from ..runtime.reductions import any_of, every, least, only, together, total
from ..tree import PaddedNetwork, divergence, drop
from ._problem import StandardForm, residual_capacities
from ._wide import Wide, limbs, value

_RELATIVE_GAP = 5e-10
# Where costs cancel, the gap is measured against this share of all that is paid and earned.
_CANCELLATION = 1e-3
# The rounding of a sum of flows, of a float64 reduced cost, and of a two-limb potential.
_FLOW_ROUNDING = 2.0**-50
_COST_ROUNDING = 2.0**-44
_WIDE_ROUNDING = 2.0**-100


class Residuals(NamedTuple):
    """What a flow and its potentials leave to be done."""

    excess: Float64[Array, " nodes"]
    reduced: Float64[Array, " arcs"]
    """Reduced costs, with those that are only rounding error set to zero."""
    down: Float64[Array, " arcs"]
    """With `up`, the residual capacities: how far each flow may fall and rise."""
    up: Float64[Array, " arcs"]
    slack: Float64[Array, ""]
    """The total of positive excess that is put down to rounding."""
    feasible: Bool[Array, ""]
    optimal: Bool[Array, ""]


def verify(network: PaddedNetwork, problem: StandardForm, flow: Wide, potential: Wide) -> Residuals:
    """Check bounds, conservation and complementary slackness."""
    excess = value(problem.supply - divergence(network, flow))
    reduced = _reduced_costs(network, problem.cost, potential)
    down, up = residual_capacities(problem, flow)
    cost, amount = value(problem.cost), value(flow)
    bounded, moved, held, objective, turnover, cheapest = together(
        every((down >= 0) & (up >= 0)),
        total(jnp.abs(amount)),
        total(jnp.where((down == 0) | (up == 0), inexact_size(amount), 0)),
        total(cost * amount),
        total(jnp.abs(cost * amount)),
        least(jnp.abs(cost), cost != 0),
    )
    slack = problem.slack + problem.bound_error * held + _FLOW_ROUNDING / 2 * moved
    slack = jnp.where(problem.whole_amounts, 0, slack)
    feasible = bounded & (only(total(jnp.abs(excess))) <= 2 * slack)

    # Real costs and potentials are rounded, so an arc with no limit may look a hair too cheap.
    # It adds to the gap by the flow that it has, not by all that it could take.
    def within_rounding() -> Bool[Array, " arcs"]:
        size = jnp.maximum(
            jnp.abs(value(problem.cost)), jnp.where(jnp.isinf(cheapest), 0, cheapest)
        )
        level = take(jnp.abs(value(potential)), network.tail)
        noise = jnp.minimum(_RELATIVE_GAP * size, _COST_ROUNDING * (size + level))
        return jnp.abs(reduced) <= noise + _WIDE_ROUNDING * level

    tight = lax.cond(problem.whole_costs, lambda: reduced == 0, within_rounding)
    residual = jnp.where(reduced > 0, down, up)
    gap = jnp.abs(reduced) * jnp.where(tight, jnp.minimum(residual, jnp.abs(amount)), residual)
    allowed = _RELATIVE_GAP * jnp.maximum(jnp.abs(objective), _CANCELLATION * turnover)
    whole = problem.whole_costs & problem.whole_amounts
    optimal = feasible & (only(total(gap)) <= jnp.where(whole, 0, allowed))
    return Residuals(excess, jnp.where(tight, 0, reduced), down, up, slack, feasible, optimal)


def _reduced_costs(network: PaddedNetwork, cost: Wide, potential: Wide) -> Float64[Array, " arcs"]:
    def gathered() -> Float64[Array, " arcs"]:
        # Limb by limb and in a branch of its own, so that XLA stores no gathered array.
        pairs = zip(limbs(cost), limbs(potential), strict=True)
        high, low = (part - drop(network, limb) for part, limb in pairs)
        return high + low

    return lax.cond(any_of(potential != 0), gathered, lambda: value(cost))


def inexact_size(bounds: Float64[Array, " arcs"]) -> Float64[Array, " arcs"]:
    """The size of each bound that may have been rounded: a small whole number was not."""
    exact = (bounds == jnp.round(bounds)) & (jnp.abs(bounds) < 2.0**24)
    return jnp.where(exact | jnp.isinf(bounds), 0, jnp.abs(bounds))


def kilter_numbers(
    reduced: Float64[Array, " arcs"], down: Float64[Array, " arcs"], up: Float64[Array, " arcs"]
) -> Float64[Array, " arcs"]:
    """How far each arc's flow is from the bound that its reduced cost calls for."""
    return jnp.where(reduced > 0, down, jnp.where(reduced < 0, up, 0))
