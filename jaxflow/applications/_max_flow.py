"""Maximum flow and minimum cut."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int32, Num

from .. import derivatives
from .._graph import Graph, as_values, is_ragged, platform_of, tables_of
from .._optimum import Geometry
from .._results import Cause, Result, Solution, Status, no_result
from .._solve import narrowed_solution
from ..cuts import Cut, CutProblem, as_total, join, least_cut
from ..exact import Data, exact_bits, is_unlimited
from ..methods import Automatic, Method, ShortestPaths, require_method
from ..network import drop, padded_sizes
from ..runtime.arrays import take
from ..runtime.packing import pack
from ..runtime.precision import call_in_float64, may_widen, own_settings
from ..runtime.reductions import every, together
from ..runtime.rehearsal import rehearsed
from ..runtime.stages import either, stage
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
from ..tree import Tables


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
    # The search reads the tables of shortest paths, and no tree.
    method = ShortestPaths() if method.starts_locally(platform) else method
    parts = method.needs(tables_of(graph, ()))
    with own_settings():
        ends, limits, zero = _ends(graph, source, sink), _limits(graph, capacity), np.int32(0)
        integers = jnp.issubdtype(limits.dtype, jnp.integer)
        dtype = jax.dtypes.canonicalize_dtype(np.int64 if integers else np.float64)
        plain = may_widen(tables_of(graph, ()), limits, ends)
        options = {"method": method, "dtype": dtype, "geometry": False, "plain": plain}
        data = pack(Data._make((zero, zero, limits, zero, None)))
        if integers:
            tables = tables_of(graph, parts)
            solution = call_in_float64(_circulation, tables, data, ends, **options)[0]
        else:
            settings = ("program", _circulation), *options.items()
            tables = tables_of(graph, parts, spare=["layout"])
            solution = derivatives.exact(settings, tables, data, ends)[0]
        flow, cut = leading(solution.flow, graph.num_arcs), leading(solution.cut, graph.num_nodes)
        value = undefined_unless(solution.status, _value(solution), limits)
        flow = undefined_unless(solution.status, flow, limits)
        circulation = narrowed_solution(dataclasses.replace(solution, flow=flow, cut=cut))
        return MaxFlow(value, circulation.flow, cut, circulation)


@rehearsed
def _circulation(
    tables: Tables,
    data: Data,
    ends: Int32[Array, " 2"],
    *,
    method: Method,
    dtype: np.dtype,
    geometry: bool,
    plain: bool,
) -> tuple[Solution, Geometry | None]:
    """The flow as a circulation that returns through the hub, and earns 1 for each unit.

    That is the form whose derivatives are known. A `plain` call may get results of 64 bits.
    """
    ends, valid = _safe_ends(tables.counts, ends)
    problem = CutProblem(tables.network, jax.device_put(data.capacity), None, ends)
    searches = method.starts_locally(tables.platform)
    links = join(tables.network, tables.adjacency, ends) if searches else None
    cut = least_cut(tables, problem, valid, links, method, exact_bits(dtype))
    solution, overflow = _as_solution(problem, tables.counts, cut, dtype, method.max_steps)
    wide = problem, tables.counts, cut, np.dtype(f"{dtype.kind}8"), method.max_steps
    solution = either(plain and overflow, lambda: _as_solution(*wide)[0], lambda: solution)
    return solution, _geometry(problem, tables.counts, cut, dtype) if geometry else None


@stage(light=True)
def _safe_ends(
    counts: Int32[Array, " 2"], ends: Int32[Array, " 2"]
) -> tuple[Int32[Array, " 2"], Bool[Array, ""]]:
    """Ends that are safe to use even if they are bad, and whether they are good."""
    valid = ((ends >= 0) & (ends < counts[0])).all() & (ends[0] != ends[1]) & (counts[1] >= 0)
    return jnp.where(valid, ends, jnp.arange(2)).astype(jnp.int32), valid


def _flow(problem: CutProblem, cut: Cut) -> Num[Array, " arcs"]:
    """With what rounding took from the cut's arcs given back, and zero if its value is."""
    flow = jnp.where(cut.audit.paid == 0, 0, cut.flow)
    if flow.dtype.kind == "i":
        return flow
    inside, enters = (take(cut.nodes, end) for end in problem.network[:2])
    return jnp.where(inside == enters, flow, jnp.where(inside, problem.capacity, 0))


