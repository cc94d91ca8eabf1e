"""When shortest paths stop. Work is counted in scans of a half-arc."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64

from ...exact import Program
from ...runtime.memory import Real
from ...runtime.reductions import count, together, total
from ...runtime.stages import Flag

# An impatient run starts with the share clip(_ADVANCE_NODES / unbalanced nodes, _LEAST_ADVANCE,
# _MOST_ADVANCE) of its budget, which is what a hopeless one wastes. With few unbalanced nodes, one
# search is much of the job.
_LEAST_ADVANCE, _ADVANCE_NODES, _MOST_ADVANCE = 0.005, 8, 0.08
# Progress p earns the share p · (r + (1 - r) p), for the first paths are the shortest. This is r.
_EARLY_RATE = 0.1
# Rounding error: one excess below _DUST · amount_scale, or all below _FLOW_ROUNDING · Σ |excess|.
_DUST = _FLOW_ROUNDING = 2.0**-50
# Within a search, a real reduced cost of up to _COST_ROUNDING · |potential| counts as zero.
_COST_ROUNDING = 2.0**-49
# A kernel returns after this much work, about a second's, so that Python can answer Ctrl-C. Each
# return costs a few passes over the arcs, so on the largest graphs it waits for this many scans.
_SLICE, _SLICE_PER_ARC = 2.0**25, 4


def slice_for(arcs: int) -> np.float64:
    """The work that a kernel does before it pauses."""
    return np.float64(max(_SLICE, _SLICE_PER_ARC * arcs))


class Budget(NamedTuple):
    """The work that shortest paths may do."""

    scans: Real | np.float64
    impatient: Flag
    """Whether to stop as soon as the work runs ahead of the share of supply that is routed."""


UNLIMITED = Budget(np.float64(np.inf), np.False_)


class Limits(NamedTuple):
    """By default the data is exact, and the whole budget may be spent before any progress."""

    budget: Real | float
    per_slice: Real | float
    advance: Real | float = 1.0
    """The share of the budget that needs no progress."""
    per_unit: Real | float = 0.0
    """With `per_node`, the progress made by routing a unit, and by balancing a node."""
    per_node: Real | float = 0.0
    dust: Real | float = 0.0
    """An excess or a deficit no larger is left alone."""
    stranded: Real | float = 0.0
    """The total excess that may prove unable to reach a deficit."""
    rounding: Real | float = 0.0
    """A reduced cost within this share of its potential counts as zero."""
    per_search: Real | float = np.inf
    """A source whose search takes longer is marked as stuck, and passed over."""

    def allowed(self, progress: Real) -> Real:
        """The work allowed at some progress from 0 to 1."""
        earned = progress * (_EARLY_RATE + (1 - _EARLY_RATE) * progress)
        return self.budget * lax.min(self.advance + earned, 1.0)


def unroutable(program: Program, gross: Real) -> Real:
    """The total excess that may be left, where excesses of this total size were to be routed."""
    exact = program.whole_amounts & (gross < 2.0**53)
    return jnp.where(exact, 0, jnp.maximum(program.tolerance, _FLOW_ROUNDING * gross))


def limits_for(
    program: Program, excess: Float64[Array, " nodes"], budget: Budget, per_slice: Real
) -> Limits:
    """Progress is the mean of two shares: of the excess routed, and of the nodes balanced."""
    gross, unbalanced = together(total(jnp.abs(excess)), count(excess != 0))
    unbalanced = jnp.maximum(unbalanced, 1).astype(float)
    tolerance = unroutable(program, gross)
    advance = jnp.clip(_ADVANCE_NODES / unbalanced, _LEAST_ADVANCE, _MOST_ADVANCE)
    return Limits(
        budget=jnp.asarray(budget.scans),
        per_slice=per_slice,
        advance=jnp.where(budget.impatient, advance, 1),
        per_unit=1 / jnp.where(gross > 0, gross, 1),
        per_node=0.5 / unbalanced,
        dust=jnp.minimum(_DUST * program.amount_scale, tolerance / (2 * unbalanced)),
        stranded=tolerance,
        rounding=jnp.where(program.whole_costs, 0, _COST_ROUNDING),
    )
