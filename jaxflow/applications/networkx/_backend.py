"""The NetworkX backend, and which calls it takes. JAX is not imported until one is taken."""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable
from typing import Any

import networkx as nx
import numpy as np

from ...formats import InexactError
from . import _max_flow, _min_cost
from ._max_flow import KEYWORDS


def _declining(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numbers that we cannot hold are met as the graph is read. NetworkX then answers itself."""

    @functools.wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except InexactError as error:
            if _has_function(_signature(function).bind(*args, **kwargs).arguments):
                raise
            raise NotImplementedError(str(error)) from error

    return run


_FUNCTIONS: dict[str, Any] = {
    "network_simplex": (network_simplex := _declining(_min_cost.network_simplex)),
    "min_cost_flow": (min_cost_flow := _declining(_min_cost.min_cost_flow)),
    "min_cost_flow_cost": (min_cost_flow_cost := _declining(_min_cost.min_cost_flow_cost)),
    "max_flow_min_cost": (max_flow_min_cost := _declining(_min_cost.max_flow_min_cost)),
    "maximum_flow": (maximum_flow := _declining(_max_flow.maximum_flow)),
    "maximum_flow_value": (maximum_flow_value := _declining(_max_flow.maximum_flow_value)),
    "minimum_cut": (minimum_cut := _declining(_max_flow.minimum_cut)),
    "minimum_cut_value": (minimum_cut_value := _declining(_max_flow.minimum_cut_value)),
}
_signature = functools.cache(inspect.signature)
# With fewer edges NetworkX is done before we have compiled. It finds a maximum flow sooner.
_LEAST_EDGES, _LEAST_EDGES_FOR_MAX_FLOW = 25_000, 100_000
_ROLES = ("demand", "capacity", "weight")
_INTEGERS = (int, np.integer)
_MACHINE_NUMBERS = (*_INTEGERS, float, np.floating, np.bool_)


def convert_from_nx(graph: nx.Graph, *args: Any, **kwargs: Any) -> nx.Graph:
    """The graph is read at each call, so that NetworkX's cache of conversions is never stale."""
    return graph


def convert_to_nx(result: Any, *, name: str | None = None) -> Any:
    return result


def can_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    """True, or why only NetworkX can answer. A faulty call is taken, to raise its error.

    NetworkX asks this before `should_run`, of every call, so it never reads the graph.
    """
    _, given = _bind(name, args, kwargs)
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
    return True


def should_run(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool | str:
    """True, or why NetworkX is the better choice where no backend was named."""
    G, given = _bind(name, args, kwargs)
    if _has_function(given):
        return True
    if given.get("flow_func") is not None:
        return "flow_func names the algorithm to use"
    least = _LEAST_EDGES if "weight" in given else _LEAST_EDGES_FOR_MAX_FLOW
    if (len(G) ** 2 < least and not G.is_multigraph()) or G.number_of_edges() < least:
        return "the graph is too small to repay compilation"
    amounts = (value for *_, value in G.edges(data=given["capacity"], default=0))
    if "demand" in given:
        demands = (value for _, value in G.nodes(data=given["demand"], default=0))
        amounts = itertools.chain(demands, amounts)  # type: ignore[assignment]
    costs = G.edges(data=given["weight"], default=0) if "weight" in given else ()
    return _objection(amounts) or _objection(value for *_, value in costs) or True


def _objection(values: Iterable[Any]) -> str | None:
    """Why NetworkX should have these numbers, as soon as one of them shows it."""
    whole = 0
    for value in values:
        if not isinstance(value, _MACHINE_NUMBERS):
            return "NetworkX keeps other kinds of number, such as fractions, exact"
        if isinstance(value, _INTEGERS) and (whole := whole + abs(int(value))) >= 2**62:
            return "sums of these integers may not fit in 64 bits"
    return None


def _bind(
    name: str, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[nx.Graph, dict[str, Any]]:
    bound = _signature(_FUNCTIONS[name]).bind(*args, **kwargs)
    bound.apply_defaults()
    return bound.args[0], bound.arguments


def _has_function(given: dict[str, Any]) -> bool:
    """NetworkX may take a function for the name of an attribute, and so ignore it in silence."""
    return any(callable(given.get(role)) for role in _ROLES)
