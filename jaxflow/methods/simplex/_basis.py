"""A basis of the network simplex: a spanning tree, and the arcs as pricing reads them.

The tree has one more node, the *root*, which comes last. An artificial arc joins the root to each
of its children. It carries that child's surplus up at no cost, or its deficit down at `BIG_M`.

The tree is *strongly feasible*: every node can send some flow up to the root.

Costs and potentials are scaled to 64-bit integers, so the sign of a reduced cost is exact. Only
differences of potentials are used, so the potentials themselves may wrap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float64, Int8, Int32, Int64, Integer, Num, UInt32

from ...exact import Program
from ...network import Bipartite, PaddedNetwork
from ...runtime.arrays import take
from ...runtime.memory import at
from ...runtime.reductions import largest, only
from ._first_flow import first_flow

LANES = 32
"""The arcs are priced in rows of this many."""
RISES, FALLS = np.int8(1), np.int8(2)
# No path of scaled costs is longer than `LONGEST_PATH`. A node's potential is within twice that of
# the root's, less `BIG_M` if it hangs below a deficit. So the potential tells whether it does.
LONGEST_PATH, BIG_M = 2**57, 2**60


class Tree(NamedTuple):
    """For each node, and then for the root."""

    parent: Int32[Array, " nodes+1"]
    arc: Int32[Array, " nodes+1"]
    """The place of the arc to the parent, or -1 if that is artificial."""
    upward: Float64[Array, " nodes+1"]
    """With `downward`, that arc's residual capacities towards the parent and away from it."""
    downward: Float64[Array, " nodes+1"]
    size: Int32[Array, " nodes+1"]
    """The number of nodes in the subtree."""
    after: Int32[Array, " nodes+1"]
    """With `before`, the *thread*: the nodes in preorder, as a circular list."""
    before: Int32[Array, " nodes+1"]
    last: Int32[Array, " nodes+1"]
    """The subtree's last node on the thread."""
    potential: Int64[Array, " nodes+1"]


class Order(NamedTuple):
    """Which arc stands at each *place*. Only the first `rows` rows hold arcs that can move."""

    rows: Int32[Array, ""]
    mixed: Bool[Array, ""]
    """Whether each lane takes a run of arcs, so that a row samples the whole graph."""

    def arc_at(self, place: Int32[Array, "*places"]) -> Int32[Array, "*places"]:
        row, lane = place >> (LANES.bit_length() - 1), place & (LANES - 1)
        return jnp.where(self.mixed, lane * self.rows + row, place)


class Arcs(NamedTuple):
    """What pivots read and never change, by place."""

    ends: tuple[UInt32[Array, " places"], UInt32[Array, " places"]] | Bipartite
    """The tails and the heads, or the matrix that they are computed from."""
    cost: Int64[Array, " places"]
    order: Order
    unit: Float64[Array, ""]
    """A scaled cost is `ceil(cost / unit * per_unit(nodes))`."""
    number: UInt32[Array, " nodes"]
    """The tree's number for each of the program's nodes."""

    def ends_at(self, place: Integer[Array, "*places"]) -> tuple[Int32[Array, "*places"], ...]:
        if isinstance(self.ends, Bipartite):
            ends = self.ends.ends(place)
        else:
            ends = tuple(pick(values, place) for values in self.ends)
        return tuple(end.astype(np.int32) for end in ends)


def pick(values: Num[Array, " size"], index: Integer[Array, "*indices"]) -> Num[Array, "*indices"]:
    """One entry or several, as a kernel reads them most cheaply."""
    return take(values, index.astype(np.uint32)) if index.ndim else at(values, index)


class Basis(NamedTuple):
    """What pivots change."""

    tree: Tree
    flow: Float64[Array, " arcs"]
    """In the program's order. On the tree's arcs it is out of date while pivots go on."""
    moves: Int8[Array, " places"]
    """`RISES` and `FALLS`, as far as the bounds allow; zero on the tree."""


