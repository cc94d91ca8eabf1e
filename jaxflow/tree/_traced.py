"""The tables of a graph whose arcs are traced. They are made on the device, with no analysis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer

from ..network import Adjacency, PaddedNetwork, padded_sizes, regions
from ._analysis import BuiltTables, usable_platform
from ._arrays import NOWHERE, SeparatorTree, Shape, SizeClass
from ._kind import Kind

MOST_DENSE_NODES = 2048
"""Up to here the whole graph may be one dense front, whose factorisation takes n³/3 products."""
_NO_TREE = (
    "RobustPath and a Laplacian with epsilon need a separator tree, and a graph with traced arcs "
    "has none: build the Graph outside the trace"
)


def traced_tables(
    tail: Integer[Array, " arcs"], head: Integer[Array, " arcs"], num_nodes: int, platform: str
) -> BuiltTables:
    """If an id is out of range, the count of arcs is -1. XLA drops the parts that go unused."""
    nodes, arcs = padded_sizes(num_nodes, tail.size)

    def is_node(ids: Array) -> Array:
        narrow = ids.astype(np.int32)
        return (narrow.astype(ids.dtype) == ids) & (narrow >= 0) & (narrow < num_nodes)

    valid = (is_node(tail) & is_node(head)).all()
    loops = jnp.arange(arcs - tail.size, dtype=np.uint32) % nodes
    tail, head = (jnp.append(jnp.where(valid, x, 0).astype(np.uint32), loops) for x in (tail, head))
    network = PaddedNetwork(tail, head, regions(tail, head, tail != head, nodes))
    counts = jnp.stack([num_nodes, jnp.where(valid, tail.size - loops.size, -1)]).astype(np.int32)
    parts: dict[str, object] = {"adjacency": _adjacency(network)}
    refusal = (
        f"this needs a Laplacian, and a graph with traced arcs has one only up to "
        f"{MOST_DENSE_NODES:,} nodes, not {num_nodes:,}: build the Graph outside the trace"
    )
    if num_nodes <= MOST_DENSE_NODES:
        refusal = _NO_TREE
        parts["layout"] = _one_front(network)
    return BuiltTables(counts, network, parts, usable_platform(platform), Kind.SMALL, refusal)


@jax.jit
def _adjacency(network: PaddedNetwork) -> Adjacency:
    """As `build_adjacency`, by a sort."""
    nodes, ends = network.num_nodes, jnp.stack([network.tail, network.head], 1).astype(np.int32)
    owner = jnp.where(ends[:, :1] == ends[:, 1:], nodes, ends).ravel()
    halves = jnp.arange(owner.size, dtype=np.int32)
    owner, half_arc, neighbour = jax.lax.sort((owner, halves, ends[:, ::-1].ravel()), num_keys=2)
    first = jnp.searchsorted(owner, jnp.arange(nodes + 1, dtype=np.int32))
    return Adjacency(first.astype(np.int32), half_arc, neighbour)


def _one_front(network: PaddedNetwork) -> SeparatorTree:
    """Its rows are the nodes in their own order, and then the ground."""
    n, tail, head = network.num_nodes, network.tail.astype(np.int32), network.head.astype(np.int32)
    nodes, one = jnp.arange(n, dtype=np.int32), jnp.ones(1, np.int32)
    arcs = jnp.where(tail == head, NOWHERE, jnp.maximum(tail, head) * n + jnp.minimum(tail, head))
    return SeparatorTree(
        *network,
        classes=(SizeClass(jnp.zeros((1, 1, 1), np.int32), (), Shape(1, 1, n, 1)),),
        slot=nodes + 1,
        node=jnp.pad(nodes, 1, constant_values=n),
        entry=jnp.append(arcs, n * n + nodes),
        parent=one,
        level=0 * one,
        rows=(n + 1) * one,
        height=0,
    )
