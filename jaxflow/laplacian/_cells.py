"""Where arcs and Schur complements are stored, and where each number goes in its front.

Everything that a front sums is a *cell*: a conductance, with a *target* in the front's *table*.
A table is the `(f + b) × f` panel, then the *pairs* of boundary vertices. Pairs are in the order
of a lower triangle with the ground first, so that padding comes last and is never read.

Cells lie in *tiles* of eight: the arcs, front by front, then each class's complements. A front's
*inbox* lists the tiles of its own arcs and of its children, so one kernel sums a front whatever
the number and the classes of its children, and whether they are dense or sampled.
"""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from .._arrays import add_at, take
from ..tree import SeparatorTree
from ._links import (
    Links,
    by_class,
    iota,
    locate,
    num_places,
    offsets,
    shapes,
    stable_order,
    starts,
)
from ._paths import Chunk, chunk_of
from ._sparsify import budgets

TILE = 8
NOWHERE = 2**31 - 1
Size = TypeVar("Size", int, Array)


class Layout(eqx.Module):
    """The addresses that stay fixed when weights change."""

    cell: Int32[Array, " arcs+nodes"]
    """The cell of each arc and tie; out of range for a loop."""
    inbox: Int32[Array, " tiles"]
    first_inbox: Int32[Array, " fronts+2"]
    length: Int32[Array, " fronts+1"]
    """The cells in use for each front's complement."""
    pairs: tuple[Int32[Array, " pairs"], ...]
    """For each class, its pairs in order, as `later * b + earlier`."""
    capacity: tuple[int, ...] = eqx.field(static=True)
    """For each class, the cells of one complement. With fewer than its pairs, it is sampled."""
    first_tile: tuple[int, ...] = eqx.field(static=True)
    """Where each class's complements begin, and last the number of tiles."""

    def is_sampled(self, kind: int) -> bool:
        return self.capacity[kind] < self.pairs[kind].size


