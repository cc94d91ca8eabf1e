"""How the fronts of the separator tree meet, derived on the device from its padded arrays.

Fronts are numbered class by class, padding included; a front's *place* is its index in its class.
Every table by front has one more row, `links.none`, for the parent of a root and for no front.
"""

import itertools
from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int32

from ..runtime.arrays import add_at, take
from ..tree import SeparatorTree


class Links(eqx.Module):
    """The tree as a forest of numbered fronts."""

    kind: Int32[Array, " fronts+1"]
    """The index of the front's class; the number of classes for padding."""
    level: Int32[Array, " fronts+1"]
    """Leaves are at zero, and padding is at -1."""
    parent: Int32[Array, " fronts+1"]
    boundary_size: Int32[Array, " fronts+1"]
    """Without padding, but with the ground."""
    positions: tuple[Int32[Array, "places b"], ...]
    """For each class, each boundary vertex's row in the parent. Padding goes with the ground."""
    order: Int32[Array, " fronts+1"]
    """The fronts by class, then by level, then padding."""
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
    first_front = tuple(tree.starts.front.tolist())
    none, classes = first_front[-1], len(tree.classes)
    kind = jnp.concatenate(
        [jnp.full(shape.fronts, k, jnp.int32) for k, shape in enumerate(tree.shapes)]
        + [jnp.full(1, classes, jnp.int32)]
    )
    # Without the barrier XLA would spend minutes folding what follows from constants.
    kind, tree = lax.optimization_barrier((kind, tree))
    f, b = shapes(tree, kind)
    parent = jnp.pad(tree.parent, (0, 1), constant_values=none)
    level = jnp.pad(tree.level, (0, 1), constant_values=-1)
    real = level >= 0

    # One list of all boundaries, so that nothing below is compiled once for each class.
    boundary = jnp.concatenate([c.boundary.ravel() for c in tree.classes])
    start, first_slot = starts(b)[:-1], 1 + starts(f + b)[:-1]
    holder = _labels(start, boundary.size)
    above = jnp.where(boundary > 0, take(_labels(first_slot, tree.node.size), boundary), none)
    size = add_at(jnp.ones_like(b), holder, (above != none).astype(jnp.int32))

    # A boundary lies along one path to the root, so its order is by level, then by row.
    within = boundary - take(first_slot, above)
    key = take(level, above) * max(shape.eliminated for shape in tree.shapes) + within
    up = take(parent, holder)
    longest = max(shape.boundary for shape in tree.shapes)
    found = _search(key, take(start, up), take(size, up) - 1, longest)
    found = jnp.where(above == none, take(b, up) - 1, found)
    rows = jnp.where((above == up) & (up != none), within, take(f, up) + jnp.maximum(found, 0))
    ends = offsets(c.boundary.size for c in tree.classes)

    kind = jnp.where(real, kind, classes)
    order = stable_order(kind * (tree.height + 1) + jnp.maximum(level, 0))
    return Links(
        kind=kind,
        level=level,
        parent=parent,
        boundary_size=size,
        positions=tuple(
            rows[low:high].reshape(shape.fronts, -1)
            for shape, (low, high) in zip(tree.shapes, itertools.pairwise(ends), strict=True)
        ),
        order=order,
        rank=add_at(jnp.zeros_like(order), order, iota(none + 1)),
        front=locate(tree)[0],
        first_front=first_front,
    )


def locate(tree: SeparatorTree) -> tuple[Int32[Array, " arcs+nodes"], Int32[Array, " arcs+nodes"]]:
    """The front of each arc and tie, and `later row * f + earlier row` of its two ends there."""
    first = tree.starts
    entry = jnp.minimum(tree.entry, int(first.panel[-1]))
    kind = jnp.asarray(sum((entry >= int(begin)).astype(jnp.int32) for begin in first.panel[1:]))
    size = by_class((shape.size * shape.eliminated for shape in tree.shapes), kind, 1)
    entry -= by_class(first.panel, kind)
    return by_class(first.front, kind) + lax.div(entry, size), lax.rem(entry, size)


def shapes(tree: SeparatorTree, kind: Int32[Array, "*shape"]) -> tuple[Array, Array]:
    """The padded `f` and `b` of the given classes; zero past the last."""
    f, b = zip(*((each.eliminated, each.boundary) for each in tree.shapes), strict=True)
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
