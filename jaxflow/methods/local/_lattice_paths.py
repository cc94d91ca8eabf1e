"""Successive shortest paths on a lattice, in little memory.

Where costs vary widely, a search out of a cheap region floods it, while the search into it from the
other end is short. So rounds alternate between excesses and, with all signs reversed, deficits,
and put off the searches that exceed a growing limit.

A large region of no cost would be flooded from either end. Such regions are grounded: each takes
any excess and fills any deficit. What they owe each other is settled with the largest alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, Int64

from ...runtime.kernels import kernel
from ...runtime.reductions import all_of, any_of, largest, only, together, total
from ...runtime.stages import stage
from ._forest import gather
from ._lattice import Lattice
from ._limits import Limits
from ._regions import free_regions
from ._residual import Id, Real
from ._route import route

# A region with fewer nodes is as cheap to flood as an ordinary search.
_LARGE_REGION = 256
# A deficit that no lattice's supply can fill, and that float64 still counts beside.
_GROUND = 2.0**40
# The scans that a search may take in the first two rounds, and the factor for each next two. Every
# round is a pass over all nodes, which a smaller factor would not repay.
_FIRST_LIMIT, _GROWTH = 64.0, 8.0
# Costs are rounded down to multiples of this share of a scale, at first the largest. Potentials are
# then sums with no rounding, and so feasible for the true costs, however small those are.
_QUANTUM = 2.0**-47
# If that takes more than this share off the objective, the potentials give a finer scale.
_MOST_LOST, _ATTEMPTS = 1e-10, 3
_EXPONENT_BITS = 0x7FF << 52


class _Attempt(NamedTuple):
    flow: Int32[Array, " 2*nodes"]
    potential: Float64[Array, " nodes"]
    finished: Bool[Array, ""]
    budget: Real
    scale: Real
    left: Id


class _Round(NamedTuple):
    flow: Int32[Array, " 2*nodes"]
    excess: Float64[Array, " nodes"]
    potential: Float64[Array, " nodes"]
    budget: Real
    limit: Real
    sign: Id
    grounded: Int64[Array, ""]
    """The least label of a grounded region."""


@stage()
def lattice_paths(
    lattice: Lattice, supply: Int32[Array, " nodes"], budget: Real | float
) -> tuple[Int32[Array, " 2*nodes"], Float64[Array, " nodes"], Bool[Array, ""]]:
    """A flow, its potentials, and whether all the supply was routed within `budget` scans."""

    def attempt(last: _Attempt) -> _Attempt:
        cost = _quantised(lattice.cost, last.scale)
        end = _balance(lattice._replace(cost=cost), supply, last.budget)
        used, finished = end.flow != 0, all_of(end.excess == 0)
        paid, lost = together(
            *(total(jnp.where(used, x * abs(end.flow), 0)) for x in (cost, lattice.cost - cost))
        )
        return _Attempt(
            flow=end.sign * end.flow,
            potential=end.sign * end.potential,
            finished=finished,
            budget=end.budget,
            scale=jnp.maximum(only(largest(abs(end.potential))), _QUANTUM * last.scale),
            left=jnp.where(finished & (lost > _MOST_LOST * paid), last.left - 1, 0),
        )

    start = _Attempt(
        flow=jnp.zeros(lattice.cost.size, np.int32),
        potential=jnp.zeros(supply.size),
        finished=jnp.array(False),
        budget=jnp.array(budget, float),
        scale=only(largest(lattice.cost, jnp.isfinite(lattice.cost))),
        left=jnp.int32(_ATTEMPTS),
    )
    return lax.while_loop(lambda last: last.left > 0, attempt, start)[:3]


def _balance(lattice: Lattice, supply: Int32[Array, " nodes"], budget: Real) -> _Round:
    forest, label = free_regions(lattice)
    greatest = jnp.maximum(only(largest(label)), 1)

    def going(state: _Round) -> Bool[Array, ""]:
        # No search exceeds four scans a node, so this ends only rounds that can route nothing.
        hopeful = state.limit < _GROWTH**3 * (4 * supply.size + _FIRST_LIMIT)
        return (state.budget >= 0) & hopeful & any_of(state.excess != 0)

    def one_round(state: _Round) -> _Round:
        grounds = label >= state.grounded
        ground, limits = (
            jnp.where(grounds, _GROUND, 0),
            Limits(state.budget, per_search=state.limit),
        )
        end = route(lattice, state.flow, state.excess - ground, state.potential, limits)
        flow, excess = kernel(gather)(lattice, forest, end.flow, end.excess + ground)
        return _Round(
            flow=-flow,
            excess=-excess,
            potential=-end.potential,
            budget=state.budget - end.scans,
            limit=jnp.where(state.sign < 0, _GROWTH * state.limit, state.limit),
            sign=-state.sign,
            grounded=jnp.where(all_of((excess == 0) | grounds), greatest, state.grounded),
        )

    start = _Round(
        flow=jnp.zeros(lattice.cost.size, np.int32),
        excess=supply.astype(float),
        potential=jnp.zeros(supply.size),
        budget=budget,
        limit=jnp.array(_FIRST_LIMIT, float),
        sign=jnp.int32(1),
        grounded=jnp.minimum(greatest, _LARGE_REGION << 32),
    )
    return lax.while_loop(going, one_round, start)


def _quantised(cost: Float64[Array, " edges"], scale: Real) -> Float64[Array, " edges"]:
    power = lax.bitcast_convert_type(scale, np.int64) & _EXPONENT_BITS
    quantum = jnp.maximum(_QUANTUM * lax.bitcast_convert_type(power, float), np.finfo(float).tiny)
    return jnp.floor(cost / quantum) * quantum
