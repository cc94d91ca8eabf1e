"""The gated path on explicit vectors: the rival that the implicit vectors and sketches must beat.

It has the windows, threshold and gate of `RobustPath`. But a search reads every coordinate, and
an update factors the whole Laplacian, so it needs no tree of its own and no randomness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxflow import RobustPath
from jaxflow.cholesky import empty_factor
from jaxflow.methods.robust._centrality import displaced, pull, step_length
from jaxflow.methods.robust._explicit import electrical_flow
from jaxflow.methods.robust._gate import coast
from jaxflow.methods.robust._reduction import ArcsAndLayout, PathPoint, outflow
from jaxflow.methods.robust._steps import when
from jaxflow.methods.robust._windows import Windows, closing, current
from jaxflow.runtime.stages import stage


class _Direction(NamedTuple):
    scale: jax.Array
    velocity: jax.Array
    """What a unit of c adds to the flow and to the slack, in the local norms."""
    length: jax.Array
    factor: Any


class _Walk(NamedTuple):
    known: PathPoint
    moved: jax.Array
    """For each channel, how far the flow and the slack are from `known`."""
    direction: _Direction
    windows: Windows
    stale: jax.Array


@stage()
def gated_steps(
    system: ArcsAndLayout,
    method: RobustPath,
    live: jax.Array,
    point: PathPoint,
    barrier: Any,
    steps: Any,
) -> PathPoint:
    """The point after one stretch."""
    count, size = live.size, method.size(live.sum())
    channels, threshold = method.windows(count) + 1, method.threshold(count)

    def project(known: PathPoint, old: _Direction) -> _Direction:
        scale, direction = pull(known, live, barrier, method.sharpness)
        demand = outflow(system.network, scale * direction)
        parallel, factor = electrical_flow(system, scale, demand, old.factor)
        length = step_length(size, (direction**2).sum(), method.step_size)
        return _Direction(scale, jnp.stack([direction - parallel, parallel]), length, factor)

    def turn(walk: _Walk) -> _Walk:
        direction = when(walk.stale, lambda old: project(walk.known, old), walk.direction)
        speed = jnp.abs(direction.velocity).max()
        windows = coast(walk.windows, direction.length, speed, threshold, steps)
        valid = current(windows, walk.windows.step)
        elapsed = windows.coefficient - jnp.where(valid, walk.windows.coefficient, 0)
        moved = jnp.where(valid[:, None, None], walk.moved, 0)
        moved += elapsed[:, None, None] * direction.velocity
        due = jnp.where(closing(windows)[:, None, None], jnp.abs(moved), 0)
        large = (due.max((0, 1)) >= threshold) | (windows.step == steps)
        known = displaced(walk.known, direction.scale, barrier, *jnp.where(large, moved[0], 0))
        return _Walk(known, jnp.where(large, 0, moved), direction, windows, large.any())

    storage = empty_factor(system.layout, jnp.float64)
    direction = _Direction(jnp.zeros(count), jnp.zeros((2, count)), jnp.zeros(()), storage)
    windows = Windows(jnp.int32(0), jnp.zeros(channels), jnp.zeros(channels))
    start = _Walk(point, jnp.zeros((channels, 2, count)), direction, windows, jnp.array(True))
    return lax.while_loop(lambda walk: walk.windows.step < steps, turn, start).known
