"""Who is whose parent in the separator tree, derived on the device from its padded arrays.

Fronts are numbered class by class, padding included; a front's *place* is its index in its class.
Every table by front has one more row, `links.none`, for the parent of a root and for no front.
A front's *rows* are its class's `f` eliminated vertices, then its `b` boundary ones.
"""

import itertools
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from ..runtime.arrays import add_at, take
from ..tree import SeparatorTree, SizeClass


class Links(eqx.Module):
    """The tree as a forest of numbered fronts."""

    kind: Int32[Array, " fronts+1"]
    """The index of the front's class; the number of classes for padding."""
    level: Int32[Array, " fronts+1"]
    """Leaves are at zero, and padding is above `tree.height`."""
    parent: Int32[Array, " fronts+1"]
    boundary_size: Int32[Array, " fronts+1"]
    """Without padding, but with the ground."""
    positions: tuple[Int32[Array, "places b"], ...]
    """For each class, each boundary vertex's row in the parent. Padding goes with the ground."""
    children: Int32[Array, " fronts+1"]
    """Those of front `i` are `children[first_child[i] : first_child[i + 1]]`."""
    first_child: Int32[Array, " fronts+2"]
    order: Int32[Array, " fronts+1"]
    """The fronts by level, then by class, then padding."""
    rank: Int32[Array, " fronts+1"]
    """The inverse of `order`."""
    front: Int32[Array, " arcs+nodes"]
    """The front that holds each arc (none for a loop), then each node's tie to the ground."""
    first_front: tuple[int, ...] = eqx.field(static=True)
    """The number of each class's first front, and last `none`."""

    @property
    def none(self) -> int:
        return self.first_front[-1]


def link(tree: SeparatorTree) -> Links:
    """Derive the links, in a few passes over the boundaries."""
    first_front = offsets(map(num_places, tree.classes))
    none, classes = first_front[-1], len(tree.classes)
    kind = jnp.concatenate(
        [jnp.full(num_places(c), k, jnp.int32) for k, c in enumerate(tree.classes)]
        + [jnp.full(1, classes, jnp.int32)]
    )
    # Without the barrier XLA would spend minutes folding what follows from constants.
    kind, tree = lax.optimization_barrier((kind, tree))
    place = iota(none + 1) - by_class(first_front[:-1], kind, none)
    f, b = shapes(tree, kind)
    first_slot = by_class([c.first_slot for c in tree.classes], kind, tree.num_slots - 1)
    first_slot += place * f
    real = take(tree.node, first_slot) < tree.num_nodes
    level = jnp.concatenate([*map(_levels, tree.classes), jnp.zeros(1, jnp.int32)])
    level = jnp.where(real, level, tree.height + 1)

    # One list of all boundaries, so that nothing below is compiled once for each class.
    boundary = jnp.concatenate([c.boundary.ravel() for c in tree.classes]).astype(jnp.int32)
    start = jnp.cumsum(b, dtype=jnp.int32) - b
    holder = _labels(start, boundary.size)
    owner = _labels(first_slot, tree.num_slots)
    above = take(owner, boundary)
    parent = jnp.where(real, take(above, jnp.minimum(start, boundary.size - 1)), none)
    size = add_at(jnp.ones_like(b), holder, (above != none).astype(jnp.int32))

    # A boundary lies along one path to the root, so its order is by level, then by row.
    within = boundary - take(first_slot, above)
    key = take(level, above) * max(c.eliminated for c in tree.classes) + within
    up = take(parent, holder)
    longest = max(c.boundary.shape[2] for c in tree.classes)
    found = _search(key, take(start, up), take(size, up) - 1, longest)
    found = jnp.where(above == none, take(b, up) - 1, found)
    rows = jnp.where(above == up, within, take(f, up) + found)
    ends = offsets(c.boundary.size for c in tree.classes)

    kind = jnp.where(real, kind, classes)
    order = stable_order(level * (classes + 1) + kind)
    return Links(
        kind=kind,
        level=level,
        parent=parent,
        boundary_size=size,
        positions=tuple(
            rows[low:high].reshape(num_places(c), -1)
            for c, (low, high) in zip(tree.classes, itertools.pairwise(ends), strict=True)
        ),
        children=stable_order(parent),
        first_child=starts(add_at(jnp.zeros_like(b), parent, real.astype(jnp.int32))),
        order=order,
        rank=add_at(jnp.zeros_like(order), order, iota(none + 1)),
        front=locate(tree)[0],
        first_front=first_front,
    )


