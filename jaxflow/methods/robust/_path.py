"""Following the central path from restart to restart (Algorithm 2, lines 9 and 20 to 24)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from ...exact import Program
from ...network import PaddedNetwork
from ...runtime.progress import show
from ...runtime.reductions import all_of
from ...runtime.stages import repeat, stage
from .._iterate import Iterate, resolution
from ._centrality import centrality
from ._constants import Constants
from ._explicit import repair
from ._reduction import ArcsAndLayout, Circulation, PathPoint, Scalar, as_iterate, flow_of

Stretch = Callable[[PathPoint, Scalar, Int32[Array, ""], Int32[Array, ""]], PathPoint]
"""Takes a point, t̄, a number of steps to make, and the number made so far."""


class _Progress(NamedTuple):
    """A point on the path, and the stretch that is to follow."""

    point: PathPoint
    barrier: Scalar
    steps: Int32[Array, ""]
    running: Bool[Array, ""]
    next_barrier: Scalar
    next_steps: Int32[Array, ""]


def follow(
    system: ArcsAndLayout,
    program: Program,
    constants: Constants,
    circulation: Circulation,
    stretch: Stretch,
) -> Iterate:
    """Outside `jit`, Python regains control after each stretch."""
    problem = system.network, program, constants, circulation.live

    def to_next_restart(progress: _Progress) -> _Progress:
        point = repair(system, program, circulation.live, progress.point)
        point = stretch(point, progress.next_barrier, progress.next_steps, progress.steps)
        progress = _arrive(*problem, progress, point)
        show("robust path, step {:,.0f}, barrier {:.1e}", progress.steps, progress.barrier)
        return progress

    start = _begin(*problem, circulation.start, circulation.barrier)
    end = repeat(lambda progress: progress.running, to_next_restart, start)
    return as_iterate(system.network, program, circulation.live, end.point, end.barrier, end.steps)


@stage()
def _begin(
    network: PaddedNetwork,
    program: Program,
    constants: Constants,
    live: Array,
    point: PathPoint,
    barrier: Scalar,
) -> _Progress:
    return _plan(network, program, constants, live, point, barrier, jnp.int32(0))


@stage()
def _arrive(
    network: PaddedNetwork,
    program: Program,
    constants: Constants,
    live: Array,
    progress: _Progress,
    point: PathPoint,
) -> _Progress:
    """Take the end of a stretch. A point that left the path is dropped, and ends the run."""
    offset = centrality(point, progress.next_barrier)[1]
    centred = all_of((jnp.abs(offset) < 1) & (point.down > 0) & (point.up > 0))
    point, barrier = jax.tree.map(
        lambda new, old: jnp.where(centred, new, old),
        (point, progress.next_barrier),
        (progress.point, progress.barrier),
    )
    steps = progress.steps + progress.next_steps
    progress = _plan(network, program, constants, live, point, barrier, steps)
    return progress._replace(running=progress.running & centred)


def _plan(
    network: PaddedNetwork,
    program: Program,
    constants: Constants,
    live: Array,
    point: PathPoint,
    barrier: Scalar,
    steps: Int32[Array, ""],
) -> _Progress:
    """t̄ jumps at once to the t of the next restart, so the steps between make for one point."""
    flow = flow_of(network, program, live, point)[: network.num_arcs]
    running = (barrier > resolution(program, flow).barrier) & (steps < program.budget)
    length, factor = constants.stretch(constants.size(live.sum()))
    length = jnp.minimum(length, program.budget - steps).astype(jnp.int32)
    return _Progress(point, barrier, steps, running, factor * barrier, length)
