"""The function in front."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from . import derivatives
from ._graph import Graph, as_vector, platform_of, tables_of
from ._optimum import exact_optimum
from ._results import Solution, Status
from .exact import NEGLIGIBLE, Data, Start, problem_data
from .methods import Automatic, Curve, Method, require_method, trace_curve
from .network import padded_sizes
from .runtime.limits import require_memory_to_run
from .runtime.packing import pack
from .runtime.precision import call_in_float64, may_widen, own_settings
from .runtime.stages import tracing
from .runtime.undefined import undefined_unless
from .runtime.values import (
    Values,
    frozen,
    is_at_hand,
    is_traced,
    is_wide,
    leading,
    narrowed,
    padded,
)

# The peak of a whole solve for each padded arc, with the factor of a planar graph: by the linear
# methods, and in float64 under a barrier or a convex cost. The analysis checks a larger factor.
_LINEAR_BYTES, _CURVED_BYTES = 500, 2200
# A smaller solve is not worth the time that looking takes.
_LEAST_BYTES = 2**24


def solve(
    graph: Graph,
    cost: ArrayLike,
    supply: ArrayLike,
    capacity: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    *,
    convex: Callable[[Float[Array, " arcs"]], Float[Array, " arcs"]] | None = None,
    smoothing: ArrayLike = 0.0,
    method: Method = Automatic(),
    start: Solution | None = None,
    penalty: ArrayLike | None = None,
) -> Solution:
    """Find a minimum-cost flow.

    Minimises `cost · flow` subject to `outflow - inflow = supply` at each node and
    `lower ≤ flow ≤ capacity` on each arc. Whole-number data gives the exact optimum, and real
    data one within a relative 1e-9. Either is verified before it is called `OPTIMAL`.

    >>> import jaxflow
    >>> graph = jaxflow.Graph(tail=[0, 0, 1], head=[1, 2, 2])
    >>> solution = jaxflow.solve(graph, cost=[1, 5, 1], supply=[4, 0, -4], capacity=3)
    >>> solution.flow.tolist(), int(solution.objective)
    ([3, 1, 3], 11)

    Args:
        graph: The arcs.
        cost: Per unit of flow on each arc; `inf` closes an arc. A scalar stands for every arc.
        supply: At each node: positive at a source and negative at a sink.
        capacity: `None`, `inf` or the largest 32- or 64-bit integer for no limit.
        lower: Lower bounds, zero by default. They are finite, or with `convex` may be `-inf`.
        convex: A function from the flow to a further cost on each arc, such as `Quadratic(1.0)`.
            Each entry must depend on its own arc's flow alone, and be convex and twice
            differentiable within the bounds. Results are then floats, and gradients reach the
            arrays that the function holds or closes over.
        smoothing: If positive, the weight of a logarithmic barrier on the bounds, which makes
            the flow differentiable in all its data. It may be traced; results are then floats.
        method: `Automatic()`, `NetworkSimplex()`, `ShortestPaths()`, `PredictorCorrector()` or
            `RobustPath()`.
        start: An earlier solution on this graph, which saves steps if the data has changed little.
            It is only a hint: whatever it holds, the status and the optimum are the same.
        penalty: The cost of leaving a unit of each node's supply or demand unmet; `inf` forbids
            it. Then `outflow - inflow = supply - unmet`, with `unmet` between zero and the
            supply, and the objective gains `penalty · abs(unmet)`.

    Raises:
        ValueError: A shape is wrong, a value is malformed, or `convex` is found not to be as it
            must. What is traced gives the status `INVALID_INPUT` instead.
        TooLargeError: The solve would need more memory than this process may use.
    """
    platform_of(graph)
    require_method(method)
    if convex is not None and not method.takes_convex:
        raise ValueError(
            f"{type(method).__name__} cannot solve with a convex cost: use the default method, "
            "Automatic(), or PredictorCorrector()"
        )
    with own_settings():
        data = problem_data(graph, cost, supply, capacity, lower, penalty, convex is not None)
        whole = all(jnp.issubdtype(part.dtype, jnp.integer) for part in jax.tree.leaves(data))
        nodes, arcs = padded_sizes(graph.num_nodes, graph.num_arcs)
        sizes = zip(data, (arcs, nodes, arcs, arcs, nodes), strict=True)
        data = Data._make(None if part is None else padded(part, size) for part, size in sizes)
        barrier, hub = _barrier(smoothing), penalty is not None
        near = _padded_start(graph, start, hub)

        def found() -> Solution:
            if convex is not None:
                return _solve_convex(graph, data, convex, method, barrier, near)
            solution = solve_padded(graph, data, whole, method, barrier, near)
            return undefined_unless(solution.status, solution, (data, barrier))

        solution = found()
        # Floats past 3e38 are rare enough to be worth a second solve.
        curved = convex is not None or is_traced(barrier) or barrier > 0
        if curved and may_widen(solution) and np.asarray(solution.status) == Status.OVERFLOW:
            with jax.enable_x64(True):
                solution = found()
        return narrowed_solution(solution)


def solve_padded(
    graph: Graph,
    data: Data,
    whole: bool,
    method: Method,
    barrier: Any = 0.0,
    start: Start | None = None,
    lossy: bool = False,
    bounded: bool = False,
    negligible: float = NEGLIGIBLE,
) -> Solution:
    """`solve`, on checked data of the network's sizes. If `whole`, exact results are integers.

    A problem that is `bounded` is known to have no negative cycle. An excess that is a
    `negligible` share of the supplies may be left. A plain call's results all have 64 bits if any
    needs them.
    """
    _require_room(graph, data, curved=is_traced(barrier) or barrier > 0)
    real = jax.dtypes.canonicalize_dtype(np.float64)
    parts, (data, start) = method.needs(tables_of(graph, ())), pack((data, start))
    options = {
        "method": method,
        "dtype": real,
        "geometry": False,
        "lossy": lossy,
        "bounded": bounded,
        "negligible": negligible,
        "widen": may_widen(tables_of(graph, ()), data, start, barrier),
    }

    # Derivatives and smoothing need a Laplacian whatever the method.
    def exact() -> Solution:
        return derivatives.exact(
            tuple(options.items()), tables_of(graph, parts, spare=["layout"]), data, start
        )[0]

    def smoothed() -> Solution:
        settings = ("method", method), ("dtype", real), ("barrier", True)
        tables = tables_of(graph, [*parts, "layout"])
        return derivatives.curved(settings, tables, data, start, pack(barrier), None, None)[0]

    if is_traced(barrier):
        solution = lax.cond(barrier == 0, exact, smoothed)
    elif barrier > 0:
        solution = smoothed()
    elif whole:
        options["dtype"] = jax.dtypes.canonicalize_dtype(np.int64)
        solution = call_in_float64(exact_optimum, tables_of(graph, parts), data, start, **options)[
            0
        ]
    else:
        solution = exact()
    return _unpadded(graph, solution)


def _solve_convex(
    graph: Graph,
    data: Data,
    convex: Callable[..., Any],
    method: Method,
    barrier: Values,
    start: Start | None,
) -> Solution:
    _require_room(graph, data, curved=True)
    real = jax.dtypes.canonicalize_dtype(np.float64)
    sizes = graph.num_arcs, padded_sizes(graph.num_nodes, graph.num_arcs)[1]
    with jax.enable_x64(True):
        wide = trace_curve(convex, *sizes)
    # The solver reads the function in float64, and a derivative in the caller's precision.
    own: Curve | None = None
    if tracing():
        own = wide if real == np.float64 else trace_curve(convex, *sizes)
    has_barrier = is_traced(barrier) or bool(barrier > 0)
    settings = ("method", method), ("dtype", real), ("barrier", has_barrier)
    tables = tables_of(graph, [*method.needs(tables_of(graph, ())), "layout"])
    solution = derivatives.curved(settings, tables, *pack((data, start, barrier, wide)), own)[0]
    known = not tracing() and is_at_hand(solution.status)
    if known and np.asarray(solution.status) == Status.INVALID_INPUT:
        raise ValueError(solution.message)
    return undefined_unless(solution.status, _unpadded(graph, solution), (data, barrier, own))


def _require_room(graph: Graph, data: Data, curved: bool) -> None:
    nodes, arcs = padded_sizes(graph.num_nodes, graph.num_arcs)
    arcs += nodes * (data.penalty is not None)
    if (size := arcs * (_CURVED_BYTES if curved else _LINEAR_BYTES)) >= _LEAST_BYTES:
        cause = f"a solve on {graph.num_nodes:,} nodes and {graph.num_arcs:,} arcs"
        require_memory_to_run(size, cause)


def narrowed_solution(solution: Solution) -> Solution:
    """With only those results in 64 bits that need them."""
    if not is_wide(solution.flow):
        return solution
    amounts = {name: narrowed(getattr(solution, name), exactly=True) for name in ("flow", "unmet")}
    prices = {name: narrowed(getattr(solution, name)) for name in ("objective", "potential")}
    return dataclasses.replace(solution, **amounts, **prices)


def _unpadded(graph: Graph, solution: Solution) -> Solution:
    arcs = {name: leading(getattr(solution, name), graph.num_arcs) for name in ("flow", "cycle")}
    nodes = {
        name: leading(getattr(solution, name), graph.num_nodes)
        for name in ("potential", "cut", "unmet")
    }
    # Making an Equinox module anew would take a tenth of a small solve.
    unpadded = copy.copy(solution)
    vars(unpadded).update(arcs, **nodes)
    return unpadded


def _padded_start(graph: Graph, start: Any, hub: bool) -> Start | None:
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise TypeError(f"start must be an earlier Solution, not {type(start).__name__}")
    nodes, arcs = padded_sizes(graph.num_nodes, graph.num_arcs)

    def read(name: str, count: int, of: str, size: int) -> Any:
        values = getattr(start, name)
        if np.ndim(values) == 0:
            raise ValueError(f"start.{name} is a scalar, but the graph has {count} {of}")
        values = as_vector(f"start.{name}", values, count, of)
        return padded(frozen(values), size)

    flow = read("flow", graph.num_arcs, "arcs", arcs)
    potential, unmet = (read(x, graph.num_nodes, "nodes", nodes) for x in ("potential", "unmet"))
    if hub:
        flow = (np if is_at_hand(flow) and is_at_hand(unmet) else jnp).concatenate([flow, unmet])
    return Start(flow, potential)


def _barrier(smoothing: Any) -> Values:
    """The smoothing as a scalar array, checked unless it is traced."""
    barrier = smoothing if is_traced(smoothing) else np.asarray(smoothing)
    if not any(jnp.issubdtype(barrier.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise ValueError(f"smoothing must be a real number, not {smoothing!r}")
    if barrier.ndim:
        raise ValueError(f"smoothing has shape {barrier.shape}, but must be a scalar")
    if is_traced(barrier):
        return barrier
    if not 0 <= barrier < np.inf:
        raise ValueError(f"smoothing is {barrier}; it must be finite, and zero or positive")
    return barrier.astype(np.float64)
