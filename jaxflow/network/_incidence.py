"""The incidence matrix B and its transpose, and sums over components, on the device."""

from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32, Num, UInt32

from ..runtime.arrays import add_at, max_at, take
from ..runtime.groups import group_sums
from ._arcs import PaddedNetwork
from ._bipartite import Bipartite


class _Ends(Protocol):
    @property
    def tail(self) -> UInt32[Array, "*blocks arcs"]: ...
    @property
    def head(self) -> UInt32[Array, "*blocks arcs"]: ...


class _Arcs(_Ends, Protocol):
    @property
    def num_nodes(self) -> int: ...


def divergence(arcs: _Arcs, flow: Num[Array, "arcs *rest"]) -> Num[Array, "nodes *rest"]:
    """Outflow minus inflow: Bᵀ flow."""
    if isinstance(arcs, Bipartite):
        return arcs.sums(flow, -1)
    total = jnp.zeros_like(flow, shape=(arcs.num_nodes, *flow.shape[1:]))
    # Negating the nodes' sums in between spares a negated copy of the arcs' flows.
    return add_at(-add_at(total, arcs.head, flow), arcs.tail, flow)


def best_arc(
    network: PaddedNetwork, at_tail: Int32[Array, " arcs"], at_head: Int32[Array, " arcs"]
) -> tuple[Int32[Array, " nodes"], Int32[Array, " nodes"]]:
    """The highest score that any arc has at each node, or zero, and an arc that has it."""
    best = jnp.zeros(network.num_nodes, int)
    for nodes, scores in (network.tail, at_tail), (network.head, at_head):
        best = max_at(best, nodes, scores.astype(int) << 32 | jnp.arange(network.num_arcs))
    return (best >> 32).astype(jnp.int32), best.astype(jnp.int32)


def drop(arcs: _Ends, potential: Num[Array, "nodes *rest"]) -> Num[Array, "arcs *rest"]:
    """The tail's potential minus the head's: B potential."""
    tail, head = at_ends(arcs, potential)
    return tail - head


def at_ends(arcs: _Ends, values: Num[Array, "nodes *rest"]) -> tuple[Num[Array, "arcs *rest"], ...]:
    """The value at each arc's tail, and that at its head."""
    if isinstance(arcs, Bipartite):
        return arcs.at_ends(values)
    return take(values, arcs.tail), take(values, arcs.head)


def incident_sums(network: PaddedNetwork, values: Num[Array, " arcs"]) -> Num[Array, " nodes"]:
    """For each node, the sum over the arcs that leave it or enter it, loops apart."""
    if isinstance(network, Bipartite):
        return network.sums(values, 1)
    values = jnp.where(network.tail == network.head, 0, values)
    sums = jnp.zeros(network.num_nodes, values.dtype)
    return add_at(add_at(sums, network.tail, values), network.head, values)


def component_sums(
    network: PaddedNetwork, values: Num[Array, "nodes *rest"]
) -> Num[Array, "nodes *rest"]:
    """For each node, the sum over its connected component."""
    return take(group_sums(network.component, values, network.num_nodes), network.component)


def component_means(
    network: PaddedNetwork, values: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    total, size = component_sums(network, jnp.stack([values, jnp.ones_like(values)], 1)).T
    return total / size
