"""Work on whole vectors: the repair at a restart, and steps with no data structure."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float64, Int32

from ...cholesky import Factor, empty_factor, factorise, sweep
from ...exact import Program
from ...runtime.stages import stage
from ._centrality import centrality, displaced, pull, step_length
from ._constants import Constants
from ._reduction import (
    ArcsAndLayout,
    Coordinates,
    PathPoint,
    Scalar,
    drops,
    flow_of,
    outflow,
    split,
)


def electrical_flow(
    system: ArcsAndLayout,
    scale: Coordinates,
    demand: Float64[Array, " nodes"],
    storage: Factor | None = None,
) -> tuple[Coordinates, Factor]:
    """W^½ B L⁺ demand, and the factor of L, which is written over `storage`."""
    network, layout = system
    arcs, leaving, entering = split(network, scale**2)
    factor = factorise(layout, arcs, leaving + entering, storage)
    return scale * drops(network, sweep(layout, factor, demand)), factor


@stage()
def repair(system: ArcsAndLayout, program: Program, live: Array, point: PathPoint) -> PathPoint:
    """Route the excess that rounding errors have left, before the bounds close in on it."""
    one, network = jnp.ones(()), system.network
    scale = jnp.where(live, centrality(point, one)[0], 0)
    excess = program.supply - outflow(network, flow_of(network, program, live, point))
    change, _ = electrical_flow(system, scale, excess)
    # Real supplies balance only to their last digit, and no spoke has room for the remainder.
    change = jnp.where(jnp.abs(change).max() < 0.05, change, 0)
    return displaced(point, scale, one, change, jnp.zeros_like(change))


@stage()
def full_steps(
    system: ArcsAndLayout,
    constants: Constants,
    live: Array,
    point: PathPoint,
    barrier: Scalar,
    steps: Int32[Array, ""],
) -> PathPoint:
    """Algorithm 1 with f̄ = f, s̄ = s, and a new factorisation in each step."""
    size = constants.size(live.sum())

    def step(_: Array, carry: tuple[PathPoint, Factor]) -> tuple[PathPoint, Factor]:
        point, storage = carry
        scale, direction = pull(point, live, barrier, constants.sharpness)
        length = step_length(size, (direction**2).sum(), constants.step_size)
        demand = outflow(system.network, scale * direction)
        parallel, factor = electrical_flow(system, scale, demand, storage)
        flow, slack = length * (direction - parallel), length * parallel
        return displaced(point, scale, barrier, flow, slack), factor

    start = point, empty_factor(system.layout, jnp.float64)
    return lax.fori_loop(jnp.int32(0), steps, step, start)[0]
