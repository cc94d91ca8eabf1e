"""Placing the excess that rounding leaves over.

A method may leave all of a problem's rounding at one node, which is then more than that node's own
numbers explain. It is passed to nodes that have room for it: near ones if possible, with no
program, and else by the supplies of the next program.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float64, UInt32

from ..network import PaddedNetwork, best_arc, regions
from ..runtime.arrays import add_at, take
from ..runtime.groups import group_sums
from ..runtime.loops import while_loop
from ..runtime.reductions import any_of, largest, only, total
from ..runtime.stages import stage
from ._problem import StandardForm
from ._program import Program
from ._verify import Residuals

_Nodes = Float64[Array, " nodes"]

# Most leftover units lie near their deficits. For the others a forest is cheaper than waiting.
_ROUNDS = 16
# A node's room for others' rounding is _FILLED · allowed - excess.
_FILLED = 0.9
# A node draws no detour to itself unless it has room for this share of the largest leftover.
_ROOMY = 2.0**-6


def detour(
    network: PaddedNetwork,
    down: Float64[Array, " arcs"],
    up: Float64[Array, " arcs"],
    excess: Float64[Array, " nodes"],
    wanted: Bool[Array, ""],
) -> tuple[Float64[Array, " arcs"], Float64[Array, " nodes"]]:
    """A flow within `-down … up` that moves excess towards deficits, and the excess it leaves.

    In each round every node learns from its neighbours how near a deficit is, and passes its
    excess one arc that way.
    """
    n = network.num_nodes

    def push(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rounds, nearness, excess, flow = state
        nearness = jnp.where(excess < 0, _ROUNDS, nearness)

        at_tail = jnp.where(flow < up, take(nearness, network.head), 0)
        at_head = jnp.where(flow > -down, take(nearness, network.tail), 0)
        best, arc = best_arc(network, at_tail, at_head)
        nearness = jnp.maximum(best - 1, 0)
        tail, head, carried = take(network.tail, arc), take(network.head, arc), take(flow, arc)
        forward = tail == jnp.arange(n)
        residual = jnp.where(forward, take(up, arc) - carried, take(down, arc) + carried)
        sent = jnp.where(nearness > 0, jnp.clip(excess, 0, residual), 0)
        # A node that sends nothing would name an arbitrary arc, where all such updates would queue.
        receiver = jnp.where(sent > 0, jnp.where(forward, head, tail), n)
        excess, arc = add_at(excess - sent, receiver, sent), jnp.where(sent > 0, arc, flow.size)
        return rounds + 1, nearness, excess, add_at(flow, arc, jnp.where(forward, sent, -sent))

    def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        return wanted & (state[0] < _ROUNDS) & any_of(state[2] != 0)

    start = jnp.int32(0), jnp.zeros(n, jnp.int32), excess, jnp.zeros_like(up)
    *_, excess, flow = while_loop(unfinished, push, start)
    return flow, excess


def pass_to_neighbours(
    network: PaddedNetwork, residuals: Residuals, leftover: _Nodes, excess: _Nodes, allowed: _Nodes
) -> Float64[Array, " arcs"]:
    """A change of flow on tight arcs that takes each `leftover` to nodes nearby."""
    tight = (residuals.reduced == 0) & (network.tail != network.head)

    def one_sign(change: Array, sign: Array) -> tuple[Array, None]:
        down, up = residuals.down + change, residuals.up - change
        down, up = (jnp.where(tight, jnp.where(sign > 0, *x), 0) for x in ((down, up), (up, down)))
        surplus, room = jnp.maximum(sign * leftover, 0), _room(sign * excess, allowed)
        room = jnp.where((room >= _ROOMY * only(largest(surplus))) & (leftover == 0), room, 0)
        moved, _ = detour(network, down, up, surplus - room, any_of(surplus > 0))
        return change + sign * moved, None

    return lax.scan(one_sign, jnp.zeros_like(residuals.up), jnp.array([1.0, -1.0]))[0]


@stage(light=True)
def balanced_supply(
    network: PaddedNetwork,
    program: Program,
    excess: _Nodes,
    allowed: _Nodes,
    side: UInt32[Array, " nodes"],
) -> _Nodes:
    """Supplies that add up to zero, for a program that has only the excess beyond what is allowed.

    A group is joined by the arcs that take part, on one `side` of the cuts. What its supplies add
    up to goes to the nodes that are owed it, and the rest to all, by the room that they have. If
    they have too little, the program stays unbalanced, and the next one takes in more arcs.
    """
    joined = (program.down + program.up > 0) & (
        take(side, network.tail) == take(side, network.head)
    )
    group = regions(network.tail, network.head, joined, network.num_nodes)
    net = take(group_sums(group, program.supply, network.num_nodes), group)
    held = jnp.sign(net) * (excess - program.supply)
    owed, room = jnp.maximum(-held, 0), _room(jnp.maximum(held, 0), allowed)
    all_owed, all_room = take(group_sums(group, jnp.stack([owed, room], 1), net.size), group).T
    repaid = jnp.minimum(jnp.abs(net), all_owed)
    rest = jnp.abs(net) - repaid
    taken = jnp.where(repaid > 0, repaid * (owed / all_owed), 0)
    taken += jnp.where(rest < all_room, rest * (room / all_room), 0)
    return program.supply - jnp.sign(net) * taken


def with_lost_surplus(
    problem: StandardForm,
    lost: Float64[Array, " nodes-1"],
    excess: _Nodes,
    allowed: _Nodes,
) -> _Nodes:
    """Supplies that take to the hub what each component has `lost`, and do nothing elsewhere.

    It is drawn from the nodes whose `excess` has its sign, or if none has, by their allowances.
    """
    assert problem.rounding is not None and problem.rounding.component is not None
    component = problem.rounding.component
    own = jnp.stack([jnp.maximum(jnp.sign(lost) * excess[:-1], 0), allowed[:-1]], 1)
    sums = take(group_sums(component, own, component.size), component)
    shown, by_allowance = (own / sums).T
    supply = jnp.where(lost != 0, lost * jnp.where(sums[:, 0] > 0, shown, by_allowance), 0)
    return jnp.append(supply, -only(total(supply)))


def _room(held: _Nodes, allowed: _Nodes) -> _Nodes:
    """The hub is allowed anything, but has no room, for reaching it costs a penalty."""
    return jnp.where(jnp.isinf(allowed), 0, jnp.maximum(_FILLED * allowed - held, 0))
