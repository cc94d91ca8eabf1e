"""A maximum spanning forest, with potentials and flows along it, by pointer jumping."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, Int32

from ..runtime.arrays import add_at, max_at, take
from ..runtime.groups import group_maxima, sort_groups
from ..runtime.loops import while_loop
from ..runtime.reductions import any_of
from ._arcs import PaddedNetwork
from ._incidence import drop


class SpanningForest(NamedTuple):
    root: Int32[Array, " nodes"]
    """The node that names each node's tree."""
    arc: Int32[Array, " nodes"]
    """The forest's arcs, in no order, and -1 in the place of each root."""
    shift: Float64[Array, " nodes"]
    """Potentials whose drop along each arc of the forest is the one that was asked for."""


def span(
    network: PaddedNetwork,
    usable: Bool[Array, " arcs"],
    weight: Float64[Array, " arcs"],
    wanted_drop: Float64[Array, " arcs"],
) -> SpanningForest:
    """Span the usable arcs, preferring those of large positive weight, by Borůvka's method.

    In each round every tree hooks on to another by its best arc, which halves their number.
    """
    n = network.num_nodes
    nodes = jnp.arange(n, dtype=jnp.int32)
    # Positive floats sort as their bits do; the arc's number in the low half breaks ties.
    key = lax.bitcast_convert_type(weight, jnp.int64) >> 32 << 32 | jnp.arange(network.num_arcs)

    def contract(state: tuple[SpanningForest, Array]) -> tuple[SpanningForest, Array]:
        forest, _ = state
        tail, head = take(forest.root, network.tail), take(forest.root, network.head)
        offer = jnp.where(usable & (tail != head), key, -1)
        best = max_at(max_at(jnp.full(n, -1), network.tail, offer), network.head, offer)
        best = group_maxima(forest.root, best, n, -1)
        arc = jnp.maximum(best.astype(jnp.int32), 0)
        other = jnp.where(best >= 0, take(tail, arc) + take(head, arc) - nodes, nodes)
        hooked = (take(best, other) != best) | (other < nodes)
        gap = take(wanted_drop - drop(network, forest.shift), arc)
        offset = jnp.where(hooked, jnp.where(take(tail, arc) == nodes, gap, -gap), 0)
        root, offset = _to_roots(jnp.where(hooked, other, nodes), offset)
        shift = forest.shift + take(offset, forest.root)
        arcs = jnp.where(hooked, arc, forest.arc)
        return SpanningForest(take(root, forest.root), arcs, shift), any_of(hooked)

    start = SpanningForest(nodes, jnp.full_like(nodes, -1), jnp.zeros(n)), jnp.array(True)
    return while_loop(lambda state: state[1], contract, start)[0]


def route_on_forest(
    network: PaddedNetwork, forest: SpanningForest, excess: Float64[Array, " nodes"]
) -> Float64[Array, " arcs"]:
    """The flow on the forest that gathers each tree's excess at its root.

    An Euler tour of a tree takes each arc both ways, and collects each node's excess once. What
    it collects between the two passes of an arc is what that arc must carry.
    """
    n, arc, used = network.num_nodes, jnp.maximum(forest.arc, 0), forest.arc >= 0
    # Half-arc `i` follows the forest's arc `i`, and `n + i` opposes it. Every tour ends in `2n`.
    ends = [jnp.where(used, take(end, arc), n) for end in (network.head, network.tail)]
    node, half = sort_groups(jnp.concatenate(ends))
    # Having entered a node by one arc, the tour leaves by the one before it, in a circle.
    back = jnp.where(half < n, half + n, half - n)
    first = node != jnp.pad(node[:-1], (1, 0), constant_values=n + 1)
    last = node != jnp.pad(node[1:], (0, 1), constant_values=n + 1)
    closing = add_at(jnp.zeros(n + 1, jnp.int32), jnp.where(last, node, n + 1), back)
    at_root = take(jnp.append(forest.root == jnp.arange(n), True), node)
    following = jnp.where(first, take(closing, node), jnp.roll(back, 1))
    following = jnp.where(first & at_root | (node == n), 2 * n, following)
    collected = jnp.where(first & ~at_root, take(jnp.pad(excess, (0, 1)), node), 0)
    tour = (
        jnp.full(2 * n + 1, 2 * n, jnp.int32).at[half].set(following, unique_indices=True),
        jnp.zeros(2 * n + 1).at[half].set(collected, unique_indices=True),
    )
    _, ahead = lax.fori_loop(0, (2 * n).bit_length(), lambda _, tour: _double(tour), tour)
    flow = jnp.zeros(network.num_arcs)
    return add_at(flow, jnp.where(used, arc, flow.size), ahead[n:-1] - ahead[:n])


def _to_roots(parent: Array, offset: Array) -> tuple[Array, Array]:
    """Each node's root, and the sum of the offsets on the way there."""

    def unfinished(state: tuple[Array, Array]) -> Array:
        return any_of(take(state[0], state[0]) != state[0])

    return while_loop(unfinished, _double, (parent, offset))


def _double(state: tuple[Array, Array]) -> tuple[Array, Array]:
    """Pointer jumping: each pointer reaches twice as far, and its sum covers the way."""
    pointer, total = state
    return take(pointer, pointer), total + take(total, pointer)
