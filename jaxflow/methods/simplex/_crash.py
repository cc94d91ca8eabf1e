"""A first basis from a point near the optimum: an iterate, or an earlier solution.

A spanning forest takes the arcs that look most basic. The other arcs keep their flow, even between
their bounds, and the forest takes up the excess, from the leaves to the roots. An arc that cannot
take its share stops at its bound, and its subtree hangs from an artificial arc.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64, Int16, Int32, Int64

from ...exact import Program
from ...network import PaddedNetwork, divergence
from ...runtime.arrays import take
from ...runtime.kernels import kernel
from ...runtime.memory import FIRST, ONE, Id, Memory, at
from ._basis import (
    BIG_M,
    LANES,
    Arcs,
    Basis,
    Order,
    artificial_capacities,
    cost_unit,
    in_preorder,
    moves_of,
    num_places,
    scaled,
)

# Ranks from `_FREE` on are for arcs between their bounds, and those below for arcs at a bound.
_FREE, _RANKS = 256, 512
# Above this ratio of slack to reduced cost, each in typical units, arcs rank alike. The forest then
# takes most arcs in their own order, and finds their ends in the cache.
_SURELY_BASIC = 2.0**8


class Guess(NamedTuple):
    """A flow within the bounds and potentials, both whole where the data is."""

    flow: Float64[Array, " arcs"]
    potential: Float64[Array, " nodes"]
    reduced: Float64[Array, " arcs"]
    """The reduced costs and the distances from the nearer bounds, before any rounding."""
    slack: Float64[Array, " arcs"]


class _Forest(NamedTuple):
    """In the program's numbering. Each node comes before its parent in `order`."""

    order: Int32[Array, " nodes"]
    arc: Int32[Array, " nodes"]
    """The arc to the parent, or -1."""


