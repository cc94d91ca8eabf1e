"""Successive shortest paths on a lattice, in little memory.

Where costs vary widely, a search out of a cheap region floods it, while the search into it from the
other end is short. So rounds alternate between excesses and, with all signs reversed, deficits,
and put off the searches that exceed a growing limit.

A large region of no cost would be flooded from either end. Such regions are grounded: each takes
any excess and fills any deficit. What they owe each other is settled with the largest alone.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, Int64

from ...runtime.loops import while_loop
from ...runtime.memory import Id, Real
from ...runtime.reductions import all_of, largest, only, some, together, total
from ...runtime.stages import either, repeat, stage
from ._dijkstra import Routing, route
from ._lattice import Lattice
from ._limits import Limits, slice_for
from ._regions import free_regions, gather

# A region with fewer nodes is as cheap to flood as an ordinary search.
_LARGE_REGION = 256
# A deficit that no lattice's supply can fill, and that float64 still counts beside.
_GROUND = 2.0**40
# The scans that a search may take in the first two rounds, and the factor for each next two. Every
# round is a pass over all nodes, which a smaller factor would not repay.
_FIRST_LIMIT, _GROWTH = 64.0, 8.0
# Costs are rounded down to multiples of _QUANTUM · 2^⌊log₂ scale⌋, where the scale is at first the
# largest. Potentials are then sums with no rounding, and so feasible for the true costs.
_QUANTUM = 2.0**-47
# If that takes more than this share off the objective, the search starts again at a finer scale.
_MOST_LOST = 1e-10
# Sums of quanta are exact up to 32 scales, so an eighth of the largest potential leaves room.
_POTENTIAL_SHARE = 1 / 8
_EXPONENT_BITS = 0x7FF << 52


class LatticeFlow(NamedTuple):
    flow: Int32[Array, " 2*nodes"]
    potential: Float64[Array, " nodes"]
    finished: Bool[Array, ""]
    """Whether all the supply was routed within the budget."""


class _Round(NamedTuple):
    flow: Int32[Array, " 2*nodes"]
    excess: Float64[Array, " nodes"]
    potential: Float64[Array, " nodes"]
    stuck: Bool[Array, " nodes"]
    """The sources that this round has put off, if it has paused."""
    budget: Real
    limit: Real
    sign: Id
    grounded: Int64[Array, ""]
    """The least label of a grounded region."""
    running: Bool[Array, ""]


class _Attempt(NamedTuple):
    """The rounds at one scale of the costs. At their end the signs are the true ones."""

    round: _Round
    scale: Real
    finished: Bool[Array, ""]
    again: Bool[Array, ""]


def lattice_paths(lattice: Lattice, supply: Int32[Array, " nodes"], budget: Any) -> LatticeFlow:
    """Route the supply in `budget` scans."""
    per_slice = slice_for(lattice.cost.size)

    def attempt(last: _Attempt) -> _Attempt:
        def start_again() -> _Attempt:
            return judged._replace(round=_first_attempt(lattice, supply, judged.round.budget).round)

        go_on = functools.partial(_balance, lattice, last.scale, per_slice)
        end = repeat(lambda state: state.running, go_on, last.round)
        judged = _judge(lattice, last.scale, end)
        return either(judged.again, start_again, lambda: judged)

    end = repeat(lambda last: last.again, attempt, _first_attempt(lattice, supply, budget))
    return LatticeFlow(end.round.flow, end.round.potential, end.finished)


@stage(light=True)
def _first_attempt(lattice: Lattice, supply: Int32[Array, " nodes"], budget: Real) -> _Attempt:
    scale, yes = only(largest(lattice.cost, jnp.isfinite(lattice.cost))), jnp.array(True)
    first = _Round(
        flow=jnp.zeros(2 * supply.size, np.int32),
        excess=supply.astype(float),
        potential=jnp.zeros(supply.size),
        stuck=jnp.zeros(supply.size, bool),
        budget=jnp.array(budget, float),
        limit=jnp.array(_FIRST_LIMIT, float),
        sign=jnp.int32(1),
        grounded=jnp.int64(_LARGE_REGION << 32),
        running=yes,
    )
    return _Attempt(first, scale, ~yes, yes)


@stage(donate=("end",), light=True)
def _judge(lattice: Lattice, scale: Real, end: _Round) -> _Attempt:
    """Whether rounding the costs has lost so much that a finer scale is needed."""
    cost, used, finished = _quantised(lattice.cost, scale), end.flow != 0, all_of(end.excess == 0)
    paid, lost = together(
        *(total(jnp.where(used, x * abs(end.flow), 0)) for x in (cost, lattice.cost - cost))
    )
    # The optimum is at most `paid + lost`, and no potential need exceed it.
    finer = jnp.maximum(_POTENTIAL_SHARE * only(largest(abs(end.potential))), _QUANTUM * scale)
    finer = jnp.minimum(finer, paid + lost)
    end = end._replace(flow=end.sign * end.flow, potential=end.sign * end.potential)
    return _Attempt(
        end, finer, finished, finished & (lost > _MOST_LOST * paid) & (2 * finer < scale)
    )


@stage(donate=("start",))
def _balance(lattice: Lattice, scale: Real, per_slice: Any, start: _Round) -> _Round:
    """Rounds for one slice of work."""
    lattice = lattice._replace(cost=_quantised(lattice.cost, scale))
    forest = free_regions(lattice)
    label = forest.label
    greatest = jnp.maximum(only(largest(label)), 1)

    def one_round(carry: tuple[_Round, Real]) -> tuple[_Round, Real]:
        state, spent = carry
        grounds = label >= state.grounded
        ground = jnp.where(grounds, _GROUND, 0)
        routing = Routing.begin(state.flow, state.excess - ground, state.potential)
        limits = Limits(state.budget, per_slice, per_search=state.limit)
        end = route(lattice, routing._replace(stuck=state.stuck), limits)
        flow, excess = gather(lattice, forest, end.flow, end.excess + ground)
        turn = jnp.where(end.paused, jnp.int32(1), jnp.int32(-1))
        budget = state.budget - end.scans
        limit = jnp.where(~end.paused & (state.sign < 0), _GROWTH * state.limit, state.limit)
        # No search exceeds four scans a node, so this ends only rounds that can route nothing.
        hopeful = limit < _GROWTH**3 * (4 * label.size + _FIRST_LIMIT)
        left, left_afloat = together(some(excess != 0), some((excess != 0) & ~grounds))
        following = _Round(
            flow=turn * flow,
            excess=turn * excess,
            potential=turn * end.potential,
            stuck=end.stuck & end.paused,
            budget=budget,
            limit=limit,
            sign=turn * state.sign,
            grounded=jnp.where(left_afloat, state.grounded, greatest),
            running=(budget >= 0) & hopeful & left,
        )
        return following, spent + end.scans

    first = start._replace(grounded=jnp.minimum(greatest, start.grounded)), jnp.zeros(())
    return while_loop(lambda x: x[0].running & (x[1] < per_slice), one_round, first)[0]


def _quantised(cost: Float64[Array, " edges"], scale: Real) -> Float64[Array, " edges"]:
    power = lax.bitcast_convert_type(scale, np.int64) & _EXPONENT_BITS
    quantum = jnp.maximum(_QUANTUM * lax.bitcast_convert_type(power, float), np.finfo(float).tiny)
    return jnp.floor(cost / quantum) * quantum
