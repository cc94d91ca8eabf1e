"""The steps between two restarts, on the implicit vectors (Algorithm 2, lines 10 to 19)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from ..laplacian._links import iota
from ._centrality import step_length
from ._implicit import exact, move, reweight, update
from ._reduction import Point, Scalar
from ._sampler import Scratch, descend, examine, make_scratch
from ._state import Frame, Implicit, initialise


def approximate(
    frame: Frame, state: Implicit, scratch: Scratch, last: Bool[Array, ""]
) -> tuple[Implicit, Scratch]:
    """Update the coordinates that the sampler finds, or all of them straight after a restart.

    If this is the `last` step, all fronts are settled instead, as `exact` needs.
    """
    first, size = state.step == 0, frame.constants.buffer_size(frame.live.size)
    state, scratch, entered = descend(frame, state, scratch, first | last)
    state, scratch, counts = examine(frame, state, scratch, jnp.where(last, 0, entered), first)

    # What overflows a buffer goes in further turns. The lists are in preorder, so turns share
    # few fronts.
    def in_turns(
        operation: Callable[..., Implicit], state: Implicit, listed: Array, count: Array, size: int
    ) -> Implicit:
        def turn(number: Array, state: Implicit) -> Implicit:
            index = lax.dynamic_slice_in_dim(listed, number * size, size)
            used = number * size + iota(size) < count
            return operation(frame, state, jnp.where(used, index, frame.live.size))

        overflows = state.work.overflows + ((count > size) & ~first)
        state = state._replace(work=state.work._replace(overflows=overflows))
        return lax.fori_loop(jnp.int32(0), (count + size - 1) // size, turn, state)

    state = in_turns(update, state, scratch.changed, counts[0], size)
    return in_turns(reweight, state, scratch.touched, counts[1], size), scratch


def step(
    frame: Frame, state: Implicit, scratch: Scratch, last: Bool[Array, ""]
) -> tuple[Implicit, Scratch]:
    state, scratch = approximate(frame, state, scratch, last)
    moved = move(state, step_length(frame.size, state.energy, frame.constants.step_size))
    return state._replace(
        clock=jnp.where(last, state.clock, moved.clock),
        step=jnp.where(last, state.step, moved.step),
    ), scratch


def implicit_steps(
    frame: Frame, point: Point, barrier: Scalar, steps: Int32[Array, ""], salt: Int32[Array, ""]
) -> Point:
    """Initialise, make the steps, and give the exact point."""
    state, _ = lax.fori_loop(
        jnp.int32(0),
        steps + 1,
        lambda number, carry: step(frame, carry[0], carry[1], number == steps),
        (initialise(frame, point, barrier, salt), make_scratch(frame)),
    )
    return exact(frame, state)
