"""The point of the central path at a given barrier.

Phase one ignores the costs and seeks a flow strictly inside the bounds. Where there is none, its
potentials diverge across the arcs that are forced to a bound; those are pinned, and it runs again.
Phase two starts from that flow and goes to the barrier that was asked for. A start that is already
inside the bounds is tried in phase two at once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64, Int32, Integer

from ...exact import StandardForm, Start, value
from ...runtime.arrays import take
from ...runtime.groups import group_sums
from ...runtime.progress import report
from ...runtime.reductions import all_of, any_of, count, only
from ...runtime.stages import repeat, stage
from ...tree import Grounded, Layout, PaddedNetwork, divergence, drop
from .._forest import span
from ._newton import Point, Target, newton_step

_Arcs = Float64[Array, " arcs"]
_Scalar = Float64[Array, ""]
_Flag = Bool[Array, ""]

_PASS_STEPS = 200
# A start that has not led to the centre in about as many steps as a cold solve takes is dropped.
_WARM_STEPS = 12
# A start is tried if its excess and its error of stationarity are within this share of their terms.
_WARM_ERROR = 0.3
_TOLERANCE = 1e-9
_COST_ROUNDING = 1e-12
# In phase one an ordinary reduced cost is about the inverse of the arc's starting slack.
_FORCED, _DIVERGED = 1e10, 1e12
# A flow of this many times any natural amount is going round a cycle without end.
_ENDLESS = 1e14
# Convergence is quadratic, so after a step this short the next would be rounding error. Phase one
# needs only to be inside.
_CENTRAL, _INSIDE = 1e-6, 0.9
# Beside a huge forced flow, a slack below this share of it would be lost to rounding.
_LEAST_MARGIN = 1e-6


class Centre(NamedTuple):
    """A smoothed flow. An arc that is fixed or pinned has a slack of zero."""

    flow: _Arcs
    down: _Arcs
    up: _Arcs
    potential: Float64[Array, " nodes"]
    cluster: Int32[Array, " nodes"]
    """The components that the other arcs form. Potentials have zero mean on each."""
    steps: Int32[Array, ""]
    verified: _Flag


class _Setting(NamedTuple):
    """What every pass shares."""

    given: Target
    cold: Point
    margin: _Arcs
    allowed: _Scalar
    """The imbalance of a cluster that is put down to rounding."""
    ceiling: _Scalar
    max_steps: Int32[Array, ""]


class _Between(NamedTuple):
    """What one pass hands to the next."""

    point: Point
    live: Bool[Array, " arcs"]
    suspect: Bool[Array, " arcs"]
    cluster: Int32[Array, " nodes"]
    steps: Int32[Array, ""]
    inside: _Flag
    warm: _Flag
    running: _Flag
    verified: _Flag


class _Walk(NamedTuple):
    """The state of one pass."""

    point: Point
    steps: Int32[Array, ""]
    last: Int32[Array, ""]
    barrier: _Scalar
    arrived: _Flag
    running: _Flag


def centre(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    problem: StandardForm,
    barrier: _Scalar,
    max_steps: int,
    start: Start | None,
) -> Centre:
    """Minimise the cost plus the barrier, and check the conditions of optimality."""
    setting, first = _prepare(network, problem, barrier, max_steps, start)

    def one_pass(between: _Between) -> _Between:
        between, target, walk = _begin_pass(network, setting, between)

        def advance(walk: _Walk) -> _Walk:
            walk = _advance(network, layout, setting, target, between.inside, walk)
            report(walk.steps, walk.barrier)
            return walk

        walk = repeat(lambda walk: walk.running, advance, walk)
        return _end_pass(network, setting, between, target, walk)

    return _result(setting, repeat(lambda between: between.running, one_pass, first))


def centred(
    cluster: Integer[Array, " nodes"], values: Float64[Array, " nodes"]
) -> Float64[Array, " nodes"]:
    """Values less their cluster's mean."""
    total, size = _totals(cluster, values)
    return values - total / size


def _totals(cluster: Integer[Array, " nodes"], values: Float64[Array, " nodes"]) -> Array:
    """For each node, its cluster's sum and size."""
    both = jnp.stack([values, jnp.ones_like(values)], 1)
    return take(group_sums(cluster, both, cluster.size), cluster).T


