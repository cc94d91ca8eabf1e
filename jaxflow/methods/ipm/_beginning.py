"""Where the float64 iteration begins: near zero, or near an earlier solution."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float64

from ...exact import Start, plus_real, slacks
from ...network import PaddedNetwork, divergence, drop
from ...runtime.reductions import count, every, only, together, total
from ._curve import Terms
from ._newton import Model, Point, Scale, Target, inside, is_concave, with_residuals
from ._scales import part_maxima
from ._system import Bound

_Arcs = Float64[Array, " arcs"]
_Scalar = Float64[Array, ""]
_Flag = Bool[Array, ""]

# A start is tried if its excess and its error of stationarity are within this share of their terms.
_WARM_ERROR = 0.3
# With no barrier a start lies on its bounds, and is moved off them by at least this share.
_WARM_MARGIN = 1e-4


def first_point(
    network: PaddedNetwork,
    target: Target,
    margin: _Arcs,
    held: _Arcs,
    start: Start | None,
    wanted: _Flag,
) -> tuple[Point, _Flag]:
    """A central point, and whether it is from the start. Arcs that are not live keep `held`."""
    live, lower, upper = target.live, target.lower, target.upper
    faint = target.dear & (target.barrier > 0)
    margin = jnp.where(faint, target.barrier / jnp.abs(target.cost), margin)
    flow = jnp.where(live, jnp.clip(0, lower + margin, upper - margin), held)
    potential, warm, level = jnp.zeros_like(target.supply), jnp.array(False), jnp.zeros(())
    if start is not None:
        *near, warm = _warm(network, target, start)
        warm &= wanted
        cold = flow, potential, margin, level
        flow, potential, margin, level = (
            jnp.where(warm, *pair) for pair in zip(near, cold, strict=True)
        )
        flow = jnp.where(live, flow, held)
    # A margin may lie below the rounding of its bound.
    low, high = live & (flow - lower <= margin), live & (upper - flow <= margin)
    wide = plus_real(
        jnp.where(low, lower, jnp.where(high, upper, flow)) + 0j,
        jnp.where(low, margin, jnp.where(high, -margin, 0)),
    )
    down, up = (jnp.where(live, slack, 1) for slack in slacks(wide, lower, upper))
    model = None if target.curve is None else _first_model(target, flow, margin, warm)
    price = jnp.abs(target.cost) + (0 if model is None else jnp.abs(model.slope))
    if model is not None:
        price += model.curvature * margin
    faint &= margin <= target.negligible
    spent, arcs = together(total(jnp.where(live, price * margin, 0)), count(live & ~faint))
    level = jnp.maximum(target.barrier, jnp.where(warm, level, spent / jnp.maximum(arcs, 1)))
    level = jnp.where(level > 0, level, 1)
    bounds = Bound(down, level / down), Bound(up, level / up)
    point = Point(wide, bounds, potential + 0j, flow, potential, model, faint, 0 * flow)
    return with_residuals(network, target, point), warm


def _first_model(target: Target, flow: _Arcs, margin: _Arcs, warm: _Flag) -> Model:
    """A cold point takes a secant, since at zero a power has no curvature, or an infinite one."""
    assert target.curve is not None
    here, below, above = (
        Terms._make(jnp.where(target.live, x, 0) for x in target.curve(inside(target, at)))
        for at in (flow, flow - margin / 2, flow + margin / 2)
    )
    secant = jnp.where(target.live, (above.slope - below.slope) / margin, 0)
    tangent = jnp.isfinite(here.curvature) & (warm | ~jnp.isfinite(secant))
    curvature = jnp.where(tangent, here.curvature, jnp.where(jnp.isfinite(secant), secant, 0))
    # A function such as abs(flow)**1.5 may have no derivative that JAX can give at zero.
    slope = jnp.where(jnp.isnan(here.slope), (above.slope + below.slope) / 2, here.slope)
    scale = Scale(margin, jnp.abs(target.cost) + part_maxima(target, jnp.abs(slope)))
    return Model(
        slope,
        jnp.maximum(curvature, 0),
        here.value,
        target.curve(inside(target, 0 * flow)).slope,
        jnp.zeros(()),
        jnp.zeros(()),
        is_concave(here, scale) | is_concave(below, scale) | is_concave(above, scale),
        jnp.isnan(here.value + slope),
    )


def _warm(
    network: PaddedNetwork, target: Target, start: Start
) -> tuple[_Arcs, Float64[Array, " nodes"], _Arcs, _Scalar, _Flag]:
    """The flow, potentials, margins and μ of a start, and whether it is near enough to use."""
    live, lower, upper, barrier = target.live, target.lower, target.upper, target.barrier
    flow, potential = jnp.where(live, start.flow, lower), start.potential.astype(float)
    down, up = (jnp.where(live, x, 1) for x in (flow - lower, upper - flow))
    slope = 0.0 if target.curve is None else target.curve(inside(target, flow)).slope
    reduced = target.cost + slope - drop(network, potential)
    low, high = (
        jnp.where(barrier > 0, barrier / slack, jnp.where(slack <= 0, jnp.maximum(force, 0), 0))
        for slack, force in ((down, reduced), (up, -reduced))
    )
    error, terms, moved, arcs, within = together(
        total(jnp.where(live, jnp.abs(reduced - low + high), 0)),
        total(jnp.where(live, jnp.abs(target.cost) + jnp.abs(slope) + low + high, 0)),
        total(jnp.abs(flow)),
        count(live),
        every((down > 0) & (up > 0)),
    )
    excess = only(total(jnp.abs(target.supply - divergence(network, flow))))
    wrong = jnp.maximum(error / terms, excess / moved)
    usable = (wrong <= _WARM_ERROR) & jnp.isfinite(moved + terms) & (within | (barrier == 0))
    if target.curve is None:
        return flow, potential, jnp.minimum(down, up), barrier, usable
    share = jnp.maximum(wrong, _WARM_MARGIN)
    blur = Scale(share * moved / arcs, share * terms / arcs)
    margin = blur.amount / jnp.maximum(1, jnp.abs(reduced) / blur.price)
    margin = jnp.where(barrier > 0, jnp.minimum(down, up), margin)
    margin = jnp.minimum(jnp.where(jnp.isinf(margin), blur.amount, margin), (upper - lower) / 2)
    level = jnp.where(barrier > 0, barrier, blur.amount * blur.price)
    return jnp.clip(flow, lower + margin, upper - margin), potential, margin, level, usable
