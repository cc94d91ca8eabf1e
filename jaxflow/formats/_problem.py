"""Problems as the readers return them: as plain arrays, or with a `Graph`."""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int, Real

from ..runtime.narrowing import guarded
from ..runtime.public_names import by_public_name

if TYPE_CHECKING:
    from .._graph import Graph

_Fields = TypeVar("_Fields", bound=tuple)


class Problem(NamedTuple):
    """The five leading arguments of `jaxflow.solve`."""

    graph: "Graph"
    cost: Real[np.ndarray, " arcs"]
    supply: Real[np.ndarray, " nodes"]
    capacity: Real[np.ndarray, " arcs"]
    lower: Real[np.ndarray, " arcs"]


class MaxFlowProblem(NamedTuple):
    """The four arguments of `jaxflow.max_flow`."""

    graph: "Graph"
    capacity: Real[np.ndarray, " arcs"]
    source: int
    sink: int


class MinCostArrays(NamedTuple):
    """A minimum-cost flow problem as NumPy arrays, with no `Graph` yet."""

    tail: Int[np.ndarray, " arcs"]
    head: Int[np.ndarray, " arcs"]
    num_nodes: int
    cost: Real[np.ndarray, " arcs"]
    supply: Real[np.ndarray, " nodes"]
    capacity: Real[np.ndarray, " arcs"]
    lower: Real[np.ndarray, " arcs"]

    def to_problem(self) -> Problem:
        """Build the `Graph`, and give the arguments of `solve`."""
        return guard(Problem(_graph_of(self), *self[3:]))


class MaxFlowArrays(NamedTuple):
    """A maximum flow problem as NumPy arrays, with no `Graph` yet."""

    tail: Int[np.ndarray, " arcs"]
    head: Int[np.ndarray, " arcs"]
    num_nodes: int
    capacity: Real[np.ndarray, " arcs"]
    source: int
    sink: int

    def to_problem(self) -> MaxFlowProblem:
        """Build the `Graph`, and give the arguments of `max_flow`."""
        return guard(MaxFlowProblem(_graph_of(self), *self[3:]))


class Network(NamedTuple):
    """A problem from tables, with what is needed to answer in the user's own terms."""

    arrays: MinCostArrays
    names: list[str]
    coordinates: Float[np.ndarray, "nodes 2"] | None
    delimiter: str
    decimal: str


for _kind in Problem, MaxFlowProblem, MinCostArrays, MaxFlowArrays, Network:
    _kind.__reduce_ex__ = by_public_name  # type: ignore[method-assign]


def guard(fields: _Fields) -> _Fields:
    """With arrays that do not wrap on their way through `jit`."""
    return type(fields)(*map(guarded, fields))


def _graph_of(arrays: MinCostArrays | MaxFlowArrays) -> "Graph":
    # Imported late, so that parsing a file does not need JAX.
    from .._graph import Graph

    return Graph(arrays.tail, arrays.head, arrays.num_nodes)