def lay_out(
    tree: SeparatorTree, links: Links, density: float | None
) -> tuple[Layout, UInt32[Array, "tiles 8"]]:
    """The layout, and the targets of the arcs and of the dense complements."""
    sizes = [fronts.boundary.shape[2] for fronts in tree.classes]
    length = _triangle(links.boundary_size)
    capacity = [b * (b - 1) // 2 for b in sizes]
    if density is not None:
        budget = budgets(max(sizes), density)
        # A sampled cell also records its pair, so it takes four words to a dense one's three.
        sampled = [4 * _round(budget[b]) < 3 * n for b, n in zip(sizes, capacity, strict=True)]
        capacity = [int(budget[b]) if sampled[k] else capacity[k] for k, b in enumerate(sizes)]
        limit = take(jnp.asarray(budget), links.boundary_size)
        length = jnp.where(by_class(sampled, links.kind) > 0, limit, length)
    capacity = [_round(cells) for cells in capacity]

    arc_tiles = tree.entry.size // TILE + links.none
    tiles = [cells // TILE for cells in capacity]
    first_tile = offsets(
        [arc_tiles, *(n * num_places(c) for n, c in zip(tiles, tree.classes, strict=True))]
    )[1:]
    cell, first_own = _arc_cells(links)

    number = iota(links.none + 1)
    place = number - by_class(links.first_front[:-1], links.kind)
    first_passed = by_class(first_tile[:-1], links.kind) + place * by_class(tiles, links.kind)
    receiver = jnp.concatenate([number, links.parent])
    count = jnp.concatenate([jnp.diff(first_own), _round(length) // TILE])
    order = stable_order(receiver)
    first, ordered = (
        take(jnp.concatenate([first_own[:-1], first_passed]), order),
        take(count, order),
    )
    shift = jnp.repeat(first - starts(ordered)[:-1], ordered, total_repeat_length=first_tile[-1])
    layout = Layout(
        cell=cell,
        inbox=jnp.clip(shift + iota(first_tile[-1]), 0, first_tile[-1] - 1),
        first_inbox=starts(add_at(jnp.zeros_like(number), receiver, count)),
        length=length,
        pairs=tuple(
            _ground_first(fronts.pairs, b) for fronts, b in zip(tree.classes, sizes, strict=True)
        ),
        capacity=tuple(capacity),
        first_tile=first_tile,
    )

    parts = [add_at(jnp.zeros(arc_tiles * TILE, jnp.int32), cell, locate(tree)[1])]
    for kind, pairs in enumerate(layout.pairs):
        chunk = chunk_of(links, kind, number[links.first_front[kind] : links.first_front[kind + 1]])
        pairs = fit(pairs[None], capacity[kind])
        parts.append(targets_of(tree, links, chunk, pairs).ravel())
    return layout, jnp.concatenate([part.astype(jnp.uint32) for part in parts]).reshape(-1, TILE)


def targets_of(
    tree: SeparatorTree, links: Links, chunk: Chunk, pairs: Int32[Array, "#width cells"]
) -> UInt32[Array, "width cells"]:
    """Where pairs of the fronts' boundary vertices lie in their parents' tables."""
    rows = take(links.positions[chunk.kind], chunk.places)
    later, earlier = (
        jnp.take_along_axis(rows, end, 1, mode="promise_in_bounds")
        for end in jnp.divmod(pairs, rows.shape[1])
    )
    f, b = shapes(tree, take(links.kind, take(links.parent, chunk.fronts))[:, None])
    grounded = later == f + b - 1
    pair = jnp.where(
        grounded, _triangle(earlier - f + 1), _triangle(later - f + 1) + earlier - f + 1
    )
    target = jnp.where(earlier < f, later * f + earlier, (f + b) * f + pair)
    # Padding carries no conductance, and goes to a diagonal entry that nobody reads.
    return jnp.where(later > earlier, target, 0).astype(jnp.uint32)


def sum_inboxes(
    layout: Layout,
    cells: Float[Array, "tiles 8"],
    targets: UInt32[Array, "tiles 8"],
    fronts: Int32[Array, " width"],
    size: int,
) -> Float[Array, "width size"]:
    """The tables of some fronts, summed a strip of each inbox at a time."""
    strip = min(max(size // (4 * TILE), 2), 1024)
    begin, end = take(layout.first_inbox, fronts), take(layout.first_inbox, fronts + 1)
    lane = (iota(fronts.size) * size).astype(jnp.uint32)

    def add_strip(turn: Array, tables: Array) -> Array:
        index = begin[:, None] + turn * strip + iota(strip)
        tiles = take(layout.inbox, jnp.minimum(index, layout.inbox.size - 1))
        shift = jnp.where(index < end[:, None], lane[:, None], NOWHERE)
        return add_at(tables, take(targets, tiles) + shift[..., None], take(cells, tiles))

    turns = ((end - begin).max() + strip - 1) // strip
    empty = jnp.zeros_like(cells, shape=fronts.size * size)
    return lax.fori_loop(jnp.int32(0), turns, add_strip, empty).reshape(fronts.size, size)


def fit(values: Array, size: int) -> Array:
    """Cut the rows to a size, or pad them with zeros."""
    return jnp.pad(values[:, :size], ((0, 0), (0, max(size - values.shape[1], 0))))


def _arc_cells(links: Links) -> tuple[Int32[Array, " arcs+nodes"], Int32[Array, " fronts+2"]]:
    """Each arc's cell, and each front's first tile of arcs."""
    count = add_at(jnp.zeros_like(links.parent), links.front, jnp.ones_like(links.front))
    first = starts(_round(count.at[-1].set(0)) // TILE)
    front, arc = lax.sort_key_val(links.front, iota(links.front.size))
    cell = iota(arc.size) + take(first * TILE - starts(count), front)
    return add_at(jnp.zeros_like(arc), arc, jnp.where(front < links.none, cell, NOWHERE)), first


def _ground_first(pairs: UInt32[Array, " pairs"], b: int) -> Int32[Array, " pairs"]:
    later, earlier = jnp.divmod(pairs.astype(jnp.int32), b)
    return jnp.where(earlier == 0, (b - 1) * b + later - 1, (later - 1) * b + earlier - 1)


def _triangle(size: Array) -> Array:
    return size * (size - 1) >> 1


def _round(cells: Size) -> Size:
    return (cells + (TILE - 1)) // TILE * TILE
