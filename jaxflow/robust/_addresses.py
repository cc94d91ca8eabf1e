"""Where the implicit vectors keep things, and the order in which the sampler meets the fronts.

Each front has a run of *rows*, one for each of its eliminated and boundary vertices. One spare
row at the end stands for the hub, whose potential is zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from .._arrays import add_at, max_at, take
from ..laplacian._links import Links, iota, locate, num_places, shapes, stable_order, starts
from ..tree import SeparatorTree


class Addresses(NamedTuple):
    first_row: Int32[Array, " fronts+2"]
    front: Int32[Array, " coordinates"]
    """The front that holds each coordinate."""
    ends: Int32[Array, "coordinates 2"]
    """The rows of its tail and head in that front."""
    edge: Int32[Array, " coordinates"]
    """Its id among the Laplacian's weights. Spokes and loops go with their node's tie."""
    members: Int32[Array, " coordinates"]
    """The live ones of front `i` are `members[first_member[i] : first_member[i + 1]]`."""
    first_member: Int32[Array, " fronts+2"]
    below: Int32[Array, " fronts+1"]
    """The next front in preorder. That of `links.none` is the first root."""
    beyond: Int32[Array, " fronts+1"]
    """The next front in preorder outside this one's subtree."""


def spare_row(tree: SeparatorTree) -> int:
    return sum(num_places(c) * (c.eliminated + c.boundary.shape[2]) for c in tree.classes)


def address(tree: SeparatorTree, links: Links, live: Bool[Array, " coordinates"]) -> Addresses:
    arcs, nodes, spare = tree.num_arcs, tree.num_nodes, spare_row(tree)
    sizes = [
        jnp.full(num_places(c), c.eliminated + c.boundary.shape[2], jnp.int32) for c in tree.classes
    ]
    first_row = starts(jnp.concatenate([*sizes, jnp.ones(1, jnp.int32)]))

    loop = tree.tail == tree.head
    ties = arcs + iota(nodes)
    own = jnp.where(loop, arcs + tree.tail.astype(jnp.int32), iota(arcs))
    edge = jnp.concatenate([own, ties, ties])
    front, entry = (take(table, edge) for table in locate(tree))
    f = jnp.maximum(shapes(tree, take(links.kind, front))[0], 1)
    later, earlier = (take(first_row, front) + row for row in jnp.divmod(entry, f))
    later = jnp.where(edge < arcs, later, spare)
    earlier = jnp.where(jnp.pad(loop, (0, 2 * nodes)), spare, earlier)

    # The earlier end is the one that the front eliminates first.
    home = take(first_row, take(links.front, ties)) + locate(tree)[1][arcs:] % f[-nodes:]
    tail_first = jnp.concatenate([take(home, tree.tail) == earlier[:arcs], ties >= 0, ties < 0])
    pair = jnp.stack([earlier, later], 1)
    ends = jnp.where(tail_first[:, None], pair, pair[:, ::-1])

    holder = jnp.where(live, front, links.none)
    count = add_at(jnp.zeros_like(links.parent), holder, live.astype(jnp.int32))
    threads = _thread(links, count, tree.height)
    return Addresses(first_row, front, ends, edge, stable_order(holder), starts(count), *threads)


def _thread(links: Links, count: Int32[Array, " fronts+1"], height: int) -> tuple[Array, Array]:
    """Preorder as links, leaving out the subtrees that hold nothing live."""
    none, parent = links.none, links.parent
    held = lax.fori_loop(0, height, lambda _, held: max_at(held, parent, held), count)
    family = jnp.where((held > 0) & (iota(none + 1) < none), parent, none + 1)
    order = stable_order(family)
    family = take(family, order)
    follows = (jnp.roll(family, -1) == family) & (family <= none)
    sibling = jnp.zeros_like(order).at[order].set(jnp.where(follows, jnp.roll(order, -1), none))
    child = jnp.full_like(order, none).at[family].min(order, mode="drop")

    def inherit(_: Array, beyond: Array) -> Array:
        return jnp.where(sibling < none, sibling, take(beyond, parent))

    beyond = lax.fori_loop(0, height, inherit, sibling)
    return jnp.where(child < none, child, beyond), beyond
