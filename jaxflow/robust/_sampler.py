"""Finding the coordinates that have moved, from the sketches alone (Algorithms 7 and 8).

Let q hold the changes over all windows that close with this step. The descent enters a front
with a chance proportional to its subtree's sketched ‖q‖², and all samples share one descent.
The coordinates of an entered front are computed exactly, and the large ones are reported.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from .._arrays import take
from ..laplacian._links import iota
from ._implicit import changes, settle
from ._state import Frame, Implicit, Settled, before_writing, closing

_STRIP = 32


class Scratch(NamedTuple):
    """Lists that are reused from step to step, and only read as far as they were written."""

    chance: Float64[Array, " fronts+1"]
    entered: Int32[Array, " fronts+1"]
    changed: Int32[Array, " coordinates+buffer"]
    touched: Int32[Array, " fronts+buffer"]
    """One coordinate of each front that holds a changed one."""


class _Search(NamedTuple):
    cursor: Int32[Array, ""]
    done: Int32[Array, ""]
    """The coordinates already examined in the front at the cursor."""
    found: Bool[Array, ""]
    changed: Int32[Array, " coordinates+buffer"]
    touched: Int32[Array, " fronts+buffer"]
    counts: tuple[Int32[Array, ""], Int32[Array, ""]]
    examined: Array


class _Descent(NamedTuple):
    front: Int32[Array, ""]
    settled: Settled
    chance: Float64[Array, " fronts+1"]
    entered: Int32[Array, " fronts+1"]
    length: Int32[Array, ""]
    rows: Array


def make_scratch(frame: Frame) -> Scratch:
    fronts, count = frame.blank.links.none + 1, frame.live.size
    spare = frame.constants.buffer_size(count)
    lists = (jnp.zeros(size, jnp.int32) for size in (fronts, count + spare, fronts + spare))
    return Scratch(jnp.ones(fronts), *lists)


def threshold(frame: Frame) -> float:
    """A coordinate's error is a sum of at most one unreported change for each length of window."""
    return frame.constants.tolerance / frame.windows


def descend(
    frame: Frame, state: Implicit, scratch: Scratch, everything: Bool[Array, ""]
) -> tuple[Implicit, Scratch, Int32[Array, ""]]:
    """Settle the children of each entered front. Gives the length of `scratch.entered`."""
    links, addresses, constants = state.schur.links, frame.addresses, frame.constants
    density = constants.samples / (threshold(frame) ** 2 * constants.sketch_width)
    due = closing(state)[:, None]

    def visit(kind: int, walk: _Descent) -> _Descent:
        front = walk.front
        settled, sketch = settle(frame, state._replace(settled=walk.settled), kind, front)

        # The chances along a path telescope, so errors in the ancestors' sketches cancel.
        def draw() -> tuple[Array, Array]:
            above = take(walk.chance, take(links.parent, front))
            mass = jnp.where(due, sketch**2, 0).sum()
            chance = jnp.where(everything, 1, jnp.minimum(above, density * mass))
            return chance, _uniform(state, front) * above < chance

        chance, enters = before_writing(state, draw)
        size = take(addresses.first_row, front + 1) - take(addresses.first_row, front)
        return _Descent(
            jnp.where(enters, take(addresses.below, front), take(addresses.beyond, front)),
            settled,
            _put(walk.chance, front, chance),
            _put(walk.entered, walk.length, front),
            walk.length + enters,
            walk.rows + size,
        )

    def is_of(kind: int, walk: _Descent) -> Array:
        return take(links.kind, walk.front) == kind

    # A loop for each class updates the tables in place, where `lax.switch` would copy them.
    def each_class(walk: _Descent) -> _Descent:
        for kind in range(len(frame.tree.classes)):
            walk = lax.while_loop(partial(is_of, kind), partial(visit, kind), walk)
        return walk

    start = _Descent(
        addresses.below[-1], state.settled, *scratch[:2], jnp.int32(0), state.work.sampled_rows
    )
    end = lax.while_loop(lambda walk: walk.front < links.none, each_class, start)
    state = state._replace(settled=end.settled, work=state.work._replace(sampled_rows=end.rows))
    return state, scratch._replace(chance=end.chance, entered=end.entered), end.length


def examine(
    frame: Frame,
    state: Implicit,
    scratch: Scratch,
    entered: Int32[Array, ""],
    everything: Bool[Array, ""],
) -> tuple[Implicit, Scratch, tuple[Int32[Array, ""], Int32[Array, ""]]]:
    """List the entered fronts' large coordinates. Gives the lengths of `changed` and `touched`."""
    addresses, due = frame.addresses, closing(state)

    def strip(walk: _Search) -> _Search:
        front, (count, fronts) = take(scratch.entered, walk.cursor), walk.counts
        place = take(addresses.first_member, front) + walk.done + iota(_STRIP)
        end = take(addresses.first_member, front + 1)
        index = take(addresses.members, jnp.minimum(place, frame.live.size - 1))
        moved = jnp.where(due, jnp.abs(changes(frame, state, index)), 0).max((1, 2))
        large = (place < end) & (everything | (moved >= threshold(frame)))
        rank = count + jnp.cumsum(large, dtype=jnp.int32)
        target = jnp.where(large, rank - 1, walk.changed.size)
        last, found = place[-1] + 1 >= end, walk.found | (rank[-1] > count)
        return _Search(
            walk.cursor + last,
            jnp.where(last, 0, walk.done + _STRIP),
            found & ~last,
            walk.changed.at[target].set(index, mode="drop"),
            _put(walk.touched, fronts, index[0]),
            (rank[-1], fronts + (found & last)),
            walk.examined + (place < end).sum(),
        )

    zero = jnp.int32(0)
    start = _Search(zero, zero, jnp.array(False), *scratch[2:], (zero, zero), state.work.examined)
    end = lax.while_loop(lambda walk: walk.cursor < entered, strip, start)
    work = state.work._replace(examined=end.examined, changed=state.work.changed + end.counts[0])
    scratch = scratch._replace(changed=end.changed, touched=end.touched)
    return state._replace(work=work), scratch, end.counts


def _put(table: Array, index: Int32[Array, ""], value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)


def _uniform(state: Implicit, front: Int32[Array, ""]) -> Float64[Array, ""]:
    """A draw for each front and step. `jax.random` would cost more than the visit."""
    bits = state.seed[0]
    for word in state.seed[1], state.step, front:
        bits += word.astype(jnp.uint32)
        for factor in (0x21F0AAAD, 0x735A2D97):
            bits = (bits ^ (bits >> 16)) * factor
        bits ^= bits >> 15
    return bits / 2.0**32
