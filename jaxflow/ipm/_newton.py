"""Primal-dual Newton steps towards one point of the central path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from .._arrays import divergence, drop
from ..laplacian import factorise, sweep
from ..tree import SeparatorTree

_Arcs = Float64[Array, " arcs"]
_Nodes = Float64[Array, " nodes"]
_Scalar = Float64[Array, ""]
_TO_BOUNDARY = 0.99
_MENDS = 2


class Target(NamedTuple):
    """The barrier problem to be solved. Arcs that are not live keep their flow."""

    cost: _Arcs
    supply: _Nodes
    lower: _Arcs
    upper: _Arcs
    live: Bool[Array, " arcs"]
    barrier: _Scalar


class Point(NamedTuple):
    """An iterate. With no limit, `up` is infinite and its price zero.

    Distances, reduced costs and excesses are updated, not derived: under a small barrier they
    lie below the rounding error of what they derive from, and Newton's method would chase it.
    """

    flow: _Arcs
    down: _Arcs
    up: _Arcs
    down_price: _Arcs
    up_price: _Arcs
    potential: _Nodes
    reduced: _Arcs
    excess: _Nodes


class Progress(NamedTuple):
    """What a step found."""

    feasible: Bool[Array, ""]
    """The flow took its whole step, and so conserves."""
    distance: _Scalar
    """The largest relative change of a distance or a price that the centre called for."""


class _Direction(NamedTuple):
    flow: _Arcs
    down_price: _Arcs
    up_price: _Arcs
    rise: _Nodes
    primal: _Scalar
    dual: _Scalar


class _Search(NamedTuple):
    sweeps: Int32[Array, ""]
    step: _Direction
    low: _Arcs
    high: _Arcs
    distance: _Scalar
    more: Bool[Array, ""]


def newton_step(tree: SeparatorTree, target: Target, point: Point) -> tuple[Point, Progress]:
    """One factorisation, with a predictor aimed at the target and a corrector."""
    live, limited = target.live, target.live & jnp.isfinite(target.upper)
    _, down, up, down_price, up_price, _, reduced, excess = point
    weights = jnp.where(live, 1 / (down_price / down + up_price / up), 0)
    factor = factorise(tree, weights, jnp.zeros_like(excess))

    def mean_product(step: _Direction) -> _Scalar:
        low = (down + step.primal * step.flow) * (down_price + step.dual * step.down_price)
        high = (up - step.primal * step.flow) * (up_price + step.dual * step.up_price)
        total = (jnp.where(live, low, 0) + jnp.where(limited, high, 0)).sum()
        return total / jnp.maximum(live.sum() + limited.sum(), 1)

    zero, none = jnp.zeros(()), jnp.zeros_like(down)
    still = _Direction(none, none, none, jnp.zeros_like(excess), zero, zero)
    now = mean_product(still)

    def improve(search: _Search) -> _Search:
        """The predictor, then the corrector, then sweeps that mend what rounding leaked."""
        index, old, mending = search.sweeps, search.step, search.sweeps > 1
        left = jnp.clip((mean_product(old) - target.barrier) / now, 0, 1)
        aim = jnp.maximum(target.barrier, jnp.where(index > 0, left**3 * now, 0))
        # A predictor that fell short says little about the curvature.
        second = old.flow * old.primal * old.dual
        low = jnp.where(mending, search.low, (aim - second * old.down_price) / down)
        high = jnp.where(mending, search.high, (aim + second * old.up_price) / up)
        change = jnp.where(mending, old.flow, -weights * jnp.where(live, reduced - low + high, 0))
        rise = sweep(tree, factor, excess - divergence(tree, change))
        change += weights * drop(tree, rise)
        leak = 2.0**-52 * weights.max() * jnp.abs(rise).max()
        rise += jnp.where(mending, old.rise, 0)
        dlow = jnp.where(live, low - down_price - down_price / down * change, 0)
        dhigh = jnp.where(limited, high - up_price + up_price / up * change, 0)
        rooms = jnp.stack([change / down, -change / up])
        prices = jnp.stack([dlow / down_price, jnp.where(limited, dhigh / up_price, 0)])
        primal, dual = (_TO_BOUNDARY / jnp.maximum(-x.min(), _TO_BOUNDARY) for x in (rooms, prices))
        largest = jnp.maximum(jnp.abs(rooms), jnp.abs(prices)).max()
        return _Search(
            index + 1,
            _Direction(change, dlow, dhigh, rise, primal, dual),
            low,
            high,
            jnp.where(index == 0, largest, search.distance),
            (index == 0) | ((index <= _MENDS) & (leak > 1e-11 * jnp.abs(point.flow).max())),
        )

    search = _Search(jnp.int32(0), still, none, none, zero, jnp.array(True))
    _, step, _, _, distance, _ = lax.while_loop(lambda search: search.more, improve, search)
    change, rise = step.primal * step.flow, step.dual * step.rise
    down, up = down + change, up - change
    # An arc that nears its bound at too low a price would block every later step.
    least = 0.1 * target.barrier
    moved = Point(
        point.flow + change,
        down,
        up,
        jnp.maximum(down_price + step.dual * step.down_price, least / down),
        jnp.maximum(up_price + step.dual * step.up_price, least / up),
        point.potential + rise,
        reduced - drop(tree, rise),
        excess - divergence(tree, change),
    )
    return _refreshed(tree, target, moved), Progress(step.primal == 1, distance)


def _refreshed(tree: SeparatorTree, target: Target, point: Point) -> Point:
    """Derive afresh whatever has drifted by more than rounding at the present scale."""
    near = jnp.where(point.down <= point.up, target.lower + point.down, target.upper - point.up)
    close = jnp.minimum(point.down, point.up) <= jnp.abs(point.flow).max()
    flow = jnp.where(target.live & close, near, point.flow)
    excess = target.supply - divergence(tree, flow)
    reduced = target.cost - drop(tree, point.potential)
    leaked = jnp.abs(excess - point.excess).max() > 1e-12 * jnp.abs(flow).max()
    prices = jnp.abs(target.cost) + jnp.abs(point.potential).max()
    drifted = (jnp.abs(reduced - point.reduced) > 1e-13 * prices).any()
    return point._replace(
        flow=flow,
        excess=jnp.where(leaked, excess, point.excess),
        reduced=jnp.where(drifted, reduced, point.reduced),
    )
