"""An inexact point, as an interior point method leaves it, and how exact it has to be."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32

from ..exact import Program
from ..runtime.stages import stage

# One pass resolves real data to _REAL_RESOLUTION · scale, and whole data to
# max(1, _WHOLE_RESOLUTION · scale).
_REAL_RESOLUTION = 1e-5
_WHOLE_RESOLUTION = 1e-10
# At μ = _BARRIER_SHARE · amount · cost, in those resolutions, the basic arcs can be told apart.
_BARRIER_SHARE = 1e-4
# Below μ = _LEAST_BARRIER · amount scale · cost scale, float64 cannot follow the path.
_LEAST_BARRIER = 1e-14


class Iterate(NamedTuple):
    """A point near the end of the central path."""

    flow: Float64[Array, " arcs"]
    potential: Float64[Array, " nodes"]
    steps: Int32[Array, ""]
    diverged: Bool[Array, ""]
    """The program looks infeasible, and the potentials are highest on the side with a surplus."""
    pause: Float64[Array, ""]
    """The barrier at which the method paused, or zero if it came to an end."""


class Resolution(NamedTuple):
    """The smallest amount and cost that one pass tells from zero, and the barrier that takes."""

    amount: Float64[Array, ""]
    cost: Float64[Array, ""]
    barrier: Float64[Array, ""]


def resolution(program: Program, flow: Float64[Array, "..."]) -> Resolution:
    """How far a pass should go: to whole units, or as far as float64 allows."""

    def unit(whole: Array, scale: Array) -> Array:
        real = _REAL_RESOLUTION * scale
        whole_unit = jnp.maximum(1, _WHOLE_RESOLUTION * scale)
        return jnp.where(whole & ~(program.deep & (real <= 1)), whole_unit, real)

    amounts, costs = jnp.maximum(program.amount_scale, jnp.abs(flow).max()), program.cost_scale
    amount, cost = unit(program.whole_amounts, amounts), unit(program.whole_costs, costs)
    barrier = jnp.maximum(_BARRIER_SHARE * amount * cost, _LEAST_BARRIER * amounts * costs)
    return Resolution(amount, cost, barrier)


@stage(light=True)
def origin(program: Program) -> Iterate:
    """The program's start, or else zero, as an iterate that took no step."""
    zero = jnp.zeros_like(program.cost), jnp.zeros_like(program.supply)
    flow, potential = zero if program.start is None else program.start[:2]
    return Iterate(flow, potential, jnp.int32(0), jnp.array(False), jnp.zeros(()))


def is_warm(program: Program) -> Bool[Array, ""]:
    """Whether the origin is near the optimum: a usable start, or an earlier pass's end."""
    drift = program.start and program.start.drift
    return jnp.asarray(program.refines) | (drift.usable if drift else False)
