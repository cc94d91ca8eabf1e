"""The check of optimality, which alone decides what is `OPTIMAL`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from .._arrays import divergence, drop, take
from ..tree import SeparatorTree
from ._problem import Problem
from ._wide import Wide, value


class Residuals(NamedTuple):
    """What a flow and its potentials leave to be done."""

    excess: Float64[Array, " nodes"]
    reduced: Float64[Array, " arcs"]
    """Reduced costs, with those that are only rounding error set to zero."""
    down: Float64[Array, " arcs"]
    up: Float64[Array, " arcs"]
    feasible: Bool[Array, ""]
    optimal: Bool[Array, ""]


def verify(tree: SeparatorTree, problem: Problem, flow: Wide, potential: Wide) -> Residuals:
    """Check bounds, conservation and complementary slackness: exactly, where the data is whole."""
    excess = value(problem.supply - divergence(tree, flow))
    reduced = value(problem.cost - drop(tree, potential))
    down, up = value(flow - problem.lower), value(problem.upper - flow)
    cost, amount = value(problem.cost), value(flow)
    moved, spent = jnp.abs(amount).sum(), jnp.abs(cost * amount).sum()

    allowed = jnp.where(problem.whole_amounts, 0, 2 * problem.slack + 2.0**-50 * moved)
    feasible = ((down >= 0) & (up >= 0)).all() & (jnp.abs(excess).sum() <= allowed)

    # Real costs and potentials are rounded, so an arc with no limit may look a hair too cheap.
    # It adds to the gap by the flow that it has, not by all that it could take.
    least = jnp.where(cost != 0, jnp.abs(cost), jnp.inf).min()
    size = jnp.maximum(jnp.abs(cost), jnp.where(jnp.isinf(least), 0, least))
    level = take(jnp.abs(value(potential)), tree.tail)
    noise = jnp.minimum(5e-10 * size, 2.0**-44 * (size + level)) + 2.0**-100 * level
    tight = jnp.abs(reduced) <= jnp.where(problem.whole_costs, 0, noise)
    room = jnp.where(reduced > 0, down, up)
    gap = (jnp.abs(reduced) * jnp.where(tight, jnp.minimum(room, jnp.abs(amount)), room)).sum()
    scale = jnp.maximum(jnp.abs((cost * amount).sum()), 1e-3 * spent)
    whole = problem.whole_costs & problem.whole_amounts
    optimal = feasible & (gap <= jnp.where(whole, 0, 5e-10 * scale))
    return Residuals(excess, jnp.where(tight, 0, reduced), down, up, feasible, optimal)


def violations(
    reduced: Float64[Array, " arcs"], down: Float64[Array, " arcs"], up: Float64[Array, " arcs"]
) -> Float64[Array, " arcs"]:
    """How far each arc's flow is from the bound that its reduced cost calls for."""
    return jnp.where(reduced > 0, down, jnp.where(reduced < 0, up, 0))
