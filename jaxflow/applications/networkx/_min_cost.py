"""NetworkX's minimum-cost flow functions, with its arguments, results and exceptions."""

from collections.abc import Hashable, Iterator
from typing import Any

import networkx as nx
import numpy as np
from jaxtyping import Real

from ...formats import Arrays, Attribute, Edge, edge_values, edges_of, networkx_arrays
from ._max_flow import Flows, maximum_flow_value, settings


def network_simplex(
    G: nx.DiGraph,
    demand: Attribute = "demand",
    capacity: Attribute = "capacity",
    weight: Attribute = "weight",
) -> tuple[Any, Flows]:
    if not G.is_directed():
        raise nx.NetworkXNotImplemented("not implemented for undirected type")
    if len(G) == 0:
        raise nx.NetworkXError("graph has no nodes")
    edges = edges_of(G)
    arrays = networkx_arrays(G, edges, demand, capacity, weight)
    _check(G, edges, arrays)
    amounts = _optimal_flow(arrays)
    flows: Flows = {node: {} for node in G}
    for (tail, head, *key, _), amount in zip(edges, amounts, strict=True):
        if key:
            flows[tail].setdefault(head, {})[key[0]] = amount
        else:
            flows[tail][head] = amount
    return sum(map(_paid, edge_values(edges, weight, 0), amounts)), flows


def min_cost_flow(
    G: nx.DiGraph,
    demand: Attribute = "demand",
    capacity: Attribute = "capacity",
    weight: Attribute = "weight",
) -> Flows:
    return network_simplex(G, demand, capacity, weight)[1]


def min_cost_flow_cost(
    G: nx.DiGraph,
    demand: Attribute = "demand",
    capacity: Attribute = "capacity",
    weight: Attribute = "weight",
) -> Any:
    return network_simplex(G, demand, capacity, weight)[0]


def max_flow_min_cost(
    G: nx.Graph,
    s: Hashable,
    t: Hashable,
    capacity: Attribute = "capacity",
    weight: Attribute = "weight",
) -> Flows:
    directed = G if G.is_multigraph() else nx.DiGraph(G)

    def limit(tail: Hashable, head: Hashable, data: dict[Hashable, Any]) -> Any:
        """An edge that the weight hides must not add to the value."""
        edge = [(tail, head, data)]
        hidden = edge_values(edge, weight, 0)[0] is None
        return None if hidden else edge_values(edge, capacity, np.inf)[0]

    value = maximum_flow_value(directed, s, t, limit if callable(weight) else capacity)
    directed.add_nodes_from([(s, {"demand": -value}), (t, {"demand": value})])
    return min_cost_flow(directed, "demand", capacity, weight)


def _check(G: nx.DiGraph, edges: list[Edge], arrays: Arrays) -> None:
    for node in np.flatnonzero(np.isinf(arrays.supply))[:1]:
        raise nx.NetworkXError(f"node {list(G)[node]!r} has infinite demand")
    # As in NetworkX, an infinite weight may stand on an edge that can carry nothing.
    counts = (arrays.capacity != 0) | (arrays.tail == arrays.head)
    for arc in np.flatnonzero(np.isinf(arrays.cost) & counts)[:1]:
        raise nx.NetworkXError(f"edge {edges[arc][:-1]!r} has infinite weight")
    for arc in np.flatnonzero(arrays.capacity < 0)[:1]:
        raise nx.NetworkXUnfeasible(f"edge {edges[arc][:-1]!r} has negative capacity")


def _paid(cost: Any, amount: float) -> Any:
    """In Python's numbers, which cannot overflow where NumPy's would."""
    cost = cost.item() if hasattr(cost, "item") else cost
    if cost is None or (amount == 0 and abs(cost) == np.inf):
        return 0
    return (float(cost) if isinstance(amount, float) else cost) * amount


def _optimal_flow(arrays: Arrays) -> list[Any]:
    with settings(arrays.tail.size):
        from ..._graph import Graph
        from ..._results import Status
        from ..._solve import solve

        graph = Graph(arrays.tail, arrays.head, arrays.num_nodes)
        for cost in _equivalent_costs(arrays):
            solution = solve(graph, cost, arrays.supply, arrays.capacity)
            if int(solution.status) not in (Status.OVERFLOW, Status.NOT_CONVERGED):
                break
    if int(solution.status) == Status.INFEASIBLE:
        supply = arrays.supply.tolist()
        rounding = 0 if arrays.supply.dtype.kind == "i" else 1e-12 * sum(map(abs, supply))
        if abs(sum(supply)) > rounding:
            raise nx.NetworkXUnfeasible("total node demand is not zero")
        raise nx.NetworkXUnfeasible("no flow satisfies all node demands")
    if int(solution.status) == Status.UNBOUNDED:
        raise nx.NetworkXUnbounded("negative cycle with infinite capacity found")
    flow = np.asarray(solution.check().flow)
    whole = arrays.supply.dtype.kind == arrays.capacity.dtype.kind == "i"
    return (flow.astype(np.int64) if whole else flow).tolist()


def _equivalent_costs(arrays: Arrays) -> Iterator[Real[np.ndarray, " arcs"]]:
    """Costs whose optimal flows are optimal for the given ones, the most wanted first."""
    cost, scale = arrays.cost, arrays.num_nodes + 1
    if cost.dtype.kind == "f":
        yield np.where(arrays.capacity == 0, 0, cost)
        return
    # A simplex method leaves no idle detours, and its users expect none. A cycle has fewer arcs
    # than `scale`, so a toll of 1 on each breaks ties towards less flow and changes nothing else.
    if int(np.abs(cost).max(initial=0)) * scale < 2**53:
        yield cost * scale + 1
    yield cost
    # With float costs the total need not fit int64.
    if cost.astype(np.float64).tolist() == cost.tolist():
        yield cost.astype(np.float64)
