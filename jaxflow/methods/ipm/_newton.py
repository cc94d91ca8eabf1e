"""Newton steps towards one point of the central path, in float64."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ...runtime.reductions import any_of, count, together
from ...tree import Grounded, Layout, PaddedNetwork, divergence, drop
from ._mehrotra import mean_product, mehrotra_step
from ._system import Bound, Given, Rules, Shard, System, products_of

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Scalar = Float64[Array, ""]

_RULES = Rules(to_boundary=0.99, clipped=False, refinements=2)
# An arc that nears its bound with a product below this share of the target would block every step.
_LEAST_PRODUCT = 0.1
# A running excess, or reduced cost, is derived afresh once it has drifted by this share.
_FLOW_DRIFT, _COST_DRIFT = 1e-12, 1e-13


class Target(NamedTuple):
    """The barrier problem to be solved. Arcs that are not live keep their flow."""

    cost: _Arcs
    supply: _Nodes
    lower: _Arcs
    upper: _Arcs
    live: Bool[Array, " arcs"]
    barrier: _Scalar


class Point(NamedTuple):
    """An iterate. With no limit, the slack `up` is infinite and its dual zero.

    Slacks, reduced costs and excesses are updated, not derived: under a small barrier they lie
    below the rounding error of what they derive from, and Newton's method would chase it.
    """

    flow: _Arcs
    down: _Arcs
    up: _Arcs
    lower_dual: _Arcs
    upper_dual: _Arcs
    potential: _Nodes
    reduced: _Arcs
    excess: _Nodes


class Progress(NamedTuple):
    """What a step found."""

    feasible: Bool[Array, ""]
    """The flow took its whole step, and so conserves."""
    distance: _Scalar
    """The largest relative change of a slack or a dual that the centre called for."""
    barrier: _Scalar


def newton_step(
    network: PaddedNetwork, layout: Layout | Grounded, target: Target, point: Point
) -> tuple[Point, Progress]:
    lower, upper = Bound(point.down, point.lower_dual), Bound(point.up, point.upper_dual)
    capped = target.live & jnp.isfinite(target.upper)
    given = Given(network.tail, network.head, point.reduced, target.live, capped)
    bounds = jnp.maximum(sum(together(count(target.live), count(capped))), 1)
    barrier = mean_product([products_of(given, (lower, upper))], bounds)
    system = System(
        potential=jnp.zeros(0),
        supply=point.excess,
        barrier=jnp.where(any_of(target.live), barrier, 1),
        bounds=bounds,
        target=target.barrier,
        ground=0.0,
        proximal=0.0,
        flow_scale=jnp.abs(point.flow).max(),
    )
    shard = Shard.of(lower, upper, network.num_nodes)
    (shard,), course, *_ = mehrotra_step([given], [shard], network.num_arcs, layout, system, _RULES)
    (lower, upper), floor = shard.bounds, _LEAST_PRODUCT * target.barrier
    flow = jnp.where(course.finite, course.primal_length * shard.change, 0)
    rise = jnp.where(course.finite, course.dual_length * course.potential, 0)
    moved = Point(
        point.flow + flow,
        lower.slack,
        upper.slack,
        jnp.maximum(lower.dual, floor / lower.slack),
        jnp.maximum(upper.dual, floor / upper.slack),
        point.potential + rise,
        point.reduced - drop(network, rise),
        point.excess - divergence(network, flow),
    )
    progress = Progress(course.primal_length == 1, course.distance, system.barrier)
    return _refreshed(network, target, moved), progress


def _refreshed(network: PaddedNetwork, target: Target, point: Point) -> Point:
    """Derive afresh whatever has drifted by more than rounding at the present scale."""
    near = jnp.where(point.down <= point.up, target.lower + point.down, target.upper - point.up)
    close = jnp.minimum(point.down, point.up) <= jnp.abs(point.flow).max()
    flow = jnp.where(target.live & close, near, point.flow)
    excess = target.supply - divergence(network, flow)
    reduced = target.cost - drop(network, point.potential)
    flow_drifted = jnp.abs(excess - point.excess).max() > _FLOW_DRIFT * jnp.abs(flow).max()
    scale = jnp.abs(target.cost) + jnp.abs(point.potential).max()
    cost_drifted = any_of(jnp.abs(reduced - point.reduced) > _COST_DRIFT * scale)
    return point._replace(
        flow=flow,
        excess=jnp.where(flow_drifted, excess, point.excess),
        reduced=jnp.where(cost_drifted, reduced, point.reduced),
    )