@stage(light=True)
def _prepare(
    network: PaddedNetwork,
    problem: StandardForm,
    barrier: _Scalar,
    max_steps: int,
    start: Start | None,
) -> tuple[_Setting, _Between]:
    """A cold point has a flow near zero, which keeps a margin from its bounds."""
    cost, supply, lower, upper = map(value, problem[:4])
    live, least = upper > lower, jnp.clip(0, lower, upper)
    given = Target(cost, supply, lower, upper, live, barrier)
    amount = jnp.abs(supply - divergence(network, least)).max()
    narrowest = jnp.where(live, upper - lower, jnp.inf).min()
    amount = jnp.where(amount > 0, amount, jnp.where(jnp.isinf(narrowest), 1, narrowest))
    margin = jnp.minimum(
        (upper - lower) / 2, jnp.maximum(amount, _LEAST_MARGIN * jnp.abs(least).max())
    )
    flow, nodes = jnp.clip(0, lower + margin, upper - margin), jnp.zeros_like(supply)
    down, up = (jnp.where(live, jnp.maximum(x, margin), 1) for x in (flow - lower, upper - flow))
    cold = Point(flow, down, up, 1 / down, 1 / up, nodes, jnp.zeros_like(flow), nodes)

    amount, dearest = jnp.maximum(margin.max(), jnp.abs(flow).max()), jnp.abs(cost).max()
    slack = problem.slack + problem.bound_error * jnp.abs(supply).sum()
    allowed = jnp.where(problem.whole_amounts, 0.5, 2 * slack + _TOLERANCE * amount)
    widest = jnp.maximum(amount, jnp.where(jnp.isinf(upper), 0, upper - lower).max())
    ceiling = _ENDLESS * jnp.maximum(widest, jnp.where(dearest > 0, barrier / dearest, 0))
    setting = _Setting(given, cold, margin, allowed, ceiling, jnp.int32(max_steps))

    no, cluster = jnp.array(False), jnp.zeros(network.num_nodes, jnp.int32)
    point, warm = (cold, no) if start is None else _warm(network, given, cold, start)
    return setting, _Between(
        point, live, jnp.zeros_like(live), cluster, jnp.int32(0), warm, warm, problem.valid, no
    )


def _warm(network: PaddedNetwork, given: Target, cold: Point, start: Start) -> tuple[Point, _Flag]:
    """The start as a point, and whether it is inside the bounds and near this centre."""
    live, potential = given.live, start.potential.astype(float)
    flow = jnp.where(live, start.flow, cold.flow)
    down, up = (jnp.where(live, x, 1) for x in (flow - given.lower, given.upper - flow))
    low, high, reduced = (
        given.barrier / down,
        given.barrier / up,
        given.cost - drop(network, potential),
    )
    error = jnp.where(live, jnp.abs(reduced - low + high), 0).sum()
    near = error <= _WARM_ERROR * jnp.where(live, jnp.abs(given.cost) + low + high, 0).sum()
    near &= (
        jnp.abs(given.supply - divergence(network, flow)).sum() <= _WARM_ERROR * jnp.abs(flow).sum()
    )
    usable = near & jnp.isfinite(error) & all_of((down > 0) & (up > 0) & jnp.isfinite(flow))
    point = Point(flow, down, up, low, high, potential, reduced, cold.excess)
    return Point(*(jnp.where(usable, *pair) for pair in zip(point, cold, strict=True))), usable


@stage(light=True)
def _begin_pass(
    network: PaddedNetwork, setting: _Setting, between: _Between
) -> tuple[_Between, Target, _Walk]:
    given, cold, inside = setting.given, setting.cold, between.inside
    live, flow, cluster, proven = _pin(network, given, between)
    flow = jnp.where(inside | ~live, flow, cold.flow)
    imbalance, size = _totals(cluster, given.supply - divergence(network, flow))
    sound = between.running & proven & (jnp.abs(imbalance).max() <= setting.allowed)
    down, up = (
        jnp.where(inside, between.point.down, cold.down),
        jnp.where(inside, between.point.up, cold.up),
    )
    spent = jnp.where(live, jnp.abs(given.cost) * jnp.minimum(down, up), 0).sum()
    level = jnp.maximum(
        given.barrier, jnp.where(between.warm, 0, spent / jnp.maximum(only(count(live)), 1))
    )
    level = jnp.where(inside, level, 1)
    target = given._replace(
        # Under phase one's costs the cold point is central, and lacks only conservation.
        cost=jnp.where(live, jnp.where(inside, given.cost, 1 / down - 1 / up), 0),
        supply=given.supply - imbalance / size,
        live=live,
        barrier=jnp.where(inside, given.barrier, 1),
    )
    potential = jnp.where(between.warm, between.point.potential, 0)
    reduced, excess = (
        target.cost - drop(network, potential),
        target.supply - divergence(network, flow),
    )
    point = Point(flow, down, up, level / down, level / up, potential, reduced, excess)
    last = jnp.minimum(
        between.steps + jnp.where(between.warm, _WARM_STEPS, _PASS_STEPS), setting.max_steps
    )
    walk = _Walk(
        point, between.steps, last, level, jnp.array(False), sound & (between.steps < last)
    )
    return between._replace(live=live, cluster=cluster, running=sound), target, walk


