"""Proofs that there is no optimum. Each is found by a heuristic and then checked on the data."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64

from .._arrays import add_at, divergence, max_at, take
from ..tree import SeparatorTree
from ._problem import Problem
from ._verify import Residuals
from ._wide import choose, value

_LEVELS = 64


def unbalanced_component(tree: SeparatorTree, problem: Problem) -> Bool[Array, " nodes"]:
    """The connected component whose supplies are furthest from summing to zero."""
    net = add_at(jnp.zeros_like(problem.supply), tree.component, problem.supply)
    return tree.component == jnp.argmax(jnp.abs(value(net)))


def best_level_set(
    tree: SeparatorTree, residuals: Residuals, potential: Float64[Array, " nodes"]
) -> Bool[Array, " nodes"]:
    """Of the sets of nodes above a potential, the one with the most excess that cannot leave."""
    low, high = potential.min(), potential.max()
    level = (high - potential) / jnp.where(high > low, high - low, 1) * (_LEVELS - 1)
    level = jnp.clip(level.astype(jnp.int32), 0, _LEVELS - 1)
    tail, head = take(level, tree.tail), take(level, tree.head)
    # Room beyond the whole excess rules a set out already, and would swamp the sums.
    room = jnp.where(tail < head, residuals.up, jnp.where(tail > head, residuals.down, 0))
    room = jnp.minimum(room, jnp.abs(residuals.excess).sum())
    change = add_at(
        jnp.zeros(_LEVELS),
        jnp.concatenate([level, jnp.minimum(tail, head), jnp.maximum(tail, head)]),
        jnp.concatenate([residuals.excess, -room, room]),
    )
    return level <= jnp.argmax(jnp.cumsum(change))


def shortfall(
    tree: SeparatorTree, problem: Problem, inside: Bool[Array, " nodes"]
) -> tuple[Float64[Array, ""], Array]:
    """The supply that cannot leave a set (negative: demand that cannot enter), and its arcs.

    Zero if the set proves nothing.
    """
    tail, head = take(inside, tree.tail), take(inside, tree.head)
    leaves, enters = tail & ~head, head & ~tail
    net = choose(inside, problem.supply, 0).sum(0)
    most = choose(leaves, problem.upper, choose(enters, -problem.lower, 0)).sum(0)
    least = choose(leaves, problem.lower, choose(enters, -problem.upper, 0)).sum(0)
    surplus, deficit = value(net - most), value(net - least)
    margin = 0.9 * problem.slack
    short = jnp.where(surplus > margin, surplus, jnp.where(deficit < -margin, deficit, 0))
    return short, (leaves | enters).sum(dtype=jnp.int32)


def negative_cycle(
    tree: SeparatorTree, problem: Problem, residuals: Residuals, flow: Float64[Array, " arcs"]
) -> Bool[Array, " arcs"]:
    """A verified negative cycle of arcs with no limit, or no arcs.

    At the optimum under an artificial limit, an arc that is still too cheap closes a cycle of
    arcs that are not too dear.
    """
    n, arcs = tree.num_nodes, jnp.arange(tree.num_arcs, dtype=jnp.int32)
    nodes = jnp.arange(n, dtype=jnp.uint32)
    usable = jnp.isinf(residuals.up) & (residuals.reduced <= 0)
    first = jnp.argmax(jnp.where(usable & (residuals.reduced < 0), flow, -jnp.inf))
    goal, start = tree.tail[first], tree.head[first]

    def successor(choice: Array) -> Array:
        return jnp.where(choice >= 0, take(tree.head, jnp.maximum(choice, 0)), nodes)

    def any_arc(mask: Array) -> Array:
        return max_at(jnp.full(n, -1, jnp.int32), tree.tail, jnp.where(mask, arcs, -1))

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Follow all choices at once, so that a long cycle takes few rounds."""
        choice, reached, _ = state
        reached, _ = lax.fori_loop(
            0,
            n.bit_length(),
            lambda _, s: (s[0] | take(s[0], s[1]), take(s[1], s[1])),
            (reached, successor(choice)),
        )
        entry = any_arc(usable & take(reached, tree.head))
        new = ~reached & (entry >= 0)
        return jnp.where(new, entry, choice), reached | new, new.any() & ~reached[start]

    heavy = any_arc(usable & (flow >= flow[first] / 2))
    wanted = usable[first] & (residuals.reduced[first] < 0)
    choice = jnp.where(nodes == goal, first.astype(jnp.int32), heavy)
    choice, _, _ = lax.while_loop(lambda s: s[2], search, (choice, nodes == goal, wanted))
    visited, _ = lax.fori_loop(
        0,
        n.bit_length(),
        lambda _, s: (max_at(s[0], s[1], s[0]), take(s[1], s[1])),
        ((nodes == goal).astype(jnp.int32), successor(choice)),
    )
    cycle = take(jnp.where(visited > 0, choice, -1), tree.tail) == arcs

    costs = choose(cycle, problem.cost, 0)
    margin = jnp.where(problem.whole_costs, 0, 2.0**-48 * jnp.abs(value(costs)).sum())
    closed = ~divergence(tree, cycle.astype(jnp.int32)).any()
    unlimited = (jnp.isinf(value(problem.upper)) | ~cycle).all()
    return cycle & closed & unlimited & (value(costs.sum(0)) < -margin)
