"""Read a NetworkX graph. NetworkX itself is not imported."""

import decimal
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Real

from jaxflow.formats._numbers import NO_LIMIT
from jaxflow.formats._problem import MinCostArrays, Problem


def from_networkx(
    G: Any, demand: str = "demand", capacity: str = "capacity", weight: str = "weight"
) -> Problem:
    """A `DiGraph` or `MultiDiGraph` as the arguments of `solve`: `solve(*from_networkx(G))`.

    Node `i` is `list(G)[i]` and arc `j` is `list(G.edges)[j]`. The other arguments name the
    attributes. As in NetworkX, demand is negative at a source, a missing demand or weight is
    zero, and a missing capacity is no limit.
    """
    return networkx_arrays(G, demand, capacity, weight).to_problem()


def edges_of(G: Any) -> list[tuple[Any, ...]]:
    """Each edge's ends, its key if it has one, and its attributes."""
    return list(G.edges(keys=True, data=True) if G.is_multigraph() else G.edges(data=True))


def networkx_arrays(G: Any, demand: str, capacity: str, weight: str) -> MinCostArrays:
    if not hasattr(G, "is_multigraph"):
        raise TypeError(f"G must be a NetworkX graph, not {type(G).__name__}")
    if not G.is_directed():
        raise ValueError("G is undirected; pass G.to_directed() for an arc each way")
    ids, edges = {node: index for index, node in enumerate(G)}, edges_of(G)
    tail, head = (np.array([ids[edge[end]] for edge in edges], np.int64) for end in (0, 1))
    nodes, names = list(ids), [edge[:-1] for edge in edges]
    demands = _numbers(f"{demand} of node", nodes, [G.nodes[node].get(demand, 0) for node in nodes])
    costs = _numbers(f"{weight} of edge", names, [edge[-1].get(weight, 0) for edge in edges])
    given = [edge[-1].get(capacity, math.inf) for edge in edges]
    # An `inf` among whole capacities must not turn them into floats.
    absent = np.array([value in (math.inf, NO_LIMIT) for value in given], bool)
    finite = [0 if skip else value for skip, value in zip(absent, given, strict=True)]
    limits = _numbers(f"{capacity} of edge", names, finite)
    limits[absent] = NO_LIMIT if limits.dtype.kind == "i" else np.inf
    return MinCostArrays(tail, head, len(ids), costs, 0 - demands, limits, np.zeros_like(tail))


def _numbers(what: str, owners: Sequence[Any], values: Sequence[Any]) -> Real[np.ndarray, " n"]:
    """int64 if all are integers that fit, else float64 if that rounds no integer."""
    if all(isinstance(x, int | np.integer) and abs(int(x)) <= NO_LIMIT for x in values):
        return np.array(values, np.int64)
    for owner, value in zip(owners, values, strict=True):
        if not isinstance(value, numbers.Real | decimal.Decimal) or value != value:
            raise ValueError(f"the {what} {owner!r} is {value!r}, not a number")
        whole = int(value) if isinstance(value, int | np.integer) else 0
        if whole.bit_length() > 1023 or float(whole) != whole:
            raise ValueError(
                f"the {what} {owner!r} is {value}, which neither int64 nor float64 holds exactly "
                "beside the other values; use larger units"
            )
    return np.array(values, np.float64)