def all_artificial(network: PaddedNetwork, program: Program) -> tuple[Arcs, Basis]:
    """Every node is a child of the root."""
    n, m, unit = network.num_nodes, network.num_arcs, cost_unit(program)
    ends: Any = network
    flow, excess = first_flow(network, program)
    cost, moves = program.cost, moves_of(program.down + flow, program.up - flow)
    order = Order(jnp.int32(m // LANES), jnp.array(False))
    if not isinstance(network, Bipartite):
        used = only(largest(jnp.arange(1, m + 1, dtype=np.int32), moves != 0))
        # With an even stride, the lanes of a dense graph would all price arcs into one node.
        order = Order((used + LANES - 1) // LANES | 1, jnp.array(True))
        place = jnp.arange(num_places(m), dtype=np.int32)
        arc = order.arc_at(place)
        tail, head, cost, moves = (
            take(values, jnp.minimum(arc, m - 1))
            for values in (network.tail, network.head, cost, moves)
        )
        ends, moves = (tail, head), jnp.where((place < order.rows * LANES) & (arc < m), moves, 0)
    cost = scaled(jnp.where(moves != 0, cost, 0), unit, n)
    nodes = jnp.arange(n + 1, dtype=np.int32)
    excess, is_root = jnp.append(excess, 0), nodes == n
    upward, downward = artificial_capacities(excess)
    tree = in_preorder(
        parent=jnp.where(is_root, np.int32(-1), np.int32(n)),
        arc=jnp.full_like(nodes, -1),
        upward=upward,
        downward=downward,
        size=jnp.where(is_root, np.int32(n + 1), np.int32(1)),
        potential=jnp.where(excess < 0, -BIG_M, 0),
    )
    arcs = Arcs(ends, cost, order, unit, jnp.arange(n, dtype=np.uint32))
    return arcs, Basis(tree, flow, moves)


def num_places(arcs: int) -> int:
    return (-(-arcs // LANES) | 1) * LANES


def moves_of(down: Float64[Array, "*arcs"], up: Float64[Array, "*arcs"]) -> Int8[Array, "*arcs"]:
    """From an arc's residual capacities."""
    return (up > 0).astype(np.int8) * RISES + (down > 0).astype(np.int8) * FALLS


def artificial_capacities(
    excess: Float64[Array, "*nodes"],
) -> tuple[Float64[Array, "*nodes"], Float64[Array, "*nodes"]]:
    """`upward` and `downward`, for an artificial arc that carries an excess."""
    return jnp.where(excess < 0, -excess, np.inf), jnp.where(excess < 0, np.inf, excess)


def in_preorder(size: Int32[Array, " nodes+1"], **rest: Array) -> Tree:
    """A tree from all its fields but the thread, which takes the nodes in their own order."""
    root, nodes = size.size - 1, jnp.arange(size.size, dtype=np.int32)
    after, before = jnp.where(nodes == root, 0, nodes + 1), jnp.where(nodes == 0, root, nodes - 1)
    last = jnp.where(nodes == root, root - 1, nodes + size - 1)
    return Tree(size=size, after=after, before=before, last=last, **rest)


def cost_unit(program: Program) -> Float64[Array, ""]:
    """The power of two at or below the dearest cost, so that scaling by it rounds nothing."""
    dearest = only(largest(jnp.abs(program.cost), program.down + program.up > 0))
    power = lax.bitcast_convert_type(lax.bitcast_convert_type(dearest, np.int64) >> 52 << 52, float)
    return jnp.where(power > 0, power, 1)


def per_unit(nodes: int) -> float:
    """A power of two, such that `nodes` costs of two units each are within `LONGEST_PATH`."""
    return float(LONGEST_PATH >> (nodes.bit_length() + 1))


def scaled(
    cost: Float64[Array, " size"], unit: Float64[Array, ""], nodes: int
) -> Int64[Array, " size"]:
    """Rounded up, so that a cycle of arcs is negative only if it truly is."""
    whole = jnp.ceil(cost / unit * per_unit(nodes))
    return jnp.clip(whole, -LONGEST_PATH, LONGEST_PATH).astype(np.int64)
