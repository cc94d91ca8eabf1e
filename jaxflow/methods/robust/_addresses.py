"""Where the implicit vectors keep things, and the order in which the sampler meets the fronts.

Each front has a run of *rows*, one for each of its eliminated and boundary vertices. One spare
row at the end stands for the hub, whose potential is zero. A front's coordinates are listed in
*tiles* of equal length, so that a sum over them is a matrix product.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from ...runtime.arrays import add_at, max_at, take
from ...schur import Links, iota, locate, shapes, stable_order, starts
from ...tree import SeparatorTree

# A leaf holds a few dozen coordinates, so longer tiles would be mostly padding.
TILE = 16
Tiles = Int32[Array, "tiles tile"]
"""Coordinates, each row of one front. The number of coordinates is padding."""


class Addresses(NamedTuple):
    first_row: Int32[Array, " fronts+2"]
    front: Int32[Array, " coordinates"]
    """The front that holds each coordinate."""
    ends: Int32[Array, "coordinates 2"]
    """The rows of its tail and head in that front."""
    edge: Int32[Array, " coordinates"]
    """Its id among the Laplacian's weights. Spokes and loops go with their node's tie."""
    tiles: Tiles
    """The live coordinates of front `i` are `tiles[first_tile[i] : first_tile[i + 1]]`."""
    first_tile: Int32[Array, " fronts+2"]
    successors: Int32[Array, "fronts+1 3"]
    """A first child and two later siblings, or `links.none`, whose own child is the first root."""


def spare_row(tree: SeparatorTree) -> int:
    return sum(shape.fronts * shape.size for shape in tree.shapes)


def address(tree: SeparatorTree, links: Links, live: Bool[Array, " coordinates"]) -> Addresses:
    arcs, nodes, spare = tree.num_arcs, tree.num_nodes, spare_row(tree)
    sizes = [jnp.full(shape.fronts, shape.size, jnp.int32) for shape in tree.shapes]
    # Without the barrier XLA would spend seconds folding the sum into a constant.
    first_row = starts(lax.optimization_barrier(jnp.concatenate([*sizes, jnp.ones(1, jnp.int32)])))

    loop = tree.tail == tree.head
    ties = arcs + iota(nodes)
    own = jnp.where(loop, arcs + tree.tail.astype(jnp.int32), iota(arcs))
    edge = jnp.concatenate([own, ties, ties])
    front, entry = (take(table, edge) for table in locate(tree))
    f = jnp.maximum(shapes(tree, take(links.kind, front))[0], 1)
    later, earlier = (take(first_row, front) + row for row in jnp.divmod(entry, f))
    later = jnp.where(edge < arcs, later, spare)

    # The earlier end is the one that the front eliminates first.
    tail_first = take(earlier[-nodes:], tree.tail) == earlier[:arcs]
    tail_first = jnp.concatenate([tail_first, ties >= 0, ties < 0])
    pair = jnp.stack([jnp.where(jnp.pad(loop, (0, 2 * nodes)), spare, earlier), later], 1)
    ends = jnp.where(tail_first[:, None], pair, pair[:, ::-1])

    holder = jnp.where(live, front, links.none)
    count = add_at(jnp.zeros_like(links.parent), holder, live.astype(jnp.int32))
    successors = _successors(links, count, tree.height)
    return Addresses(first_row, front, ends, edge, *_tile(holder, count), successors)


def _tile(
    holder: Int32[Array, " coordinates"], count: Int32[Array, " fronts+1"]
) -> tuple[Tiles, Int32[Array, " fronts+2"]]:
    first_tile = starts((count + TILE - 1) // TILE)
    size = TILE * (holder.size // TILE + count.size)
    front, member = lax.sort_key_val(holder, iota(holder.size))
    place = iota(holder.size) + take(TILE * first_tile - starts(count), front)
    place = jnp.where(front < count.size - 1, place, size)
    tiles = jnp.full(size, holder.size, jnp.int32).at[place].set(member, mode="drop")
    return tiles.reshape(-1, TILE), first_tile


def _successors(
    links: Links, count: Int32[Array, " fronts+1"], height: int
) -> Int32[Array, "fronts+1 3"]:
    """Siblings form a binary heap, so a front has three successors however many children it has.

    Subtrees that hold nothing live are left out.
    """
    none, front = links.none, iota(links.none + 1)
    held = lax.fori_loop(0, height, lambda _, held: max_at(held, links.parent, held), count)
    family = jnp.where((held > 0) & (front < none), links.parent, none + 1)
    order = stable_order(family)
    first = starts(add_at(jnp.zeros(none + 2, jnp.int32), family, jnp.ones_like(family)))
    rank = jnp.zeros_like(order).at[order].set(front) - take(first, family)

    families = jnp.stack([front, family, family], 1)
    place = take(first, families) + jnp.stack([0 * rank, 2 * rank + 1, 2 * rank + 2], 1)
    exists = (place < take(first, families + 1)) & (families <= none)
    return jnp.where(exists, take(order, jnp.minimum(place, none)), none)
