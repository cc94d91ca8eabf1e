"""A NetworkX graph's attributes as arrays, or as a problem. NetworkX is not imported."""

import decimal
import math
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int64, Real

from ._numbers import NO_LIMIT
from ._problem import MinCostArrays, Problem

Attribute = Hashable | Callable[..., Any]
"""The name of an attribute, or a function that gives its value."""
Edge = tuple[Any, ...]
"""An edge's ends, its key if it has one, and its attributes."""


class InexactError(ValueError):
    """An attribute is a number, but too large to be held exactly."""


class Arrays(NamedTuple):
    tail: Int64[np.ndarray, " arcs"]
    head: Int64[np.ndarray, " arcs"]
    num_nodes: int
    cost: Real[np.ndarray, " arcs"]
    supply: Real[np.ndarray, " nodes"]
    capacity: Real[np.ndarray, " arcs"]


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


def edges_of(G: Any) -> list[Edge]:
    # Through an iterator, or `list` would first walk the graph to count the edges.
    return list(iter(G.edges(keys=True, data=True) if G.is_multigraph() else G.edges(data=True)))


def edge_values(edges: Sequence[Edge], attribute: Attribute, default: float) -> list[Any]:
    if callable(attribute):
        return [attribute(edge[0], edge[1], edge[-1]) for edge in edges]
    return [edge[-1].get(attribute, default) for edge in edges]


def node_values(G: Any, attribute: Attribute) -> list[Any]:
    if callable(attribute):
        return [attribute(node, data) for node, data in G.nodes(data=True)]
    return [data.get(attribute, 0) for _, data in G.nodes(data=True)]


def networkx_arrays(
    G: Any, edges: Sequence[Edge], demand: Attribute, capacity: Attribute, weight: Attribute
) -> Arrays:
    """One arc for each of the edges."""
    ids = {node: index for index, node in enumerate(G)}
    tail, head = (np.array([ids[edge[end]] for edge in edges], np.int64) for end in (0, 1))
    costs, limits = edge_values(edges, weight, 0), edge_values(edges, capacity, math.inf)
    for attribute, values in (weight, costs), (capacity, limits):
        for index, value in enumerate(values if callable(attribute) else ()):
            if value is None:
                costs[index] = limits[index] = 0

    def of_edge(attribute: Attribute, role: str) -> Callable[[int], str]:
        return lambda index: f"{_name(attribute, role)} of edge {edges[index][:-1]!r}"

    def of_node(index: int) -> str:
        return f"{_name(demand, 'demand')} of node {list(G)[index]!r}"

    supply = 0 - _numbers(node_values(G, demand), of_node)
    cost = _numbers(costs, of_edge(weight, "weight"))
    upper = _limits(limits, of_edge(capacity, "capacity"))
    return Arrays(tail, head, len(ids), cost, supply, upper)


def _name(attribute: Attribute, role: str) -> Hashable:
    return role if callable(attribute) else attribute


def _limits(values: list[Any], whose: Callable[[int], str]) -> Real[np.ndarray, " n"]:
    """An `inf` among whole capacities must not turn them into floats."""
    values = _plain(values, whose)
    absent = [value == math.inf or value == NO_LIMIT for value in values]
    limits = _numbers([0 if skip else x for skip, x in zip(absent, values, strict=True)], whose)
    limits[np.array(absent, bool)] = NO_LIMIT if limits.dtype.kind == "i" else np.inf
    return limits


def _plain(values: list[Any], whose: Callable[[int], str]) -> list[Any]:
    """As Python's own numbers: NumPy's and JAX's scalars are unwrapped."""
    if set(map(type, values)) <= {int, float}:
        return values
    values = [x.item() if getattr(x, "shape", None) == () else x for x in values]
    for index, value in enumerate(values):
        if not isinstance(value, numbers.Real | decimal.Decimal):
            raise ValueError(f"the {whose(index)} is {value!r}, not a number")
    return values


def _numbers(values: list[Any], whose: Callable[[int], str]) -> Real[np.ndarray, " n"]:
    """int64 if all are integers that fit, else float64 if that rounds no integer."""
    values = _plain(values, whose)
    whole = all(issubclass(kind, numbers.Integral) for kind in set(map(type, values)))
    if whole and max(map(abs, values), default=0) <= NO_LIMIT:
        return np.array(values, np.int64)
    for index, value in enumerate(values):
        if value != value:
            raise ValueError(f"the {whose(index)} is {value!r}, not a number")
        if type(value) is not float and _is_too_large(value):
            raise InexactError(
                f"the {whose(index)} is {value}, which neither int64 nor float64 holds exactly "
                "beside the other values; use larger units"
            )
    return np.array(values, np.float64)


def _is_too_large(value: Any) -> bool:
    """Whether float64 would make a finite number infinite, or change a whole one."""
    if abs(value) >= 2**1023:
        return bool(abs(value) != math.inf)
    return bool(value == int(value) and float(value) != int(value))
