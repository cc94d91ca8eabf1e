"""Skipping the searches that cannot find anything. The paper has no such gate."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int32

from ...runtime.arrays import take
from ...runtime.loops import while_loop
from ...runtime.reductions import largest, only
from ...schur import Chunk, visit_all_fronts, write_runs
from ._operators import drop_across, edge_operator, leaf_operator, parent_rows
from ._reduction import Scalar
from ._state import Frame, Implicit, before_writing, counted
from ._windows import Windows, closing, move


def is_shut(windows: Windows, threshold: float) -> Bool[Array, ""]:
    """Whether this step's search is sure to report nothing.

    Proof. Step k moves coordinate i by `h_k u_i` in the local norms, where u is the velocity of
    `measure_speed`, taken anew after every update. The search reports i only if those moves sum to
    `threshold` or more in size, over the steps of a closing window that follow i's last update.
    By the triangle inequality any such sum is at most `Σ |h_k| max|u|` over the whole window,
    which is its `reach`. So while every closing window's reach is below the threshold, no
    coordinate can be reported, whatever the sampler draws.

    A search that reports nothing only settles fronts, which changes no value that can be read.
    Its draws depend on the step and the front alone, so later searches draw as they would have.
    Up to rounding, the path is therefore that of a search in every step. Nothing here asks the
    Schur complements to be exact, for u comes from the operators that are in use.
    """
    return (~closing(windows) | (windows.reach < threshold)).all()


def coast(
    windows: Windows, length: Scalar, speed: Scalar, threshold: float, limit: Int32[Array, ""]
) -> Windows:
    """Move once, and then until the gate opens or the step is `limit`."""
    return while_loop(
        lambda windows: (windows.step < limit) & is_shut(windows, threshold),
        lambda windows: move(windows, length, speed),
        move(windows, length, speed),
    )


def measure_speed(frame: Frame, state: Implicit) -> Implicit:
    """Find `max|u|` by one sweep, where `u = M z_step` is what a unit of c adds to f and s."""
    one = jnp.ones(1)

    def visit(chunk: Chunk, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        potential, rows = carry

        def read() -> Array:
            boundary = take(potential, parent_rows(frame, chunk))
            return edge_operator(frame, state, chunk, boundary, one[None])

        potential = write_runs(
            potential, frame.first_rows(chunk), before_writing(state, read), chunk
        )
        return potential, rows + frame.rows(chunk)

    start = jnp.zeros((*state.settled.potential.shape[:2], 1)), jnp.int32(0)
    potential, rows = visit_all_fronts(frame.tree, frame.links, visit, start, downward=True)
    velocity = leaf_operator(
        drop_across(potential, frame.addresses.ends), one, state.approximation.pull
    )
    return counted(state, swept_rows=rows)._replace(speed=only(largest(jnp.abs(velocity).ravel())))
