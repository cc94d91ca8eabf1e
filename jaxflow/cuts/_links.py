"""A graph with its parallel and opposite arcs joined, which halves the work on an image."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int32

from ..network import Adjacency, PaddedNetwork
from ..runtime.kernels import kernel
from ..runtime.memory import Memory, at
from ..runtime.reductions import largest, only
from ..runtime.stages import stage
from ..runtime.values import leading
from ..tree import LazyTables, Tables

_Scalar = Int32[Array, ""]
_ZERO, _ONE = np.int32(0), np.int32(1)
SPARE = np.int32(-1)
"""The place of an arc that can carry nothing useful. No link or tie is ever last in its array."""
_kept: "weakref.WeakKeyDictionary[Any, SimpleGraph]" = weakref.WeakKeyDictionary()


class SimpleGraph(NamedTuple):
    """A simple graph with each link in both directions. Node `v`'s start at `first[v]`.

    A source and a sink have no links. Their arcs' places come after those of the links: the ties
    from the source to each node, and then those from each node to the sink.
    """

    first: Int32[Array, " nodes+1"]
    head: Int32[Array, " links"]
    reverse: Int32[Array, " links"]
    place: Int32[Array, " arcs"]
    """Each arc's link or tie."""
    most_arcs: _Scalar
    """At any one node but the source and the sink."""


def window(links: SimpleGraph) -> np.int32:
    """The links that one turn of a loop looks at. A turn costs more than a link, so those of a
    typical node should fit in one."""
    per_node = links.place.size / (links.first.size - 1)
    return np.int32(4 if per_node <= 4 else 6 if per_node <= 6 else 8)


def mask_of(
    links: SimpleGraph, start: _Scalar, stop: _Scalar, holds: Callable[[_Scalar], Array]
) -> _Scalar:
    """A bit for each link of a window, set if it is before `stop` and passes a test."""
    width = window(links)
    bits = (holds(start + offset).astype(np.int32) << offset for offset in range(width))
    return functools.reduce(lax.bitwise_or, bits) & ((_ONE << lax.min(stop - start, width)) - 1)


def lowest_bit(mask: _Scalar) -> _Scalar:
    return lax.population_count(~mask & (mask - 1))


def simple_graph(tables: Tables) -> SimpleGraph:
    """The links of a graph with no source or sink. Outside `jit` they live as long as it does."""
    if not isinstance(tables, LazyTables):
        return join(tables.network, tables.adjacency, None)
    if tables.analysis not in _kept:
        links = join(tables.network, tables.adjacency, None)
        # Where each arc has an opposite, half the room is enough for every array of the links.
        if np.asarray(links.first)[-1] < (size := links.place.size + 1):
            links = links._replace(
                head=leading(links.head, size), reverse=leading(links.reverse, size)
            )
        _kept[tables.analysis] = links
    return _kept[tables.analysis]


@stage()
def join(
    network: PaddedNetwork, adjacency: Adjacency, ends: Int32[Array, " 2"] | None
) -> SimpleGraph:
    """Loops, arcs into the source `ends[0]` and arcs out of the sink get the spare place."""
    source, sink = jnp.full(2, SPARE) if ends is None else ends
    nodes = jnp.arange(network.num_nodes)
    most_arcs = only(largest(jnp.diff(adjacency.first), (nodes != source) & (nodes != sink)))
    return SimpleGraph(*_join(network, adjacency, source, sink), most_arcs)


@kernel
def _join(
    network: PaddedNetwork, adjacency: Adjacency, source: _Scalar, sink: _Scalar
) -> tuple[Array, Array, Array, Array]:
    nodes, size = network.num_nodes, 2 * network.num_arcs + 1
    memory = Memory()
    first = memory.hold(jnp.zeros(nodes + 1, jnp.int32))
    head, reverse = (memory.hold(jnp.zeros(size, jnp.int32)) for _ in range(2))
    place = memory.hold(jnp.full(network.num_arcs, SPARE))
    latest = memory.hold(jnp.full(nodes, SPARE))

    def is_inner(node: _Scalar) -> Bool[Array, ""]:
        return (node != source) & (node != sink)

    def ahead(index: _Scalar) -> tuple[_Scalar, _Scalar]:
        """Reading a turn ahead is cheaper than making the writes wait for the reads."""
        other, half = at(adjacency.neighbour, index), at(adjacency.half_arc, index)
        return at(latest, other), at(place, half >> 1)

    def list_links(node: _Scalar, start: _Scalar) -> Any:
        def look(index: _Scalar, end: _Scalar, known: _Scalar, opposite: _Scalar) -> Any:
            other, half = at(adjacency.neighbour, index), at(adjacency.half_arc, index)
            inner = is_inner(other)
            new = (known < start) & inner
            link = lax.select(new, end, known)
            latest[other], head[end] = link, other
            # An arc is met first from its earlier end, which leaves its link here for the later.
            along, later = half & 1 == 0, inner & (other < node)
            reverse[lax.select(later, link, SPARE)] = opposite
            reverse[lax.select(later, opposite, SPARE)] = link
            ties = size + node + along * np.int32(nodes)
            tie = lax.select(other == lax.select(along, sink, source), ties, SPARE)
            place[half >> 1] = lax.select(inner, lax.select(later & ~along, opposite, link), tie)
            return end + new, *ahead(index + 1)

        indices = at(adjacency.first, node), at(adjacency.first, node + is_inner(node))
        end, *_ = memory.each(*indices, look, start, *ahead(indices[0]))
        first[node + 1] = end
        return (end,)

    def tie_ends(index: _Scalar) -> None:
        half = at(adjacency.half_arc, index)
        direct = (half & 1 == 1) & (at(adjacency.neighbour, index) == source)
        place[half >> 1] = lax.select(direct, size + sink, place[half >> 1])

    memory.each(_ZERO, np.int32(nodes), list_links, _ZERO)
    memory.each(at(adjacency.first, sink), at(adjacency.first, sink + (sink >= 0)), tie_ends)
    return first.array, head.array, reverse.array, place.array