@stage(static=("dtype", "max_steps"), light=True)
def _as_solution(
    problem: CutProblem, counts: Int32[Array, " 2"], cut: Cut, dtype: np.dtype, max_steps: int
) -> tuple[Solution, Bool[Array, ""]]:
    """The solution, and whether the dtype is too narrow for it."""
    flow, (sent, sent_fits) = _flow(problem, cut), as_total(cut.audit.leaving, dtype)
    is_arc, solved = jnp.arange(flow.size) < counts[1], cut.status == Status.OPTIMAL
    if dtype.kind == "i":
        flow_fits = cut.audit.largest <= np.iinfo(dtype).max
    else:
        # Whole capacities that their dtype can count promise a flow that is not rounded.
        limits, capacity = jnp.finfo(dtype), problem.capacity
        countable, exact = together(
            every(
                ~is_arc | is_unlimited(capacity) | (capacity <= 2 / jnp.finfo(capacity.dtype).eps)
            ),
            every(lax.reduce_precision(flow, limits.nexp, limits.nmant) == flow),
        )
        flow_fits = (cut.audit.largest <= limits.max) & (exact | ~(cut.whole & countable))
    overflow = solved & ~(flow_fits & sent_fits)
    status = jnp.where(cut.status == Status.INFEASIBLE, Status.UNBOUNDED, cut.status)
    stalled = (status == Status.NOT_CONVERGED) & (cut.steps < max_steps)
    flow = jnp.where(solved & flow_fits, flow.astype(dtype), no_result(dtype))
    solution = Solution(
        flow=jnp.where(is_arc, flow, 0),
        objective=jnp.where(solved & sent_fits, -sent, no_result(dtype, cost=True)),
        potential=jnp.where(cut.nodes, 0, -1).astype(dtype),
        status=jnp.where(overflow, Status.OVERFLOW, status).astype(jnp.int32),
        steps=jnp.asarray(cut.steps),
        cut=cut.nodes,
        cycle=jnp.zeros(flow.size, bool),
        unmet=jnp.sign(problem.terms).astype(dtype) * sent,
        _cause=jnp.where(stalled, Cause.STEPS_LEFT, Cause.NONE).astype(jnp.int32),
        _shortfall=jnp.zeros(2, jnp.uint32),
        _crossing=jnp.int32(0),
    )
    return solution, overflow


@stage(static=("dtype",), light=True)
def _geometry(
    problem: CutProblem, counts: Int32[Array, " 2"], cut: Cut, dtype: np.dtype
) -> Geometry:
    """Of the arcs to the hub, those of the two ends are free, and the others are closed."""
    flow, is_end = _flow(problem, cut), problem.terms != 0
    is_arc, free = jnp.arange(flow.size) < counts[1], jnp.where(is_end, jnp.inf, 0)
    cost = jnp.where(jnp.append(is_arc, is_end), 0, jnp.inf)
    cost -= jnp.append(jnp.zeros_like(flow), problem.terms > 0)
    reduced = jnp.pad(-drop(problem.network, cut.nodes.astype(float)), (0, free.size))
    down, up = (jnp.append(jnp.where(is_arc, x, 0), free) for x in (flow, problem.capacity - flow))
    parts = (part.astype(dtype) for part in (cost, reduced, down, up, jnp.zeros(())))
    cluster, side = jnp.zeros(free.size + 1, jnp.int32), jnp.zeros(free.size, dtype)
    return Geometry._make((*parts, cluster, side, None))


def _value(circulation: Solution) -> Any:
    """What it earns."""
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
