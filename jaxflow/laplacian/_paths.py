"""Listing the fronts above a few others, and visiting just those in chunks of a fixed size."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, Integer

from ..runtime.arrays import take
from ..tree import SeparatorTree, SizeClass
from ._links import Links, iota

State = TypeVar("State")


class Chunk(NamedTuple):
    """Some fronts of one class and one level. Lanes that are not `live` are padding."""

    kind: int
    fronts: Int32[Array, " width"]
    """`links.none` in padding lanes."""
    places: Int32[Array, " width"]
    """Zero in padding lanes, so always safe to read by; mask writes with `live`."""
    live: Bool[Array, " width"]


def chunk_of(links: Links, kind: int, fronts: Int32[Array, " width"]) -> Chunk:
    """The chunk of the given fronts, which are of class `kind` or are `links.none`."""
    live = fronts != links.none
    return Chunk(kind, fronts, jnp.where(live, fronts - links.first_front[kind], 0), live)


def fronts_of(links: Links, arcs: Integer[Array, " changes"]) -> Int32[Array, " changes"]:
    """The front of each arc or tie. Ids that are negative or too large have none."""
    return links.front.at[arcs].get(mode="fill", fill_value=links.none, wrap_negative_indices=False)


def fronts_above(
    tree: SeparatorTree, links: Links, fronts: Int32[Array, " changes"]
) -> Int32[Array, " listed"]:
    """The paper's P_T: these fronts and their ancestors, once each, by level and then by class.

    The list is padded with `links.none` to `changes * (height + 1)` or the size of the tree.
    """

    def climb(fronts: Array, _: None) -> tuple[Array, Array]:
        return take(links.parent, fronts), take(links.rank, fronts)

    ranks = lax.scan(climb, fronts, length=tree.height + 1)[1].ravel()
    if ranks.size > links.none:
        # A pass over the tree is now cheaper than a sort.
        wanted = jnp.zeros_like(ranks, bool, shape=links.none + 1).at[ranks].set(True)
        listed = links.order
    else:
        ranks = lax.sort(ranks, is_stable=False)
        wanted, listed = jnp.diff(ranks, prepend=-1) != 0, take(links.order, ranks)
    place = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, listed.size)
    return jnp.full_like(listed, links.none).at[place].set(listed, mode="drop")


def visit_fronts(
    tree: SeparatorTree,
    links: Links,
    listed: Int32[Array, " listed"],
    visit: Callable[[Chunk, State], State],
    state: State,
    changes: int | None = None,
    downward: bool = False,
) -> State:
    """Fold `visit` over a list from `fronts_above`, or over `links.order` for the whole tree.

    Children come before their parents, or after them if `downward`. `visit` is traced once for
    each class. `changes`, the number of paths in the list, narrows the chunks to suit it.
    """
    widths = [chunk_width(fronts, changes) for fronts in tree.classes]
    classes = len(widths)
    if downward:
        count = (take(links.kind, listed) < classes).sum(dtype=jnp.int32)
        listed = jnp.roll(listed[::-1], count)
    listed = jnp.pad(listed, (0, max(widths)), constant_values=links.none)
    kinds, levels = take(links.kind, listed), take(links.level, listed)

    def ahead(table: Array, cursor: Array, width: int) -> Array:
        return lax.dynamic_slice(table, [cursor], [width], allow_negative_indices=False)

    def is_next(wanted: range, walk: tuple[Array, State]) -> Array:
        kind = ahead(kinds, walk[0], 1)[0]
        return (wanted.start <= kind) & (kind < wanted.stop)

    def step(k: int, walk: tuple[Array, State]) -> tuple[Array, State]:
        cursor, state = walk
        fronts, kind, level = (ahead(table, cursor, widths[k]) for table in (listed, kinds, levels))
        live = (kind == k) & (level == level[0])
        chunk = chunk_of(links, k, jnp.where(live, fronts, links.none))
        return cursor + live.sum(dtype=jnp.int32), visit(chunk, state)

    # A loop for each class updates the state in place, where `lax.switch` would copy it.
    def each_class(walk: tuple[Array, State]) -> tuple[Array, State]:
        for k in range(classes)[:: -1 if downward else 1]:
            walk = lax.while_loop(partial(is_next, range(k, k + 1)), partial(step, k), walk)
        return walk

    start = jnp.zeros_like(listed, shape=())
    return lax.while_loop(partial(is_next, range(classes)), each_class, (start, state))[1]


def chunk_width(fronts: SizeClass, changes: int | None) -> int:
    """Idle lanes cost as much as live ones, and few paths meet few large fronts on a level."""
    if changes is None:
        return fronts.width
    rows = fronts.eliminated + fronts.boundary.shape[2]
    return max(1, min(changes, fronts.width, max(2**13, 16 * changes) // rows**2))


def slots_of(
    tree: SeparatorTree, chunk: Chunk
) -> tuple[Int32[Array, "width f"], Int32[Array, "width b"]]:
    """The slots of a chunk's eliminated and boundary vertices; the ground's in padding lanes."""
    fronts = tree.classes[chunk.kind]
    f, b = fronts.eliminated, fronts.boundary.shape[2]
    own = fronts.first_slot + chunk.places[:, None] * f + iota(f)
    boundary = take(fronts.boundary.reshape(-1, b), chunk.places).astype(jnp.int32)
    live, ground = chunk.live[:, None], tree.num_slots - 1
    return jnp.where(live, own, ground), jnp.where(live, boundary, ground)


def read_runs(values: Array, start: Int32[Array, " width"], length: int) -> Array:
    """`values[start[i]:][:length]` for each lane."""
    numbers = lax.GatherDimensionNumbers(tuple(range(1, values.ndim + 1)), (), (0,))
    sizes = (length, *values.shape[1:])
    return lax.gather(values, start[:, None], numbers, sizes, mode="promise_in_bounds")


def write_runs(values: Array, start: Int32[Array, " width"], runs: Array, chunk: Chunk) -> Array:
    """The inverse of `read_runs`, for the live lanes."""
    if start.size == 1:
        # A visited chunk's first lane is live, and a slice is much faster than a scatter.
        return lax.dynamic_update_slice_in_dim(
            values, runs[0], start[0], 0, allow_negative_indices=False
        )
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, values.ndim + 1)), (), (0,))
    start = jnp.where(chunk.live, start, values.shape[0])
    return lax.scatter(values, start[:, None], runs, numbers, mode="drop")
