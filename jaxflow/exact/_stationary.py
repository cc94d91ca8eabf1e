"""The check of an optimum whose cost is convex, or has a barrier. It trusts no running total.

The flow must lie within its bounds and conserve. On each arc, the *marginal* cost

    cost + slope(flow) - t / (flow - lower) + t / (upper - flow) - B potential

must be zero, or with no barrier may push the flow against a bound. The slope may be that of any
flow within the tolerance, for one like `abs(flow)**0.1` changes faster than float64 can follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ..runtime.reductions import all_of, every, largest, only, together, total
from ..tree import PaddedNetwork, divergence, drop

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Scalar = Float64[Array, ""]

TOLERANCE = 1e-9
_COST_ROUNDING = 1e-12


class Claim(NamedTuple):
    """A point, with slacks that have more digits than the flow holds."""

    flow: _Arcs
    down: _Arcs
    up: _Arcs
    potential: _Nodes


class ConvexProblem(NamedTuple):
    cost: _Arcs
    supply: _Nodes
    lower: _Arcs
    upper: _Arcs
    movable: Bool[Array, " arcs"]
    """The arcs that have a marginal cost: not fixed, nor under a barrier forced."""
    barrier: _Scalar
    slope: Callable[[_Arcs], _Arcs] | None


def is_stationary(
    network: PaddedNetwork, problem: ConvexProblem, claim: Claim, amount: _Scalar, price: _Scalar
) -> Bool[Array, ""]:
    """Whether a claim holds, to the tolerance of the largest amount and of a typical price."""
    (flow, down, up, potential), barrier, blur = claim, problem.barrier, TOLERANCE * amount
    conserved = all_of(jnp.abs(problem.supply - divergence(network, flow)) <= blur)

    def matches(slack: _Arcs, derived: _Arcs) -> Bool[Array, " arcs"]:
        near = (jnp.abs(slack - derived) <= blur + TOLERANCE * slack) | (slack == derived)
        return near & (derived >= 0) & ((slack > 0) | (barrier == 0))

    bounded = matches(down, flow - problem.lower) & matches(up, problem.upper - flow)
    low, high = (jnp.where(barrier > 0, barrier / slack, 0) for slack in (down, up))
    least = most = problem.cost - drop(network, potential) - low + high
    level = only(largest(jnp.abs(potential)))
    allowed = TOLERANCE * (low + high) + _COST_ROUNDING * (jnp.abs(problem.cost) + level)
    if problem.slope is not None:
        least, most = least + problem.slope(flow - blur), most + problem.slope(flow + blur)
        allowed += TOLERANCE * price
    # What an arc could gain by going to its bound adds to the duality gap.
    falls, rises = ~(least <= allowed) & (down > 0), ~(most >= -allowed) & (up > 0)
    gain = jnp.where(falls, least * down, 0) - jnp.where(rises, most * up, 0)
    sound, gap, moved = together(
        every(~problem.movable | bounded & ((barrier == 0) | ~(falls | rises))),
        total(jnp.where(problem.movable, gain, 0)),
        total(jnp.where(problem.movable, jnp.abs(flow), 0)),
    )
    return conserved & sound & (gap <= TOLERANCE / 2 * price * jnp.maximum(moved, amount))
