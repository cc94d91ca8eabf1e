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

from ...runtime.arrays import take
from ...runtime.loops import while_loop
from ...schur import Links, chunk_of, chunk_width, iota
from ._addresses import Tiles
from ._implicit import changes, leaves, settle
from ._state import Frame, Implicit, Settled, before_writing, counted
from ._windows import closing

Count = Int32[Array, ""]


class SamplerLists(NamedTuple):
    """The lists of one search. They are reused, and only read as far as they were written."""

    chance: Float64[Array, " fronts+1"]
    queue: Int32[Array, " fronts+buffer"]
    """The fronts to be settled. Each class has the places of its own fronts' numbers."""
    entered: Int32[Array, " fronts+buffer"]
    """The fronts that were settled, with `links.none` for each that was not entered."""
    num_settled: Count
    found: Tiles
    num_found: Count


class _Descent(NamedTuple):
    settled: Settled
    search: SamplerLists
    heads: Int32[Array, " classes"]
    tails: Int32[Array, " classes"]
    rows: Count


class _Scan(NamedTuple):
    cursor: Count
    done: Count
    """The tiles already examined in the front at the cursor."""
    found: Tiles
    num_found: Count
    examined: Count
    changed: Count


def first_search(frame: Frame) -> SamplerLists:
    """A search that has found every coordinate, as a restart needs."""
    fronts, addresses = frame.links.none + 1, frame.addresses
    listed = jnp.zeros(fronts + frame.buffer, jnp.int32)
    found = jnp.pad(addresses.tiles, ((0, frame.buffer_tiles), (0, 0)))
    return SamplerLists(
        jnp.ones(fronts), listed, listed, jnp.int32(0), found, addresses.first_tile[-1]
    )


def descend(
    frame: Frame, state: Implicit, search: SamplerLists, everything: Bool[Array, ""]
) -> tuple[Implicit, SamplerLists]:
    """Settle the children of each entered front, a chunk of one class at a time."""
    links, constants, due = frame.links, frame.constants, closing(state.windows)[:, None]
    density = constants.samples / (frame.threshold**2 * constants.sketch_width)

    def visit(kind: int, walk: _Descent) -> _Descent:
        search, head = walk.search, walk.heads[kind]
        width = chunk_width(frame.tree.shapes[kind], frame.buffer)

        def next_fronts() -> Array:
            waiting = head + iota(width) < walk.tails[kind]
            return jnp.where(waiting, _ahead(search.queue, head, width), links.none)

        chunk = chunk_of(links, kind, before_writing(state, next_fronts))
        settled, sketch = settle(frame, state._replace(settled=walk.settled), chunk)

        # The chances along a path telescope, so errors in the ancestors' sketches cancel.
        def draw() -> tuple[Array, Array]:
            above = take(search.chance, take(links.parent, chunk.fronts))
            mass = jnp.where(due, sketch**2, 0).sum((1, 2, 3))
            chance = jnp.where(everything | ~chunk.live, 1, jnp.minimum(above, density * mass))
            return chance, _uniform(state, chunk.fronts) * above < chance

        chance, enters = before_writing(state, draw)
        follows = chunk.live[:, None] & (enters[:, None] | (iota(3) > 0))
        successors = jnp.where(follows, take(frame.addresses.successors, chunk.fronts), links.none)
        queue, tails = _enqueue(links, search.queue, walk.tails, successors.ravel())
        entered, count = jnp.where(enters, chunk.fronts, links.none), _count(chunk.live)
        search = search._replace(
            chance=search.chance.at[chunk.fronts].set(chance, mode="promise_in_bounds"),
            queue=queue,
            entered=lax.dynamic_update_slice(search.entered, entered, [search.num_settled]),
            num_settled=search.num_settled + count,
        )
        heads = walk.heads.at[kind].add(count)
        return _Descent(settled, search, heads, tails, walk.rows + frame.rows(chunk))

    def is_waiting(kind: int, walk: _Descent) -> Array:
        return walk.heads[kind] < walk.tails[kind]

    # A loop for each class updates the tables in place, where `lax.switch` would copy them.
    # The highest fronts go first, so that the small ones below them gather into full chunks.
    def each_class(walk: _Descent) -> _Descent:
        for kind in reversed(range(len(frame.tree.classes))):
            walk = while_loop(partial(is_waiting, kind), partial(visit, kind), walk)
        return walk

    heads, zero = jnp.array(links.first_front[:-1], jnp.int32), jnp.int32(0)
    queue, tails = _enqueue(links, search.queue, heads, frame.addresses.successors[-1, :1])
    search = search._replace(queue=queue, num_settled=zero)
    start = _Descent(state.settled, search, heads, tails, zero)
    end = while_loop(lambda walk: (walk.heads < walk.tails).any(), each_class, start)
    return counted(state, sampled_rows=end.rows)._replace(settled=end.settled), end.search


