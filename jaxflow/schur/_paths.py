"""Listing the fronts above a few others, and visiting just those in chunks of a fixed size."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, Integer

from ..runtime.arrays import take
from ..runtime.kernels import get, read
from ..tree import SeparatorTree, Shape
from ._links import Links, iota

State = TypeVar("State")


class Chunk(NamedTuple):
    """Some fronts of one class, none above another. Lanes that are not `live` are padding."""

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
    """The paper's P_T: these fronts and their ancestors, once each, by class and then by level.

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
    changes: int,
) -> State:
    """Fold `visit` over a list from `fronts_above`, children before their parents.

    `visit` is traced once for each class. `changes`, the number of paths in the list, narrows the
    chunks to suit it.
    """
    widths = [chunk_width(shape, changes) for shape in tree.shapes]
    listed = jnp.pad(listed, (0, max(widths)), constant_values=links.none)
    kinds, levels = take(links.kind, listed), take(links.level, listed)

    def is_next(k: int, walk: tuple[Array, State]) -> Array:
        return get(kinds, walk[0]) == k

    def step(k: int, walk: tuple[Array, State]) -> tuple[Array, State]:
        cursor, state = walk
        fronts, kind, level = (read(table, cursor, widths[k]) for table in (listed, kinds, levels))
        live = (kind == k) & (level == level[0])
        chunk = chunk_of(links, k, jnp.where(live, fronts, links.none))
        return cursor + live.sum(dtype=jnp.int32), visit(chunk, state)

    walk = jnp.zeros_like(listed, shape=()), state
    for k in range(len(widths)):
        walk = lax.while_loop(partial(is_next, k), partial(step, k), walk)
    return walk[1]


def visit_all_fronts(
    tree: SeparatorTree,
    links: Links,
    visit: Callable[[Chunk, State], State],
    state: State,
    downward: bool = False,
) -> State:
    """The same for the whole tree, a batch at a time. Parents come first if `downward`."""

    def run(kind: int, state: State) -> State:
        first, stop, width = *links.first_front[kind : kind + 2], tree.shapes[kind].width
        used = (links.kind[first:stop:width] == kind).sum(dtype=jnp.int32)

        def step(turn: Array, state: State) -> State:
            fronts = first + width * (used - 1 - turn if downward else turn) + iota(width)
            live = take(links.kind, fronts) == kind
            return visit(chunk_of(links, kind, jnp.where(live, fronts, links.none)), state)

        return lax.fori_loop(jnp.int32(0), used, step, state)

    for kind in range(len(tree.classes))[:: -1 if downward else 1]:
        state = run(kind, state)
    return state


def chunk_width(shape: Shape, changes: int) -> int:
    """Idle lanes cost as much as live ones, and few paths meet few large fronts on a level."""
    return max(1, min(changes, shape.width, max(2**13, 16 * changes) // shape.size**2))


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
    return lax.scatter(values, start[:, None], runs, numbers, unique_indices=True, mode="drop")
