"""The two float64 programs behind `solve`, and what they keep for its derivatives."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, Num

from ._arrays import drop
from ._solution import Solution
from .ipm import Method, as_solution, exact_bits, find_optimum, standard_form
from .ipm._smoothed import find_smoothed
from .ipm._wide import value
from .tree import SeparatorTree

Data = tuple[Num[Array, " arcs"], Num[Array, " nodes"], Num[Array, " arcs"], Num[Array, " arcs"]]
"""Cost, supply, capacity and lower bound."""


class Geometry(NamedTuple):
    """Where a solution lies: differences that a rounded flow and potentials no longer hold."""

    cost: Float[Array, " arcs"]
    """Infinite on a closed arc."""
    reduced: Float[Array, " arcs"]
    down: Float[Array, " arcs"]
    up: Float[Array, " arcs"]
    barrier: Float[Array, ""]
    cluster: Int32[Array, " nodes"]
    """Sets of nodes that no change of flow can cross."""


def exact(
    tree: SeparatorTree, data: Data, *, method: Method, dtype: np.dtype
) -> tuple[Solution, Geometry | None]:
    """The optimum. Integers have no derivative, and so no geometry."""
    problem = standard_form(tree, *data)
    outcome = find_optimum(tree, problem, method, exact_bits(dtype))
    solution = as_solution(tree, problem, outcome, dtype)
    if dtype.kind == "i":
        return solution, None
    reduced = value(problem.cost - drop(tree, outcome.potential))
    down, up = value(outcome.flow - problem.lower), value(problem.upper - outcome.flow)
    parts = (part.astype(dtype) for part in (data[0], reduced, down, up, jnp.zeros(())))
    return solution, Geometry._make((*parts, tree.component.astype(jnp.int32)))


def smoothed(
    tree: SeparatorTree, data: Data, barrier: Num[Array, ""], *, method: Method, dtype: np.dtype
) -> tuple[Solution, Geometry]:
    """The minimiser of the cost plus a logarithmic barrier."""
    problem = standard_form(tree, *data)
    outcome, point = find_smoothed(tree, problem, barrier.astype(float), method)
    # Whole data does not make this flow whole, so it may be rounded to the dtype.
    solution = as_solution(tree, problem._replace(whole_amounts=jnp.array(False)), outcome, dtype)
    reduced = value(problem.cost) - drop(tree, point.potential)
    parts = (part.astype(dtype) for part in (data[0], reduced, point.down, point.up, barrier))
    return solution, Geometry._make((*parts, point.cluster))