@stage()
def _advance(
    network: PaddedNetwork,
    layout: Layout | Grounded,
    setting: _Setting,
    target: Target,
    inside: _Flag,
    walk: _Walk,
) -> _Walk:
    point, progress = newton_step(network, layout, target, walk.point)
    arrived = progress.feasible & (progress.distance < jnp.where(inside, _CENTRAL, _INSIDE))
    lost = ~(jnp.abs(point.flow).max() < setting.ceiling) | jnp.isnan(progress.distance)
    lost |= ~inside & (_strain(setting, target, point).max() > _DIVERGED)
    steps = walk.steps + 1
    return _Walk(
        point, steps, walk.last, progress.barrier, arrived, ~arrived & ~lost & (steps < walk.last)
    )


@stage(light=True)
def _end_pass(
    network: PaddedNetwork, setting: _Setting, between: _Between, target: Target, walk: _Walk
) -> _Between:
    suspect = ~between.inside & (_strain(setting, target, walk.point) > _FORCED)
    # An arc whose reduced cost points away from its bound proves nothing, and waits for a pass.
    suspect &= (walk.point.reduced > 0) == (walk.point.down < walk.point.up)
    verified = between.inside & walk.arrived & _is_central(network, target, walk.point)
    start_failed = between.warm & ~verified
    return between._replace(
        point=Point(
            *(jnp.where(start_failed, *pair) for pair in zip(setting.cold, walk.point, strict=True))
        ),
        suspect=suspect,
        steps=walk.steps,
        inside=~any_of(suspect) & ~start_failed,
        warm=jnp.array(False),
        running=start_failed | between.running & ~between.inside & (walk.arrived | any_of(suspect)),
        verified=verified,
    )


@stage(light=True)
def _result(setting: _Setting, end: _Between) -> Centre:
    point, given = end.point, setting.given
    return Centre(
        point.flow,
        jnp.where(end.live, point.down, point.flow - given.lower),
        jnp.where(end.live, point.up, given.upper - point.flow),
        centred(end.cluster, point.potential),
        end.cluster,
        end.steps,
        end.verified,
    )


def _strain(setting: _Setting, target: Target, point: Point) -> _Arcs:
    return jnp.where(target.live, jnp.abs(point.reduced) * setting.margin, 0)


def _pin(
    network: PaddedNetwork, target: Target, between: _Between
) -> tuple[Bool[Array, " arcs"], _Arcs, Int32[Array, " nodes"], _Flag]:
    """The live arcs, flow and clusters once the suspects are pinned, and whether they had to be.

    They had to be if the clusters have an order in which every pinned arc already carries all
    that it can downhill, for then none can leave its bound and keep the clusters balanced.
    """
    point, ones = between.point, jnp.ones(network.num_arcs)
    cluster = span(network, between.live & ~between.suspect, ones, 0 * ones).root
    pinned = between.suspect & (drop(network, cluster) != 0)
    full = point.reduced < 0
    fall = drop(network, jnp.divide(*_totals(cluster, point.potential)))
    proven = all_of(~pinned | jnp.where(full, fall > 0, fall < 0))
    flow = jnp.where(pinned, jnp.where(full, target.upper, target.lower), point.flow)
    return (
        between.live & ~pinned,
        flow,
        cluster,
        proven & (any_of(pinned) == any_of(between.suspect)),
    )


def _is_central(network: PaddedNetwork, target: Target, point: Point) -> _Flag:
    """Check bounds, conservation and stationarity on the data, trusting no running total."""
    flow, down, up = point.flow, point.down, point.up
    amount = jnp.maximum(jnp.abs(flow).max(), jnp.abs(target.supply).max())
    conserved = jnp.abs(target.supply - divergence(network, flow)) <= _TOLERANCE * amount

    def matches(slack: _Arcs, derived: _Arcs) -> Array:
        near = jnp.abs(slack - derived) <= _TOLERANCE * (amount + slack)
        return (slack > 0) & (derived >= 0) & (near | (slack == derived))

    low, high = target.barrier / down, target.barrier / up
    error = jnp.abs(target.cost - drop(network, point.potential) - low + high)
    noise = _COST_ROUNDING * (jnp.abs(target.cost) + jnp.abs(point.potential).max())
    good = matches(down, flow - target.lower) & matches(up, target.upper - flow)
    good &= error <= _TOLERANCE * (low + high) + noise
    return all_of(conserved) & all_of(good | ~target.live)
