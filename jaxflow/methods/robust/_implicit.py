"""Reading the implicit vectors `y + M z`, where `z = c z_step + z_sum` (Algorithms 5, 6 and 9).

A move only adds to c. *Settling* a front is ComputeMz for that front alone: it pushes the z that
has gathered since its last visit through its edge operator. Once a path from the root is settled,
no stored value depends on the operators along it, so they can be replaced.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float64, Int32

from ...cholesky import product
from ...runtime.arrays import take
from ...schur import Chunk, iota, read_runs, write_runs
from ._centrality import Pull, displaced
from ._operators import SIGNS, drop_across, edge_operator, leaf_operator, parent_rows
from ._reduction import PathPoint
from ._state import Frame, Implicit, Settled, before_writing
from ._windows import current

Changes = Float64[Array, "some 2 channels"]
Sketches = Float64[Array, "width 2 channels sketch"]


class Leaves(NamedTuple):
    """All that it takes to read some coordinates."""

    drop: Float64[Array, "some operators channels"]
    """B x, for the potentials x of their fronts."""
    pull: Pull
    offset: Changes
    """y."""


def settle(frame: Frame, state: Implicit, chunk: Chunk) -> tuple[Settled, Sketches]:
    """Bring up to date some fronts whose parents are, and give their subtrees' sketches."""
    old, windows, start = state.settled, state.windows, frame.first_rows(chunk)
    (f, b), width = frame.shape(chunk.kind), chunk.fronts.size

    def read() -> Settled:
        valid = current(windows, take(old.stamp, chunk.fronts))

        def stored(values: Array) -> Array:
            return jnp.where(valid[:, None, None], values, 0)

        # What c and the parent's potentials have gained since the last visit.
        received = take(old.potential, parent_rows(frame, chunk))
        pending = received - stored(read_runs(old.received, start + f, b))
        elapsed = windows.coefficient - jnp.where(valid, take(old.coefficient, chunk.fronts), 0)

        potential = stored(read_runs(old.potential, start, f + b))
        potential += edge_operator(frame, state, chunk, pending, elapsed)
        sketch = jnp.where(valid[:, None, :, None], take(old.sketch, chunk.fronts), 0)
        sketch += _sketched(frame, state, chunk, pending, elapsed)
        now = jnp.broadcast_to(windows.coefficient, (width, 1, elapsed.shape[1]))
        stamp = jnp.full((width, 1), windows.step)
        return Settled(potential, received, now, stamp, sketch[:, None])

    new = before_writing(state, read)
    places = start, start + f, chunk.fronts, chunk.fronts, chunk.fronts
    tables = (write_runs(*run, chunk) for run in zip(old, places, new, strict=True))
    return Settled(*tables), new.sketch[:, 0]


def _sketched(
    frame: Frame,
    state: Implicit,
    chunk: Chunk,
    pending: Float64[Array, "width b operators channels"],
    elapsed: Float64[Array, "width channels"],
) -> Sketches:
    """Algorithm 9: Φ times the change in a subtree, without entering it.

    The change is linear in the potentials that the subtree receives, and in c for its own z_step.
    """
    (f, b), (width, _, operators, channels) = frame.shape(chunk.kind), pending.shape
    by_boundary = read_runs(state.projected.solved, frame.first_rows(chunk) + f, b)[:, :, 1:]
    by_boundary = by_boundary.reshape(width, b, operators, -1).swapaxes(1, 2)
    pending = pending.transpose(0, 2, 3, 1).reshape(width * operators, channels, b)
    received = product(pending, by_boundary.reshape(width * operators, b, -1), 2, 1)
    own = elapsed[:, None, :, None] * take(state.projected.rate, chunk.fronts)[:, :, None]
    return SIGNS[:, None, None] * received.reshape(width, operators, channels, -1) + own


def leaves(frame: Frame, state: Implicit, index: Int32[Array, " some"]) -> Leaves:
    """Coordinates of settled fronts. Fused, each gather would be repeated for every channel."""
    known = state.approximation

    def scalars() -> tuple[Array, Array, Pull]:
        valid = current(state.windows, take(known.stamp, index))
        return take(frame.addresses.ends, index), valid, Pull(*(take(x, index) for x in known.pull))

    ends, valid, pull = before_writing(state, scalars)
    drop, offset = before_writing(
        state, lambda: (drop_across(state.settled.potential, ends), take(known.offset, index))
    )
    return Leaves(drop, pull, jnp.where(valid[:, None], offset, 0))


def changes(state: Implicit, leaves: Leaves) -> Changes:
    """`y + M z`: how far each coordinate has moved since its last update."""
    return leaves.offset + leaf_operator(leaves.drop, state.windows.coefficient, leaves.pull)


def exact(frame: Frame, state: Implicit) -> PathPoint:
    """Exact (Algorithm 6, line 27): the flow and the slack, once all fronts are settled."""
    known = state.approximation
    total = changes(state, leaves(frame, state, iota(frame.live.size)))[:, :, 0]
    return displaced(known.point, known.pull.scale, state.barrier, *total.T)
