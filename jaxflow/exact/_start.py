"""An earlier solution as a hint. Whatever it holds, it changes only how long a solve takes."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ..network import PaddedNetwork, component_means, divergence, drop
from ..runtime.reductions import all_of, every, together, total
from ..runtime.stages import stage
from ._problem import StandardForm, least_flow, residual_capacities
from ._program import Drift, Program, Start
from ._verify import kilter_numbers, verify
from ._wide import Wide, value, widen

# Data that has moved by more than this share of itself is better solved afresh.
_FARTHEST = 0.1


@stage(light=True)
def try_start(network: PaddedNetwork, problem: StandardForm, start: Start) -> tuple[Start, Start]:
    """Where the driver should begin, and the start made finite, as a change from the least flow.

    The driver begins at the start only if that is optimal, so no other can sway its scales.
    """
    finite = all_of(jnp.isfinite(start.flow)) & all_of(jnp.isfinite(start.potential))

    def read(values: Array, whole: Array) -> Wide:
        values = jnp.where(finite, values, 0)
        return widen(jnp.where(whole, jnp.round(values), values))

    flow, potential = (
        read(start.flow, problem.whole_amounts),
        read(start.potential, problem.whole_costs),
    )
    # A flow that was at a real bound has been rounded to the result's dtype since.
    epsilon = (
        jnp.finfo(start.flow.dtype).eps if jnp.issubdtype(start.flow.dtype, jnp.floating) else 0
    )
    blur = jnp.where(problem.whole_amounts, 0, epsilon * jnp.abs(value(flow)))
    low, high = (room <= blur for room in residual_capacities(problem, flow))
    flow = jnp.where(low, problem.lower, jnp.where(high, problem.upper, flow))

    # Far from zero, potentials could overflow or hide an error in the verifier's tolerance. So
    # could a flow that dwarfs the data, by going round a cycle of no cost.
    least, level = least_flow(problem), value(potential)
    costs, limits = together(
        total(jnp.abs(value(problem.cost))),
        total(
            jnp.abs(value(problem.lower))
            + jnp.where(value(problem.cost) < 0, _finite(problem.upper), 0)
        ),
    )
    mean = component_means(network, level)
    modest = all_of(jnp.abs(mean) <= jnp.abs(level - mean).max() + 1) & (
        jnp.abs(level).max() <= costs
    )
    modest &= jnp.abs(value(flow)).max() <= limits + jnp.abs(value(problem.supply)).sum()
    optimal = modest & verify(network, problem, flow, potential).optimal
    beginning = Start(jnp.where(optimal, flow, least), jnp.where(optimal, potential, 0))
    return beginning, Start(
        value(flow - least), level - jnp.where(problem.whole_costs, jnp.round(mean), mean)
    )


def _finite(bound: Wide) -> Float64[Array, " arcs"]:
    return jnp.where(jnp.isinf(value(bound)), 0, jnp.abs(value(bound)))


@stage(light=True)
def fit_start(
    network: PaddedNetwork, program: Program, start: Start, first: Bool[Array, ""]
) -> Start:
    """A start within a program's bounds, with its drift. Only a first program can use one."""
    flow = vertex = jnp.clip(start.flow, -program.down, program.up)
    reduced = program.cost - drop(network, start.potential)
    kilter = kilter_numbers(reduced, program.down + flow, program.up - flow)
    # An arc is out of kilter because its bound has moved, or its cost: whichever needs the less.
    follows = kilter * program.cost_scale < jnp.abs(reduced) * program.amount_scale
    flow = jnp.where(follows, jnp.where(reduced > 0, -program.down, program.up), flow)
    wrong, basic = (kilter > 0) & ~follows, (flow > -program.down) & (flow < program.up)
    errors, costs, moved, finite = together(
        total(jnp.where(wrong, reduced**2, 0)),
        total(jnp.where(wrong | basic, program.cost**2, 0)),
        total(vertex**2),
        every(jnp.isfinite(reduced)),
    )
    excess = program.supply - divergence(network, flow)
    unrouted, supplied = together(total(excess**2), total(program.supply**2))

    def share(part: Array, whole: Array) -> Array:
        return jnp.where(part > 0, jnp.sqrt(part / whole), 0)

    changes = share(errors, costs), share(unrouted, jnp.where(supplied > 0, supplied, moved))
    usable = first & finite & (moved > 0) & (jnp.maximum(*changes) <= _FARTHEST)
    flow, vertex, potential, cost, amount = (
        jnp.where(usable, x, 0) for x in (flow, vertex, start.potential, *changes)
    )
    return Start(flow, potential, Drift(cost, amount, usable), vertex)
