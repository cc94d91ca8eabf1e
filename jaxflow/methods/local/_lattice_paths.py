"""Successive shortest paths on a lattice, in little memory.

Where costs vary widely, a search out of a cheap region floods it, while the search into it from the
other end is short. So rounds alternate between excesses and, with all signs reversed, deficits,
and put off the searches that exceed a growing limit.

A large region of no cost would be flooded from either end. Such regions are grounded: each takes
any excess and fills any deficit. What they owe each other is settled with the largest alone.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, Int64

from ...runtime.kernels import kernel
from ...runtime.reductions import all_of, any_of, largest, only, together, total
from ...runtime.stages import repeat, stage
from ._dijkstra import Routing
from ._forest import gather
from ._lattice import Lattice
from ._limits import Limits, slice_for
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

    def signed(self) -> "_Round":
        """From the round's signs to the true ones, or back."""
        return self._replace(**{x: self.sign * getattr(self, x) for x in self._fields[:3]})


class _Attempt(NamedTuple):
    """The rounds at one scale of the costs."""

    round: _Round
    """With its true signs."""
    scale: Real
    left: Id
    fresh: Bool[Array, ""]
    """Whether the rounds are to start again."""
    finished: Bool[Array, ""]
    running: Bool[Array, ""]


def lattice_paths(lattice: Lattice, supply: Int32[Array, " nodes"], budget: Any) -> LatticeFlow:
    """Route the supply in `budget` scans."""
    per_slice = slice_for(lattice.cost.size)
    end = repeat(
        lambda last: last.running,
        lambda last: _go_on(lattice, supply, per_slice, last),
        _first_attempt(lattice, supply, budget),
    )
    return LatticeFlow(end.round.flow, end.round.potential, end.finished)


@stage(light=True)
def _first_attempt(lattice: Lattice, supply: Int32[Array, " nodes"], budget: Real) -> _Attempt:
    scale, yes = only(largest(lattice.cost, jnp.isfinite(lattice.cost))), jnp.array(True)
    return _Attempt(_first_round(supply, budget), scale, jnp.int32(_ATTEMPTS), ~yes, ~yes, yes)


def _first_round(supply: Int32[Array, " nodes"], budget: Real) -> _Round:
    return _Round(
        flow=jnp.zeros(2 * supply.size, np.int32),
        excess=supply.astype(float),
        potential=jnp.zeros(supply.size),
        stuck=jnp.zeros(supply.size, bool),
        budget=jnp.array(budget, float),
        limit=jnp.array(_FIRST_LIMIT, float),
        sign=jnp.int32(1),
        grounded=jnp.int64(_LARGE_REGION << 32),
    )


@stage(donate=("last",))
def _go_on(
    lattice: Lattice, supply: Int32[Array, " nodes"], per_slice: Any, last: _Attempt
) -> _Attempt:
    """Go on for one slice of work, or to the end of the attempt."""
    cost = _quantised(lattice.cost, last.scale)
    starts = _first_round(supply, last.round.budget), last.round.signed()
    start = jax.tree.map(functools.partial(jnp.where, last.fresh), *starts)
    end, paused = _balance(lattice._replace(cost=cost), start, per_slice)
    used, finished = end.flow != 0, all_of(end.excess == 0)
    paid, lost = together(
        *(total(jnp.where(used, x * abs(end.flow), 0)) for x in (cost, lattice.cost - cost))
    )
    again = finished & (lost > _MOST_LOST * paid) & (last.left > 1)
    finer = jnp.maximum(only(largest(abs(end.potential))), _QUANTUM * last.scale)
    scale = jnp.where(again, finer, last.scale)
    return _Attempt(end.signed(), scale, last.left - again, again, finished, again | paused)


def _balance(lattice: Lattice, start: _Round, per_slice: Real) -> tuple[_Round, Bool[Array, ""]]:
    """Rounds for one slice of work, and whether more are to come."""
    forest, label = free_regions(lattice)
    greatest = jnp.maximum(only(largest(label)), 1)

    def unfinished(state: _Round) -> Bool[Array, ""]:
        # No search exceeds four scans a node, so this ends only rounds that can route nothing.
        hopeful = state.limit < _GROWTH**3 * (4 * label.size + _FIRST_LIMIT)
        return (state.budget >= 0) & hopeful & any_of(state.excess != 0)

    def one_round(carry: tuple[_Round, Real]) -> tuple[_Round, Real]:
        state, spent = carry
        grounds = label >= state.grounded
        ground = jnp.where(grounds, _GROUND, 0)
        routing = Routing.begin(state.flow, state.excess - ground, state.potential)
        limits = Limits(state.budget, per_slice, per_search=state.limit)
        end = route(lattice, routing._replace(stuck=state.stuck), limits)
        flow, excess = kernel(gather)(lattice, forest, end.flow, end.excess + ground)
        turn = jnp.where(end.paused, jnp.int32(1), jnp.int32(-1))
        return _Round(
            flow=turn * flow,
            excess=turn * excess,
            potential=turn * end.potential,
            stuck=end.stuck & end.paused,
            budget=state.budget - end.scans,
            limit=jnp.where(~end.paused & (state.sign < 0), _GROWTH * state.limit, state.limit),
            sign=turn * state.sign,
            grounded=jnp.where(all_of((excess == 0) | grounds), greatest, state.grounded),
        ), spent + end.scans

    start = start._replace(grounded=jnp.minimum(greatest, start.grounded))
    end, _ = lax.while_loop(
        lambda carry: unfinished(carry[0]) & (carry[1] < per_slice),
        one_round,
        (start, jnp.zeros(())),
    )
    return end, unfinished(end)


def _quantised(cost: Float64[Array, " edges"], scale: Real) -> Float64[Array, " edges"]:
    power = lax.bitcast_convert_type(scale, np.int64) & _EXPONENT_BITS
    quantum = jnp.maximum(_QUANTUM * lax.bitcast_convert_type(power, float), np.finfo(float).tiny)
    return jnp.floor(cost / quantum) * quantum