def examine(frame: Frame, state: Implicit, search: SamplerLists) -> tuple[Implicit, SamplerLists]:
    """List the large coordinates of the entered fronts, a buffer of tiles at a time."""
    due, count = closing(state.windows), frame.live.size

    def turn(scan: _Scan) -> _Scan:
        tiles, cursor, done = _next_tiles(frame, search, scan.cursor, scan.done)
        moved = changes(state, leaves(frame, state, jnp.minimum(tiles, count - 1).ravel()))
        moved = jnp.where(due, jnp.abs(moved), 0).max((1, 2)).reshape(tiles.shape)
        large = (tiles < count) & (moved >= frame.threshold)
        rank = scan.num_found + jnp.cumsum(large.any(1), dtype=jnp.int32)
        place = jnp.where(large.any(1), rank - 1, len(scan.found))
        found = scan.found.at[place].set(jnp.where(large, tiles, count), mode="drop")
        examined, changed = scan.examined + _count(tiles < count), scan.changed + _count(large)
        return _Scan(cursor, done, found, rank[-1], examined, changed)

    zero = jnp.int32(0)
    start = _Scan(zero, zero, search.found, zero, zero, zero)
    end = while_loop(lambda scan: scan.cursor < search.num_settled, turn, start)
    state = counted(state, examined=end.examined, changed=end.changed)
    return state, search._replace(found=end.found, num_found=end.num_found)


def _next_tiles(
    frame: Frame, search: SamplerLists, cursor: Count, done: Count
) -> tuple[Tiles, Count, Count]:
    """The tiles of the entered fronts from the cursor on, and where the next turn begins."""
    size, addresses = frame.buffer_tiles, frame.addresses
    lane = iota(size)
    listed = cursor + lane < search.num_settled
    fronts = jnp.where(listed, _ahead(search.entered, cursor, size), frame.links.none)
    first, stop = take(addresses.first_tile, fronts), take(addresses.first_tile, fronts + 1)
    ends = jnp.cumsum(stop - first, dtype=jnp.int32) - done
    owner = jnp.searchsorted(ends, lane, "right")
    tile = (stop - ends).at[owner].get(mode="fill", fill_value=len(addresses.tiles)) + lane
    tiles = addresses.tiles.at[tile].get(mode="fill", fill_value=frame.live.size)
    finished = _count(ends <= size)
    begun = (ends - (stop - first)).at[finished].get(mode="fill", fill_value=size)
    return tiles, cursor + finished, size - begun


def _enqueue(
    links: Links, queue: Array, tails: Int32[Array, " classes"], fronts: Int32[Array, " some"]
) -> tuple[Array, Int32[Array, " classes"]]:
    """Put each front at the tail of its class. `links.none` has no class."""
    member = take(links.kind, fronts)[:, None] == iota(tails.size)
    ends = tails + jnp.cumsum(member, 0, dtype=jnp.int32)
    place = jnp.where(member, ends - 1, queue.size).min(1)
    return queue.at[place].set(fronts, mode="drop"), ends[-1]


def _ahead(listed: Array, cursor: Count, size: int) -> Array:
    return lax.dynamic_slice(listed, [cursor], [size], allow_negative_indices=False)


def _count(mask: Bool[Array, "..."]) -> Count:
    return mask.sum(dtype=jnp.int32)


def _uniform(state: Implicit, fronts: Int32[Array, " width"]) -> Float64[Array, " width"]:
    """A draw for each front and step. `jax.random` would cost more than the visit."""
    bits = state.seed[0]
    for word in state.seed[1], state.windows.step, fronts:
        bits += word.astype(jnp.uint32)
        for factor in (0x21F0AAAD, 0x735A2D97):
            bits = (bits ^ (bits >> 16)) * factor
        bits ^= bits >> 15
    return bits / 2.0**32
