"""The sum that makes a front's Laplacian: Algorithm 3, lines 34 and 38.

    L^(H) = B[H]ᵀ W B[H] + Σ S̃c(L^(D), ∂D), over the children D of H

Every term on the right is an edge, and is kept as a *cell*: a conductance, with its *target*
among the entries of L^(H). Those entries are the `(f + b) × f` conductances that touch F_H, then
the *pairs* within ∂H. Pairs are in the order of a lower triangle with the ground first, so that
padding comes last and is never read.

Cells lie in *tiles* of eight: the arcs, front by front, then each class's complements. A front's
*inbox* lists the tiles of its terms, so one kernel sums a front whatever the number and the
classes of its children, and whether they are dense or sampled.
"""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32, UInt32

from ..runtime.arrays import add_at, take
from ..tree import NOWHERE, SeparatorTree
from ._links import Links, by_class, iota, locate, offsets, shapes, stable_order, starts
from ._paths import Chunk, chunk_of
from ._sparsify import budgets

TILE = 8
Size = TypeVar("Size", int, Array)


class Assembly(eqx.Module):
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
) -> tuple[Assembly, UInt32[Array, "tiles 8"]]:
    """The layout, and the targets of the arcs and of the dense complements."""
    capacity, length = _complement_sizes(tree, links, density)
    arc_tiles = tree.entry.size // TILE + links.none
    tiles = [cells // TILE * c.fronts for cells, c in zip(capacity, tree.shapes, strict=True)]
    first_tile = offsets([arc_tiles, *tiles])[1:]
    cell, first_own = _arc_cells(links)
    inbox, first_inbox = _inboxes(links, first_own, first_tile, capacity, length)
    pairs = tuple(_boundary_pairs(shape.boundary) for shape in tree.shapes)

    parts = [add_at(jnp.zeros(arc_tiles * TILE, jnp.int32), cell, locate(tree)[1])]
    for kind, shape in enumerate(tree.shapes):
        chunk = chunk_of(links, kind, links.first_front[kind] + iota(shape.fronts))
        parts.append(targets_of(tree, links, chunk, fit(pairs[kind][None], capacity[kind])).ravel())
    targets = jnp.concatenate([part.astype(jnp.uint32) for part in parts]).reshape(-1, TILE)
    return Assembly(cell, inbox, first_inbox, length, pairs, capacity, first_tile), targets


def targets_of(
    tree: SeparatorTree, links: Links, chunk: Chunk, pairs: Int32[Array, "#width cells"]
) -> UInt32[Array, "width cells"]:
    """Where edges of the fronts' complements lie among the entries of their parents' L^(H)."""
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
    layout: Assembly,
    cells: Float[Array, "tiles 8"],
    targets: UInt32[Array, "tiles 8"],
    fronts: Int32[Array, " width"],
    size: int,
) -> Float[Array, "width size"]:
    """The `size` entries of L^(H) for some fronts, summed a strip of each inbox at a time."""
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


def _complement_sizes(
    tree: SeparatorTree, links: Links, density: float | None
) -> tuple[tuple[int, ...], Int32[Array, " fronts+1"]]:
    """The edges of S̃c: the room for them in each class, and their number at each front."""
    sizes = [shape.boundary for shape in tree.shapes]
    capacity, length = [b * (b - 1) // 2 for b in sizes], _triangle(links.boundary_size)
    if density is not None:
        budget = budgets(max(sizes), density)
        # A sampled cell also records its pair, so it takes four words to a dense one's three.
        sampled = [4 * _round(budget[b]) < 3 * n for b, n in zip(sizes, capacity, strict=True)]
        capacity = [int(budget[b]) if sampled[k] else capacity[k] for k, b in enumerate(sizes)]
        limit = take(jnp.asarray(budget), links.boundary_size)
        length = jnp.where(by_class(sampled, links.kind) > 0, limit, length)
    return tuple(map(_round, capacity)), length


def _inboxes(
    links: Links,
    first_own: Int32[Array, " fronts+2"],
    first_tile: tuple[int, ...],
    capacity: tuple[int, ...],
    length: Int32[Array, " fronts+1"],
) -> tuple[Int32[Array, " tiles"], Int32[Array, " fronts+2"]]:
    """The tiles of the terms of each L^(H), and where each front's list begins.

    A front makes two runs of tiles: its arcs for itself, and its complement for its parent.
    """
    front, total = iota(links.none + 1), first_tile[-1]
    place = front - by_class(links.first_front[:-1], links.kind)
    first_passed = by_class(first_tile[:-1], links.kind)
    first_passed += place * by_class((cells // TILE for cells in capacity), links.kind)
    receiver = jnp.concatenate([front, links.parent])
    first = jnp.concatenate([first_own[:-1], first_passed])
    count = jnp.concatenate([jnp.diff(first_own), _round(length) // TILE])
    first_inbox = starts(add_at(jnp.zeros_like(front), receiver, count))
    order = stable_order(receiver)
    first, count = take(first, order), take(count, order)
    shift = jnp.repeat(first - starts(count)[:-1], count, total_repeat_length=total)
    return jnp.clip(shift + iota(total), 0, total - 1), first_inbox


def _arc_cells(links: Links) -> tuple[Int32[Array, " arcs+nodes"], Int32[Array, " fronts+2"]]:
    """The terms of B[H]ᵀ W B[H]: each arc's cell, and each front's first tile of arcs."""
    count = add_at(jnp.zeros_like(links.parent), links.front, jnp.ones_like(links.front))
    first = starts(_round(count.at[-1].set(0)) // TILE)
    front, arc = lax.sort_key_val(links.front, iota(links.front.size))
    cell = iota(arc.size) + take(first * TILE - starts(count), front)
    return add_at(jnp.zeros_like(arc), arc, jnp.where(front < links.none, cell, NOWHERE)), first


def _boundary_pairs(b: int) -> Int32[Array, " pairs"]:
    """The strict lower triangle of a boundary, row by row, as if the ground came first."""
    # Without the barrier XLA would fold the pairs into a large constant.
    position = lax.optimization_barrier(iota(b * (b - 1) // 2))
    # Row r begins at r(r - 1)/2. The rounded root is that row or the next.
    later = jnp.round(jnp.sqrt(2 * position.astype(jnp.float32)) + 0.5).astype(jnp.int32)
    later = jnp.maximum(later - (_triangle(later) > position), 1)
    earlier = position - _triangle(later)
    return jnp.where(earlier == 0, (b - 1) * b + later - 1, (later - 1) * b + earlier - 1)


def _triangle(size: Array) -> Array:
    return size * (size - 1) >> 1


def _round(cells: Size) -> Size:
    return (cells + (TILE - 1)) // TILE * TILE
