"""Newton steps towards one point of the central path, in float64."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ...runtime.reductions import any_of, count, together
from ...tree import Grounded, Layout, PaddedNetwork, divergence, drop
from ._mehrotra import Bound, Rules, System, mean_product, mehrotra_step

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
    lower = Bound(point.down, point.lower_dual, target.live)
    upper = Bound(point.up, point.upper_dual, target.live & jnp.isfinite(target.upper))
    bounds = jnp.maximum(sum(together(count(lower.present), count(upper.present))), 1)
    system = System(
        reduced=point.reduced,
        supply=point.excess,
        flow=0.0,
        barrier=jnp.where(any_of(target.live), mean_product(lower, upper, bounds), 1),
        bounds=bounds,
        target=target.barrier,
        ground=0.0,
        proximal=0.0,
        flow_scale=jnp.abs(point.flow).max(),
    )
    step = mehrotra_step(network, layout, lower, upper, system, _RULES)
    floor = _LEAST_PRODUCT * target.barrier
    moved = Point(
        point.flow + step.flow,
        step.lower.slack,
        step.upper.slack,
        jnp.maximum(step.lower.dual, floor / step.lower.slack),
        jnp.maximum(step.upper.dual, floor / step.upper.slack),
        point.potential + step.potential,
        point.reduced - drop(network, step.potential),
        point.excess - divergence(network, step.flow),
    )
    progress = Progress(step.primal_length == 1, step.distance, system.barrier)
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
