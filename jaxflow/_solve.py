"""The function in front."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike

from . import _derivatives, _kernels
from ._graph import Graph, leading
from ._inputs import Values, is_traced, padded, problem_arrays
from ._precision import call_in_float64, pack
from ._solution import Solution
from .ipm import Method, PredictorCorrector
from .tree import SeparatorTree


def solve(
    graph: Graph,
    cost: ArrayLike,
    supply: ArrayLike,
    capacity: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    *,
    smoothing: ArrayLike = 0.0,
    method: Method = PredictorCorrector(),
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
        lower: Finite lower bounds, zero by default.
        smoothing: If positive, the weight of a logarithmic barrier on the bounds, which makes
            the flow differentiable in all its data. It may be traced; results are then floats.
        method: `PredictorCorrector()` or `RobustPath()`.

    Raises:
        ValueError: A shape is wrong, or a value is malformed. A malformed value that is traced
            gives the status `INVALID_INPUT` instead.
    """
    if not isinstance(method, Method):
        raise TypeError(f"method must be PredictorCorrector() or RobustPath(), not {method!r}")
    arrays = problem_arrays(graph, cost, supply, capacity, lower)
    tree = graph._tree
    sizes = tree.num_arcs, tree.num_nodes, tree.num_arcs, tree.num_arcs
    solution = _dispatch(tree, tuple(map(padded, arrays, sizes)), _barrier(smoothing), method)
    return dataclasses.replace(
        solution,
        flow=leading(solution.flow, graph.num_arcs),
        cycle=leading(solution.cycle, graph.num_arcs),
        potential=leading(solution.potential, graph.num_nodes),
        cut=leading(solution.cut, graph.num_nodes),
    )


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


def _dispatch(
    tree: SeparatorTree, arrays: tuple[Values, ...], barrier: Values, method: Method
) -> Solution:
    data, real = pack(arrays), jax.dtypes.canonicalize_dtype(np.float64)

    def exact() -> Solution:
        return _derivatives.exact(method, real, tree, data)[0]

    def smoothed() -> Solution:
        return _derivatives.smoothed(method, real, tree, data, pack(barrier))[0]

    if is_traced(barrier):
        return lax.cond(barrier == 0, exact, smoothed)
    if barrier > 0:
        return smoothed()
    if all(jnp.issubdtype(values.dtype, jnp.integer) for values in arrays):
        whole = jax.dtypes.canonicalize_dtype(np.int64)
        return call_in_float64(_kernels.exact, tree, data, method=method, dtype=whole)[0]
    return exact()
