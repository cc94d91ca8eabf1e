"""The point of the central path at a given barrier.

A first pass ignores the costs and seeks a flow strictly inside the bounds. Where there is none,
its potentials diverge across the arcs that are forced to a bound; those are pinned, and it runs
again. The last pass starts from that flow and goes to the barrier that was asked for.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32, Integer

from .._arrays import add_at, divergence, drop, take
from ..tree import SeparatorTree
from ._forest import span
from ._newton import Point, Progress, Target, newton_step
from ._problem import Problem
from ._wide import value

_Arcs = Float64[Array, " arcs"]
_Flag = Bool[Array, ""]
_PASS_STEPS = 200
_TOLERANCE = 1e-9
# In the first pass an ordinary reduced cost is about the inverse of the arc's starting distance.
_FORCED, _DIVERGED = 1e10, 1e12


class Centre(NamedTuple):
    """A smoothed flow. An arc that is fixed or pinned is at distance zero from its bound."""

    flow: _Arcs
    down: _Arcs
    up: _Arcs
    potential: Float64[Array, " nodes"]
    cluster: Int32[Array, " nodes"]
    """The components that the other arcs form. Potentials have zero mean on each."""
    steps: Int32[Array, ""]
    verified: _Flag


class _Stage(NamedTuple):
    """What one pass hands to the next."""

    point: Point
    live: Bool[Array, " arcs"]
    suspect: Bool[Array, " arcs"]
    cluster: Int32[Array, " nodes"]
    steps: Int32[Array, ""]
    inside: _Flag
    running: _Flag
    verified: _Flag


def centre(
    tree: SeparatorTree, problem: Problem, barrier: Float64[Array, ""], max_steps: int
) -> Centre:
    """Minimise the cost plus the barrier, and check the conditions of optimality."""
    cost, supply, lower, upper = map(value, problem[:4])
    given = Target(cost, supply, lower, upper, upper > lower, barrier)
    start, margin = _start(tree, given)
    amount = jnp.maximum(margin.max(), jnp.abs(start.flow).max())
    allowed = jnp.where(problem.whole_amounts, 0.5, 2 * problem.slack + _TOLERANCE * amount)
    # Past this a flow is circling without end.
    dearest = jnp.abs(cost).max()
    widest = jnp.maximum(amount, jnp.where(jnp.isinf(upper), 0, upper - lower).max())
    ceiling = 1e14 * jnp.maximum(widest, jnp.where(dearest > 0, barrier / dearest, 0))

    def strain(point: Point, live: Array) -> _Arcs:
        return jnp.where(live, jnp.abs(point.reduced) * margin, 0)

    def turn(stage: _Stage) -> _Stage:
        live, flow, cluster, proven = _pin(tree, given, stage)
        flow = jnp.where(stage.inside | ~live, flow, start.flow)
        imbalance, size = _totals(cluster, supply - divergence(tree, flow))
        sound = stage.running & proven & (jnp.abs(imbalance).max() <= allowed)
        down = jnp.where(stage.inside, stage.point.down, start.down)
        up = jnp.where(stage.inside, stage.point.up, start.up)
        spent = jnp.where(live, jnp.abs(cost) * jnp.minimum(down, up), 0).sum()
        level = jnp.where(stage.inside, jnp.maximum(barrier, spent / jnp.maximum(live.sum(), 1)), 1)
        target = given._replace(
            # Under these costs the start is central, and lacks only conservation.
            cost=jnp.where(live, jnp.where(stage.inside, cost, 1 / down - 1 / up), 0),
            supply=supply - imbalance / size,
            live=live,
            barrier=jnp.where(stage.inside, barrier, 1),
        )
        excess = target.supply - divergence(tree, flow)
        point = Point(flow, down, up, level / down, level / up, 0 * supply, target.cost, excess)
        last = jnp.minimum(stage.steps + _PASS_STEPS, max_steps)

        def advance(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
            point, progress = newton_step(tree, target, state[0])
            arrived = _arrived(progress, stage.inside)
            lost = ~(jnp.abs(point.flow).max() < ceiling)
            lost |= ~stage.inside & (strain(point, live).max() > _DIVERGED)
            steps = state[1] + 1
            return point, steps, arrived, ~arrived & ~lost & (steps < last)

        state = point, stage.steps, jnp.array(False), sound & (stage.steps < last)
        point, steps, arrived, _ = lax.while_loop(lambda state: state[3], advance, state)
        suspect = ~stage.inside & (strain(point, live) > _FORCED)
        return _Stage(
            point,
            live,
            suspect,
            cluster,
            steps,
            inside=~suspect.any(),
            running=sound & ~stage.inside & (arrived | suspect.any()),
            verified=stage.inside & arrived & _is_central(tree, target, point),
        )

    no, cluster = jnp.array(False), jnp.zeros(tree.num_nodes, jnp.int32)
    nothing = jnp.zeros_like(given.live)
    stage = _Stage(start, given.live, nothing, cluster, jnp.int32(0), no, problem.valid, no)
    stage = lax.while_loop(lambda stage: stage.running, turn, stage)
    point = stage.point
    return Centre(
        point.flow,
        jnp.where(stage.live, point.down, point.flow - lower),
        jnp.where(stage.live, point.up, upper - point.flow),
        centred(stage.cluster, point.potential),
        stage.cluster,
        stage.steps,
        stage.verified,
    )


def centred(
    cluster: Integer[Array, " nodes"], values: Float64[Array, " nodes"]
) -> Float64[Array, " nodes"]:
    """Values less their cluster's mean."""
    total, size = _totals(cluster, values)
    return values - total / size


