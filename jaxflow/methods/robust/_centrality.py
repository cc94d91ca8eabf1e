"""The entrywise formulas of a step (Algorithm 1, lines 18 to 22)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ._reduction import Coordinates, PathPoint, Scalar


class Pull(NamedTuple):
    """What a coordinate adds to a step. All are zero where it takes no part."""

    scale: Coordinates
    """The square root of the weight: W^½ = (∇²φ)^-½."""
    direction: Coordinates
    """v = sinh(λγ)."""


def centrality(point: PathPoint, barrier: Scalar) -> tuple[Coordinates, Coordinates]:
    """W^½, and γ: the distance from the central path in the barrier's own norm."""
    low, high = 1 / point.down, 1 / point.up
    scale = 1 / jnp.sqrt(low * low + high * high)
    return scale, scale * (point.slack / barrier - low + high)


def pull(point: PathPoint, live: Bool[Array, " _"], barrier: Scalar, sharpness: float) -> Pull:
    scale, offset = centrality(point, barrier)
    return Pull(jnp.where(live, scale, 0), jnp.where(live, jnp.sinh(sharpness * offset), 0))


def step_length(size: Scalar, energy: Scalar, step_size: float) -> Scalar:
    """h = -α / ‖cosh(λγ)‖, from ‖v‖² and the number of coordinates: cosh² = 1 + sinh²."""
    return -step_size / jnp.sqrt(size + energy)


def displaced(
    point: PathPoint, scale: Coordinates, barrier: Scalar, flow: Coordinates, slack: Coordinates
) -> PathPoint:
    """The point after changes in the local norms: W^-½ Δf and W^½ Δs / t."""
    change = scale * flow
    rise = jnp.where(scale > 0, barrier * slack / scale, 0)
    return PathPoint(point.down + change, point.up - change, point.slack + rise)
