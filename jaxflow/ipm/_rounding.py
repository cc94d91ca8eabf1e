"""From a nearly optimal point to an exact one.

Near the end of the path each arc is plainly at a bound or plainly free. A spanning forest of the
roomiest free arcs is then an optimal basis: it fixes the potentials, and takes up the error of
rounding the flow on all other arcs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from .._arrays import add_at, divergence, drop, take
from ..tree import SeparatorTree
from ._forest import route, span
from ._problem import Problem
from ._program import Iterate, Program, resolution
from ._repair import detour
from ._wide import Wide, choose, plus, plus_real, value

# One threshold for all potentials keeps whole differences. This one is far from the halves and
# thirds that symmetric problems give.
_THRESHOLD = 0.381966011


class Rounded(NamedTuple):
    flow: Wide
    potential: Wide
    free: Bool[Array, " arcs"]


def round_iterate(
    tree: SeparatorTree,
    problem: Problem,
    program: Program,
    iterate: Iterate,
    flow: Wide,
    potential: Wide,
    keep_potential: Bool[Array, ""],
    forgiven: Float64[Array, " nodes"],
) -> Rounded:
    """Add an iterate to the flow and potentials that its program was made from.

    `forgiven` is an excess within tolerance, which the program did not try to route.
    """
    unit = resolution(program, iterate.flow)
    pull = (program.cost - drop(tree, iterate.potential)) * (unit.amount / unit.cost)
    down, up = program.down + iterate.flow, program.up - iterate.flow
    falls, rises = down <= jnp.maximum(pull, 0), up <= jnp.maximum(-pull, 0)
    free = ~falls & ~rises

    def move(flow: Wide, change: Array) -> Wide:
        """Bounds are reached by copying them, so that they hold exactly."""
        change = jnp.where(problem.whole_amounts, jnp.round(change), change)
        low = change <= value(problem.lower - flow)
        high = change >= value(problem.upper - flow)
        return choose(low, problem.lower, choose(high, problem.upper, plus(flow, change)))

    def whole(change: Array) -> Array:
        return jnp.where(problem.whole_costs, jnp.floor(change + _THRESHOLD), change)

    def raised(potential: Wide, change: Array) -> Wide:
        return choose(
            problem.whole_costs, plus(potential, whole(change)), plus_real(potential, change)
        )

    change = iterate.potential - _component_means(tree, value(potential) + iterate.potential)
    moved = raised(potential, change)
    fraction = change - whole(change)
    reduced = value(problem.cost - drop(tree, moved)) - drop(tree, fraction)
    forest = span(tree, free, jnp.minimum(down, up), reduced)
    moved = choose(keep_potential, potential, raised(moved, fraction + forest.shift))

    nearby = move(flow, jnp.where(free, iterate.flow, jnp.where(falls, -program.down, program.up)))
    excess = value(problem.supply - divergence(tree, nearby)) - forgiven
    flow = move(nearby, route(tree, forest, excess))

    # The forest's flow is cut off at the bounds, and what is cut looks for another tight way.
    level = value(problem.cost - drop(tree, moved)) == 0
    tight = level | (free & ~problem.whole_costs)
    tight &= tree.tail != tree.head
    down, up = (jnp.where(tight, value(x), 0) for x in (flow - problem.lower, problem.upper - flow))
    excess = value(problem.supply - divergence(tree, flow))
    wanted = problem.whole_amounts & ~iterate.diverged & (program.budget > 0)
    return Rounded(move(flow, detour(tree, down, up, excess, wanted)), moved, free)


def _component_means(
    tree: SeparatorTree, values: Float64[Array, " nodes"]
) -> Float64[Array, " nodes"]:
    both = jnp.stack([values, jnp.ones_like(values)], 1)
    total, count = take(add_at(jnp.zeros_like(both), tree.component, both), tree.component).T
    return total / count
