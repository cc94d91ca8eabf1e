"""NetworkX's maximum flow functions, with its arguments, results and exceptions."""

import contextlib
import gc
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from jaxtyping import Int64, Real

from ...formats import Attribute, edges_of, networkx_arrays

Flows = dict[Hashable, dict[Hashable, Any]]
KEYWORDS = {
    nx.flow.preflow_push: {"residual", "global_relabel_freq"},
    nx.flow.shortest_augmenting_path: {"residual", "cutoff", "two_phase"},
    nx.flow.edmonds_karp: {"residual", "cutoff"},
    nx.flow.dinitz: {"residual", "cutoff"},
    nx.flow.boykov_kolmogorov: {"residual", "cutoff"},
}
"""The values of `flow_func` that the backend stands in for, and the keywords that each takes."""


# Up to this many arcs, optimising the machine code takes longer than all that it saves in a call.
_FEW_ARCS = 2**16


@contextlib.contextmanager
def settings(arcs: int) -> Iterator[None]:
    """NetworkX's numbers need 64 bits, and its callers seldom solve twice."""
    # Importing and tracing would make the collector walk the caller's graph again and again.
    collecting = gc.isenabled()
    gc.disable()
    try:
        import jax

        from ...runtime.options import compiling_quickly

        with jax.enable_x64(True), compiling_quickly(arcs <= _FEW_ARCS):
            yield
    finally:
        if collecting:
            gc.enable()


class _Solved(NamedTuple):
    """An undirected edge is two arcs."""

    value: Any
    nodes: list[Hashable]
    tail: Int64[np.ndarray, " arcs"]
    head: Int64[np.ndarray, " arcs"]
    capacity: Real[np.ndarray, " arcs"]
    flow: Real[np.ndarray, " arcs"]

    def by_edge(self) -> dict[tuple[Hashable, Hashable], Any]:
        ends = ([self.nodes[index] for index in ids.tolist()] for ids in (self.tail, self.head))
        return dict(zip(zip(*ends, strict=True), self.flow.tolist(), strict=True))


def maximum_flow(
    flowG: nx.Graph,
    _s: Hashable,
    _t: Hashable,
    capacity: Attribute = "capacity",
    flow_func: Any = None,
    **kwargs: Any,
) -> tuple[Any, Flows]:
    solved = _solve(flowG, _s, _t, capacity, flow_func, kwargs)
    sent = solved.by_edge()
    # As in NetworkX, flow never runs both ways between two nodes.
    return solved.value, {
        tail: {head: max(0, _net(sent, tail, head)) for head in heads}
        for tail, heads in flowG.adjacency()
    }


def maximum_flow_value(
    flowG: nx.Graph,
    _s: Hashable,
    _t: Hashable,
    capacity: Attribute = "capacity",
    flow_func: Any = None,
    **kwargs: Any,
) -> Any:
    return _solve(flowG, _s, _t, capacity, flow_func, kwargs).value


def minimum_cut(
    flowG: nx.Graph,
    _s: Hashable,
    _t: Hashable,
    capacity: Attribute = "capacity",
    flow_func: Any = None,
    **kwargs: Any,
) -> tuple[Any, tuple[set[Hashable], set[Hashable]]]:
    """Of all minimum cuts, NetworkX's has the fewest nodes on the sink's side."""
    from scipy import sparse
    from scipy.sparse import csgraph

    value, nodes, tail, head, limit, flow = _solve(flowG, _s, _t, capacity, flow_func, kwargs)
    start, end = (
        np.r_[tail[flow < limit], head[flow > 0]],
        np.r_[head[flow < limit], tail[flow > 0]],
    )
    backwards = sparse.csr_matrix((np.ones(start.size), (end, start)), (len(nodes), len(nodes)))
    reaching = {
        nodes[index] for index in csgraph.breadth_first_order(backwards, nodes.index(_t))[0]
    }
    return value, (set(flowG) - reaching, reaching)


minimum_cut_value = maximum_flow_value


def _net(sent: dict[tuple[Hashable, Hashable], Any], tail: Hashable, head: Hashable) -> Any:
    return sent.get((tail, head), 0) - sent.get((head, tail), 0)


def _solve(
    G: nx.Graph,
    s: Hashable,
    t: Hashable,
    capacity: Attribute,
    flow_func: Any,
    options: dict[str, Any],
) -> _Solved:
    _check(G, s, t, flow_func, options)
    residual, cutoff = options.get("residual"), options.get("cutoff")
    if residual is None:
        return _solve_graph(G, s, t, capacity, cutoff)

    def limit(tail: Hashable, head: Hashable, data: dict[str, Any]) -> Any:
        return math.inf if data["capacity"] >= residual.graph["inf"] else data["capacity"]

    # A residual network that is passed in is both the problem and the place for its answer.
    solved = _solve_graph(residual, s, t, limit, cutoff)
    residual.graph["flow_value"], sent = solved.value, solved.by_edge()
    for tail, head, data in residual.edges(data=True):
        data["flow"] = _net(sent, tail, head)
    return solved


def _check(G: nx.Graph, s: Hashable, t: Hashable, flow_func: Any, options: dict[str, Any]) -> None:
    if flow_func is None and options:
        raise nx.NetworkXError(f"{', '.join(options)} can be passed only with a flow_func")
    if flow_func is not None and not callable(flow_func):
        raise nx.NetworkXError("flow_func has to be callable.")
    if flow_func is nx.flow.preflow_push and options.get("cutoff") is not None:
        raise nx.NetworkXError("cutoff should not be specified.")
    if G.is_multigraph():
        raise nx.NetworkXError("MultiGraph and MultiDiGraph not supported (yet).")
    for node in s, t:
        if node not in G:
            raise nx.NetworkXError(f"node {node} not in graph")
    if s == t:
        raise nx.NetworkXError("source and sink are the same node")


def _solve_graph(
    G: nx.Graph, s: Hashable, t: Hashable, capacity: Attribute, cutoff: Any
) -> _Solved:
    nodes = list(G)
    tail, head, _, _, _, limit = networkx_arrays(G, edges_of(G), _zero, capacity, _zero)
    # NetworkX leaves out an edge whose capacity is negative.
    limit = np.maximum(limit, 0)
    if not G.is_directed():
        tail, head, limit = np.r_[tail, head], np.r_[head, tail], np.r_[limit, limit]
    source, sink, arcs = nodes.index(s), nodes.index(t), (tail, head, limit)
    if cutoff is not None and cutoff != math.inf:
        # One more node feeds the source, through an arc that holds no more.
        whole = limit.dtype.kind == "i"
        last = len(nodes), source, max(0, math.ceil(cutoff) if whole else cutoff)
        arcs, source = tuple(map(np.append, arcs, last)), len(nodes)  # type: ignore[assignment]
    with settings(tail.size):
        from ..._graph import Graph
        from ..._results import Status
        from .._max_flow import max_flow

        result = max_flow(Graph(*arcs[:2], max(len(nodes), source + 1)), arcs[2], source, sink)
    if int(result.status) == Status.UNBOUNDED:
        raise nx.NetworkXUnbounded("Infinite capacity path, flow unbounded above.")
    flow = np.asarray(result.check().flow)[: tail.size]
    return _Solved(result.value.item(), nodes, tail, head, limit, flow)


def _zero(*_: Any) -> int:
    return 0
