"""The NetworkX backend, and which calls it takes. JAX is not imported until one is taken."""

import inspect
from typing import Any

import networkx as nx
import numpy as np

from ...formats import InexactError, edge_values, edges_of, networkx_arrays, node_values
from ._max_flow import KEYWORDS, maximum_flow, maximum_flow_value, minimum_cut, minimum_cut_value
from ._min_cost import max_flow_min_cost, min_cost_flow, min_cost_flow_cost, network_simplex

_FUNCTIONS: dict[str, Any] = {
    "network_simplex": network_simplex,
    "min_cost_flow": min_cost_flow,
    "min_cost_flow_cost": min_cost_flow_cost,
    "max_flow_min_cost": max_flow_min_cost,
    "maximum_flow": maximum_flow,
    "maximum_flow_value": maximum_flow_value,
    "minimum_cut": minimum_cut,
    "minimum_cut_value": minimum_cut_value,
}
# With fewer edges NetworkX is done before we have compiled. It finds a maximum flow sooner.
_LEAST_EDGES, _LEAST_EDGES_FOR_MAX_FLOW = 25_000, 100_000
_ROLES = ("demand", "capacity", "weight")
_MACHINE_NUMBERS = (int, float, np.integer, np.floating, np.bool_)


def convert_from_nx(graph: nx.Graph, *args: Any, **kwargs: Any) -> nx.Graph:
    """The graph is read at each call, so that NetworkX's cache of conversions is never stale."""
    return graph


def convert_to_nx(result: Any, *, name: str | None = None) -> Any:
    return result


def can_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    """True, or why only NetworkX can answer. A faulty call is taken, to raise its error."""
    G, given = _bind(name, args, kwargs)
    flow_func, options = given.get("flow_func"), given.get("kwargs", {})
    if callable(flow_func):
        if not any(flow_func is known for known in KEYWORDS):
            return "flow_func is not one of NetworkX's own"
        if unknown := set(options) - KEYWORDS[flow_func] - {"cutoff"}:
            return f"{flow_func.__name__} does not take {', '.join(sorted(unknown))}"
        if (
            name == "minimum_cut"
            and options.get("cutoff") is not None
            and "cutoff" in KEYWORDS[flow_func]
        ):
            return "a flow that is cut off has no minimum cut"
    if _has_function(given):
        return True
    try:
        networkx_arrays(G, edges_of(G), *(given.get(role, object()) for role in _ROLES))
    except InexactError as error:
        return str(error)
    except ValueError:
        pass
    return True


def should_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    """True, or why NetworkX is the better choice where no backend was named."""
    G, given = _bind(name, args, kwargs)
    if _has_function(given):
        return True
    if given.get("flow_func") is not None:
        return "flow_func names the algorithm to use"
    if G.number_of_edges() < (_LEAST_EDGES if "weight" in given else _LEAST_EDGES_FOR_MAX_FLOW):
        return "the graph is too small to repay compilation"
    edges = edges_of(G)
    amounts = edge_values(edges, given["capacity"], 0)
    amounts += node_values(G, given["demand"]) if "demand" in given else []
    for values in amounts, edge_values(edges, given.get("weight", object()), 0):
        if not all(issubclass(kind, _MACHINE_NUMBERS) for kind in set(map(type, values))):
            return "NetworkX keeps other kinds of number, such as fractions, exact"
        whole = (abs(int(x)) for x in values if isinstance(x, int | np.integer))
        if sum(whole) >= 2**62:
            return "sums of these integers may not fit in 64 bits"
    return True


def _bind(
    name: str, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[nx.Graph, dict[str, Any]]:
    bound = inspect.signature(_FUNCTIONS[name]).bind(*args, **kwargs)
    bound.apply_defaults()
    return bound.args[0], bound.arguments


def _has_function(given: dict[str, Any]) -> bool:
    """NetworkX may take a function for the name of an attribute, and so ignore it in silence."""
    return any(callable(given.get(role)) for role in _ROLES)
