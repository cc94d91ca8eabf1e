"""The function in front."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Num

from ._graph import Graph, leading
from ._inputs import padded, problem_arrays
from ._precision import call_in_float64
from ._solution import Solution
from .ipm import Method, PredictorCorrector, as_solution, exact_bits, find_optimum, standard_form
from .tree import SeparatorTree


def solve(
    graph: Graph,
    cost: ArrayLike,
    supply: ArrayLike,
    capacity: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    *,
    smoothing: float = 0.0,
    method: Method = PredictorCorrector(),  # noqa: B008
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
            the flow differentiable in all its data.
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
    whole = all(jnp.issubdtype(values.dtype, jnp.integer) for values in arrays)
    dtype = jax.dtypes.canonicalize_dtype(np.int64 if whole else np.float64)
    solution = call_in_float64(_exact, tree, method, *map(padded, arrays, sizes), dtype=dtype)
    return dataclasses.replace(
        solution,
        flow=leading(solution.flow, graph.num_arcs),
        cycle=leading(solution.cycle, graph.num_arcs),
        potential=leading(solution.potential, graph.num_nodes),
        cut=leading(solution.cut, graph.num_nodes),
    )


def _exact(tree: SeparatorTree, method: Method, *arrays: Num[Array, " _"], dtype: Any) -> Solution:
    problem = standard_form(tree, *arrays)
    return as_solution(tree, problem, find_optimum(tree, problem, method, exact_bits(dtype)), dtype)