def locate(tree: SeparatorTree) -> tuple[Int32[Array, " arcs+nodes"], Int32[Array, " arcs+nodes"]]:
    """The front of each arc and tie, and `later row * f + earlier row` of its two ends there."""
    regions, first_front = [], 0
    for fronts in tree.classes:
        f, b, places = fronts.eliminated, fronts.boundary.shape[2], num_places(fronts)
        regions.append((fronts.first_entry, f * f, first_front, 0))
        regions.append((fronts.first_entry + places * f * f, b * f, first_front, f * f))
        first_front += places
    table = np.array([*regions, (tree.num_entries, 1, first_front, 0)], np.int32)
    entry = jnp.minimum(tree.entry, tree.num_entries).astype(jnp.int32)
    region = sum((entry >= begin).astype(jnp.int32) for begin in table[1:, 0])
    begin, size, first, skipped = (take(jnp.asarray(part), jnp.asarray(region)) for part in table.T)
    return first + lax.div(entry - begin, size), skipped + lax.rem(entry - begin, size)


def num_places(fronts: SizeClass) -> int:
    return fronts.boundary.shape[0] * fronts.width


def shapes(tree: SeparatorTree, kind: Int32[Array, "*shape"]) -> tuple[Array, Array]:
    """The padded `f` and `b` of the given classes; zero past the last."""
    f, b = zip(*((c.eliminated, c.boundary.shape[2]) for c in tree.classes), strict=True)
    return by_class(f, kind), by_class(b, kind)


def by_class(values: Iterable[int], kind: Int32[Array, "*shape"], otherwise: int = 0) -> Array:
    return take(jnp.asarray(np.array([*values, otherwise], np.int32)), kind)


def offsets(sizes: Iterable[int]) -> tuple[int, ...]:
    return tuple(itertools.accumulate(sizes, initial=0))


def starts(sizes: Int32[Array, " runs"]) -> Int32[Array, " runs+1"]:
    return jnp.pad(jnp.cumsum(sizes, dtype=jnp.int32), (1, 0))


def iota(size: int) -> Int32[Array, " size"]:
    return lax.iota(jnp.int32, size)


def stable_order(keys: Int32[Array, " size"]) -> Int32[Array, " size"]:
    return lax.sort_key_val(keys, iota(keys.size))[1]


def _levels(fronts: SizeClass) -> Int32[Array, " places"]:
    batch = iota(num_places(fronts)) // fronts.width
    return (fronts.levels[1:] <= batch[:, None]).sum(1, dtype=jnp.int32)


def _labels(first: Int32[Array, " runs"], size: int) -> Int32[Array, " size"]:
    """The run that each index lies in, given where the runs begin."""
    marks = add_at(jnp.zeros_like(first, shape=size), first, jnp.ones_like(first))
    return jnp.cumsum(marks, dtype=jnp.int32) - 1


def _search(key: Array, start: Array, length: Array, longest: int) -> Array:
    """For each `i`, how many of the sorted `key[start[i]:][:length[i]]` are below `key[i]`."""
    bits = longest.bit_length()

    def halve(turn: Array, count: Array) -> Array:
        trial = count + (1 << (bits - 1 - turn))
        below = take(key, jnp.minimum(start + trial, key.size) - 1) < key
        return jnp.where((trial <= length) & below, trial, count)

    return lax.fori_loop(jnp.int32(0), jnp.int32(bits), halve, jnp.zeros_like(key))