def crash(network: PaddedNetwork, program: Program, guess: Guess) -> tuple[Arcs, Basis]:
    """The nodes are numbered along the thread, so that a subtree lies together in memory."""
    n, m, unit = network.num_nodes, network.num_arcs, cost_unit(program)
    cost = scaled(jnp.where(program.down + program.up > 0, program.cost, 0), unit, n)
    excess = program.supply - divergence(network, guess.flow)
    problem = network, cost, program.down, program.up
    level = scaled(guess.potential, unit, n)
    tree, number, flow, basic = _first_tree(
        *problem, _rank(program, guess), guess.flow, excess, level
    )
    moves = jnp.where(basic, 0, moves_of(program.down + flow, program.up - flow))
    tail, head, cost, moves = (
        jnp.pad(values, (0, num_places(m) - m))
        for values in (take(number, network.tail), take(number, network.head), cost, moves)
    )
    order = Order(jnp.int32(-(-m // LANES)), jnp.array(False))
    return Arcs((tail, head), cost, order, unit, number), Basis(in_preorder(**tree), flow, moves)


def _rank(program: Program, guess: Guess) -> Int16[Array, " arcs"]:
    """The forest is offered the highest rank first, and rank zero never.

    A free arc ranks by log₂(slack / reduced cost), and one at a bound by -log₂(reduced cost).
    """
    reduced = jnp.abs(guess.reduced) / program.cost_scale
    free = (guess.flow > -program.down) & (guess.flow < program.up)
    basic = jnp.minimum(guess.slack / program.amount_scale / (reduced + 2.0**-60), _SURELY_BASIC)
    size = jnp.where(free, basic, reduced).astype(np.float32)
    exponent = lax.bitcast_convert_type(size, np.int32) >> 23 & 255
    movable = program.down + program.up > 0
    return jnp.where(free, _FREE + exponent, movable * (_FREE - 1 - exponent)).astype(np.int16)


@kernel
def _first_tree(
    network: PaddedNetwork,
    cost: Int64[Array, " arcs"],
    down: Float64[Array, " arcs"],
    up: Float64[Array, " arcs"],
    rank: Int16[Array, " arcs"],
    flow: Float64[Array, " arcs"],
    excess: Float64[Array, " nodes"],
    level: Int64[Array, " nodes"],
) -> Any:
    """The tree but for its thread; each node's number; the flow; and which arcs are basic.

    A child of the root keeps its `level` as its potential, so that few reduced costs change.
    """
    forest, memory, n = _span(network, rank), Memory(), network.num_nodes
    flows, excesses = memory.hold(flow), memory.hold(excess)
    basic, size = memory.hold(jnp.zeros(flow.size, bool)), memory.hold(jnp.ones(n + 1, np.int32))
    # How far along the thread a node is from its parent, and then from the thread's start.
    number = memory.hold(jnp.zeros(n + 1, np.int32))
    at_root: dict[str, Any] = {
        "parent": np.int32(-1),
        "arc": np.int32(-1),
        "upward": np.float64(np.inf),
        "downward": np.float64(0),
        "size": np.int32(n + 1),
        "potential": np.int64(0),
    }
    tree = {name: memory.hold(jnp.full(n + 1, value)) for name, value in at_root.items()}

    def above(node: Id) -> Any:
        """A node's arc, its parent, and 1 if the arc runs up to the parent or -1 if down."""
        arc = at(forest.arc, node)
        along = at(network.tail, arc).astype(np.int32) == node
        return arc, _other_end(network, arc, node), lax.select(along, 1.0, -1.0)

    def settle(index: Id) -> None:
        node = at(forest.order, index)
        (arc, parent, sign), held = above(node), excesses[node]

        def send() -> None:
            old, low, high = flows[arc], -at(down, arc), at(up, arc)
            wanted = old + sign * held
            new = flows[arc] = lax.clamp(low, wanted, high)
            left = excesses[node] = sign * (wanted - new)
            excesses[parent] = excesses[parent] + (held - left)
            basic[arc] = (left == 0) & (new != lax.select(sign > 0, high, low))

        memory.when(arc >= 0, send)
        parent = lax.select((arc >= 0) & basic[arc], parent, np.int32(n))
        number[node] = offset = size[parent]
        size[parent] = offset + size[node]

    def place(index: Id) -> None:
        node = at(forest.order, n - 1 - index)
        arc, parent, sign = above(node)
        real, held = (arc >= 0) & at(basic, arc), at(excesses, node)
        start = lax.select(real, number[parent], np.int32(-1))
        own = number[node] = start + number[node]
        rise, fall = at(up, arc) - at(flows, arc), at(down, arc) + at(flows, arc)
        upward, downward = artificial_capacities(held)
        tree["parent"][own] = lax.select(real, start, np.int32(n))
        tree["arc"][own] = lax.select(real, arc, np.int32(-1))
        tree["upward"][own] = lax.select(real, lax.select(sign > 0, rise, fall), upward)
        tree["downward"][own] = lax.select(real, lax.select(sign > 0, fall, rise), downward)
        tree["size"][own] = at(size, node)
        tree["potential"][own] = lax.select(
            real,
            tree["potential"][start] + sign.astype(np.int64) * at(cost, arc),
            at(level, node) - lax.select(held < 0, BIG_M, 0),
        )

    memory.each(FIRST, np.int32(n), settle)
    memory.each(FIRST, np.int32(n), place)
    numbers = number.array[:n].astype(np.uint32)
    return {name: x.array for name, x in tree.items()}, numbers, flows.array, basic.array


def _other_end(network: PaddedNetwork, arc: Id, node: Id) -> Id:
    return (at(network.tail, arc) ^ at(network.head, arc)).astype(np.int32) ^ node


def _span(network: PaddedNetwork, rank: Int16[Array, " arcs"]) -> _Forest:
    """Kruskal's algorithm, with a list of the arcs of each rank in place of a sort."""
    memory, n = Memory(), network.num_nodes
    first, onward = (memory.hold(jnp.full(size, -1, np.int32)) for size in (_RANKS, rank.size))
    leader = memory.hold(jnp.arange(n, dtype=np.int32))
    # With one arc left at a node, the exclusive or of its arcs, counted from 1, names that one.
    degree, arcs = memory.hold(jnp.zeros(n, np.int32)), memory.hold(jnp.zeros(n, np.int32))
    order = memory.hold(jnp.full(n, -1, np.int32))

    def find(node: Id) -> Id:
        def halve(node: Id) -> Any:
            above = leader[at(leader, node)]
            leader[node] = above
            return above != node, above

        return memory.loop(True, halve, node)[0]

    def count(node: Id, arc: Id, change: int) -> None:
        degree[node] += change
        arcs[node] ^= arc + 1

    def offer(arc: Id) -> Any:
        tail, head = (at(ends, arc).astype(np.int32) for ends in (network.tail, network.head))
        one, other = find(tail), find(head)

        def link() -> None:
            leader[lax.max(one, other)] = lax.min(one, other)
            count(tail, arc, 1)
            count(head, arc, 1)

        memory.when(one != other, link)
        following = onward[arc]
        return following >= 0, following

    def offer_ranks(half: Id) -> None:
        """The free arcs, and then those at a bound, of which few still join two trees."""
        top = _RANKS - half * _FREE

        def flatten(node: Id) -> None:
            leader[node] = leader[at(leader, node)]

        def consider(arc: Id) -> None:
            own = at(rank, arc).astype(np.int32)

            def enlist() -> None:
                onward[arc] = first[own]
                first[own] = arc

            one, other = (at(leader, at(ends, arc)) for ends in (network.tail, network.head))
            memory.when((own < top) & (own >= top - _FREE) & (one != other), enlist)

        def offer_rank(index: Id) -> None:
            arc = first[top - index]
            memory.loop(arc >= 0, offer, arc)

        # Before the first half, each node is its own leader already.
        memory.each(FIRST, half * n, flatten)
        memory.each(FIRST, np.int32(rank.size), consider)
        memory.each(ONE, np.int32(_FREE), offer_rank)

    def pluck(node: Id, done: Id) -> Any:
        """Take off a leaf, or a root that has no child left, and go on to its parent."""
        arc = arcs[node] - 1
        order[done], degree[node] = node, -1
        parent = _other_end(network, arc, node)
        memory.when(arc >= 0, lambda: count(parent, arc, -1))
        return (arc >= 0) & is_leaf(parent), parent, done + 1

    def is_leaf(node: Id) -> Any:
        return degree[node] >> 1 == 0

    def pluck_from(node: Id, done: Id) -> Any:
        return memory.loop(is_leaf(node), pluck, node, done)[1:]

    memory.each(FIRST, np.int32(2), offer_ranks)
    memory.each(FIRST, np.int32(n), pluck_from, FIRST)
    return _Forest(order.array, arcs.array - 1)
