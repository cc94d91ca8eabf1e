"""A NetworkX graph as a problem."""

from typing import Any

import numpy as np

from jaxflow.formats._attributes import Attribute, edges_of, networkx_arrays
from jaxflow.formats._problem import MinCostArrays, Problem


def from_networkx(
    G: Any,
    demand: Attribute = "demand",
    capacity: Attribute = "capacity",
    weight: Attribute = "weight",
) -> Problem:
    """A `DiGraph` or `MultiDiGraph` as the arguments of `solve`: `solve(*from_networkx(G))`.

    Node `i` is `list(G)[i]` and arc `j` is `list(G.edges)[j]`. As in NetworkX, demand is negative
    at a source, a missing demand or weight is zero, and a missing capacity is no limit.

    Args:
        G: The graph.
        demand: The name of a node attribute, or a function of a node and its attributes.
        capacity: The name of an edge attribute, or a function of an edge's tail, head and
            attributes. A function may return `None` to hide the edge, which then carries nothing.
        weight: Likewise, the cost of a unit of flow.

    Raises:
        ValueError: The graph is undirected, or a value is not a number that 64 bits can hold.
    """
    if not hasattr(G, "is_multigraph"):
        raise TypeError(f"G must be a NetworkX graph, not {type(G).__name__}")
    if not G.is_directed():
        raise ValueError("G is undirected; pass G.to_directed() for an arc each way")
    arrays = networkx_arrays(G, edges_of(G), demand, capacity, weight)
    return MinCostArrays(*arrays, lower=np.zeros_like(arrays.tail)).to_problem()
