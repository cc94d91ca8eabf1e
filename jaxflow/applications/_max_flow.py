"""Maximum flow and minimum cut."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int32, Num

from .. import derivatives
from .._graph import Graph, as_values, is_ragged, platform_of, tables_of
from .._results import Result, Solution, Status, no_result
from .._solve import narrowed_solution
from ..cuts import circulate
from ..exact import Data
from ..methods import (
    Automatic,
    Method,
    ShortestPaths,
    require_method,
)
from ..network import padded_sizes
from ..runtime.packing import pack
from ..runtime.precision import call_in_float64, may_widen, own_settings
from ..runtime.undefined import undefined_unless
from ..runtime.values import (
    Values,
    is_at_hand,
    is_traced,
    is_wide,
    leading,
    narrowed,
    padded,
    refuse,
)


class MaxFlow(Result):
    """A maximum flow with a minimum cut. Without one, numbers are NaN or their dtype's least.

    Attributes:
        value: The net flow out of the source.
        flow: The flow on each arc, in the caller's order.
        cut: The nodes on the source's side of a minimum cut.
    """

    value: Num[Array, "*batch"]
    flow: Num[Array, "*batch arcs"]
    cut: Bool[Array, "*batch nodes"]
    _circulation: Solution

    @property
    def status(self) -> Int32[Array, "*batch"]:
        """Compares with `Status`. `UNBOUNDED` means a path with no limit."""
        return self._circulation.status

    def _describe(self, index: tuple[int, ...]) -> str:
        status = np.asarray(self.status)[index]
        if status == Status.UNBOUNDED:
            return (
                "Unbounded: a path from the source to the sink has no limit. "
                "Give one of its arcs a capacity."
            )
        if status == Status.INVALID_INPUT:
            return (
                "Invalid input: a capacity is NaN or negative, or the source and the sink are not "
                "two nodes of the graph. Solve this instance outside `jit` and `vmap` to see which."
            )
        return self._circulation._describe(index)


def max_flow(
    graph: Graph,
    capacity: ArrayLike,
    source: ArrayLike,
    sink: ArrayLike,
    *,
    method: Method = Automatic(),
) -> MaxFlow:
    """The greatest flow from `source` to `sink`, and a minimum cut that proves it.

    Any of the first four arguments may be traced. The value and the flow are differentiable in
    the capacities: the value's gradient is 1 on the arcs that leave the cut, and 0 elsewhere.

    >>> import jaxflow
    >>> graph = jaxflow.Graph(tail=[0, 0, 1], head=[1, 2, 2])
    >>> result = jaxflow.max_flow(graph, [5, 1, 3], source=0, sink=2)
    >>> int(result.value), result.flow.tolist(), result.cut.tolist()
    (4, [3, 1, 3], [True, True, False])

    Args:
        graph: The arcs.
        capacity: Of each arc, or one for all; `inf` or the largest 32- or 64-bit integer for no
            limit.
        source: The node that the flow leaves.
        sink: The node that it enters.
        method: `Automatic()` is a search for paths on the CPU layout, with no separator tree,
            and `PredictorCorrector()` on the GPU layout. `ShortestPaths()` is that search on
            either.

    Raises:
        ValueError: An end is not a node, both ends are the same, or a capacity is malformed. Such
            a value that is traced gives the status `INVALID_INPUT` instead.
    """
    platform = platform_of(graph)
    require_method(method)
    # The search always finishes, and what it leaves to rounding needs no tree.
    method = ShortestPaths() if method.starts_locally(platform) else method
    parts = method.needs(tables_of(graph, ()))
    with own_settings():
        ends, limits, zero = _ends(graph, source, sink), _limits(graph, capacity), np.int32(0)
        whole = jnp.issubdtype(limits.dtype, jnp.integer)
        dtype = jax.dtypes.canonicalize_dtype(np.int64 if whole else np.float64)
        plain = may_widen(tables_of(graph, ()), limits, ends)
        options = {"method": method, "dtype": dtype, "geometry": False, "plain": plain}
        data = pack(Data._make((zero, zero, limits, zero, None)))
        if whole:
            tables = tables_of(graph, parts)
            solution = call_in_float64(circulate, tables, data, ends, **options)[0]
        else:
            settings = ("program", circulate), *options.items()
            tables = tables_of(graph, parts, spare=["layout"])
            solution = derivatives.exact(settings, tables, data, ends)[0]
        flow, cut = leading(solution.flow, graph.num_arcs), leading(solution.cut, graph.num_nodes)
        value = undefined_unless(solution.status, _value(solution), limits)
        flow = undefined_unless(solution.status, flow, limits)
        circulation = narrowed_solution(dataclasses.replace(solution, flow=flow, cut=cut))
        return MaxFlow(value, circulation.flow, cut, circulation)


def _value(circulation: Solution) -> Any:
    """What it earns. The negative of an integer's least value, which does not fit, is itself."""
    objective = circulation.objective
    if is_wide(objective):
        return narrowed(np.asarray(0 - np.asarray(objective)))
    if objective.dtype.kind != "i":
        return 0 - objective
    missing = objective == no_result(objective.dtype, cost=True)
    return jnp.where(missing, no_result(objective.dtype), -objective)


def _limits(graph: Graph, capacity: Any) -> Values:
    """The capacities, checked unless they are traced, and padded."""
    limits = as_values("capacity", np.inf if capacity is None else capacity, graph.num_arcs, "arcs")
    if is_at_hand(limits) and not (is_ragged(graph) and limits.ndim):
        known = np.broadcast_to(np.asarray(limits), graph.num_arcs)
        refuse("capacity", known, known < 0, ", which is negative")
        refuse("capacity", known, known != known, "; write inf for no limit")
    return padded(limits, padded_sizes(graph.num_nodes, graph.num_arcs)[1])


def _ends(graph: Graph, source: Any, sink: Any) -> Values:
    ends = _node("source", source, graph), _node("sink", sink, graph)
    if any(map(is_traced, ends)):
        return jnp.stack(ends)
    if ends[0] == ends[1]:
        raise ValueError(f"the source and the sink are both node {ends[0]}")
    return np.array(ends)


def _node(name: str, node: Any, graph: Graph) -> Any:
    """As an int32. A traced node that is out of range stays so."""
    if is_traced(node) and node.shape == () and jnp.issubdtype(node.dtype, jnp.integer):
        narrow = node.astype(np.int32)
        return jnp.where(narrow.astype(node.dtype) == node, narrow, np.int32(-1))
    try:
        index = operator.index(node)
    except TypeError:
        raise ValueError(f"{name} must be an integer, not {node!r}") from None
    if not 0 <= index < graph.num_nodes:
        raise ValueError(f"{name} is {index}, not in 0 … {graph.num_nodes - 1}")
    return np.int32(index)