def _totals(cluster: Integer[Array, " nodes"], values: Float64[Array, " nodes"]) -> Array:
    """For each node, its cluster's sum and size."""
    both = jnp.stack([values, jnp.ones_like(values)], 1)
    return take(add_at(jnp.zeros_like(both), cluster, both), cluster).T


def _start(tree: SeparatorTree, target: Target) -> tuple[Point, _Arcs]:
    """A flow near zero, and how far it keeps from its bounds."""
    lower, upper, live = target.lower, target.upper, target.live
    least = jnp.clip(0, lower, upper)
    amount = jnp.abs(target.supply - divergence(tree, least)).max()
    narrowest = jnp.where(live, upper - lower, jnp.inf).min()
    amount = jnp.where(amount > 0, amount, jnp.where(jnp.isinf(narrowest), 1, narrowest))
    margin = jnp.minimum((upper - lower) / 2, jnp.maximum(amount, 1e-6 * jnp.abs(least).max()))
    flow = jnp.clip(0, lower + margin, upper - margin)
    down, up = (jnp.where(live, jnp.maximum(x, margin), 1) for x in (flow - lower, upper - flow))
    nodes = jnp.zeros_like(target.supply)
    return Point(flow, down, up, 1 / down, 1 / up, nodes, jnp.zeros_like(flow), nodes), margin


def _pin(
    tree: SeparatorTree, target: Target, stage: _Stage
) -> tuple[Bool[Array, " arcs"], _Arcs, Int32[Array, " nodes"], _Flag]:
    """The live arcs, flow and clusters once the suspects are pinned, and whether they had to be.

    They had to be if the clusters have an order in which every pinned arc already carries all
    that it can downhill, for then none can leave its bound and keep the clusters balanced.
    """
    point, ones = stage.point, jnp.ones(tree.num_arcs)
    forest = span(tree, stage.live & ~stage.suspect, ones, 0 * ones)
    cluster = forest.cluster[forest.rounds - 1]
    pinned = stage.suspect & (drop(tree, cluster) != 0)
    full = point.reduced < 0
    fall = drop(tree, jnp.divide(*_totals(cluster, point.potential)))
    proven = (~pinned | jnp.where(full, fall > 0, fall < 0)).all()
    flow = jnp.where(pinned, jnp.where(full, target.upper, target.lower), point.flow)
    return stage.live & ~pinned, flow, cluster, proven & (pinned.any() == stage.suspect.any())


def _arrived(progress: Progress, final: _Flag) -> _Flag:
    """Convergence is quadratic, so the step after one this short would be rounding error."""
    return progress.feasible & (progress.distance < jnp.where(final, 1e-6, 0.9))


def _is_central(tree: SeparatorTree, target: Target, point: Point) -> _Flag:
    """Check bounds, conservation and stationarity on the data, trusting no running total."""
    flow, down, up = point.flow, point.down, point.up
    amount = jnp.maximum(jnp.abs(flow).max(), jnp.abs(target.supply).max())
    conserved = jnp.abs(target.supply - divergence(tree, flow)) <= _TOLERANCE * amount

    def matches(distance: _Arcs, derived: _Arcs) -> Array:
        near = jnp.abs(distance - derived) <= _TOLERANCE * (amount + distance)
        return (distance > 0) & (derived >= 0) & (near | (distance == derived))

    low, high = target.barrier / down, target.barrier / up
    error = jnp.abs(target.cost - drop(tree, point.potential) - low + high)
    noise = 1e-12 * (jnp.abs(target.cost) + jnp.abs(point.potential).max())
    good = matches(down, flow - target.lower) & matches(up, target.upper - flow)
    good &= error <= _TOLERANCE * (low + high) + noise
    return conserved.all() & (good | ~target.live).all()
