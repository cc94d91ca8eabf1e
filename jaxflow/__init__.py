"""Exact minimum-cost flow as a JAX array program."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from .runtime.old_names import keep_old_names

if TYPE_CHECKING:
    from . import formats as formats
    from ._graph import Graph as Graph
    from ._solution import Solution as Solution
    from ._solution import SolveError as SolveError
    from ._solution import Status as Status
    from ._solve import solve as solve
    from ._sparse import from_sparse as from_sparse
    from .applications import Assignment as Assignment
    from .applications import Coupling as Coupling
    from .applications import GraphCut as GraphCut
    from .applications import MaxFlow as MaxFlow
    from .applications import Transport as Transport
    from .applications import assignment as assignment
    from .applications import coupling as coupling
    from .applications import emd as emd
    from .applications import graph_cut as graph_cut
    from .applications import max_flow as max_flow
    from .applications import plot_flow as plot_flow
    from .applications import transport as transport
    from .applications import unwrap as unwrap
    from .formats import from_networkx as from_networkx
    from .formats import read_dimacs as read_dimacs
    from .formats import read_dimacs_max as read_dimacs_max
    from .formats import write_dimacs as write_dimacs
    from .laplacian import Laplacian as Laplacian
    from .methods import Automatic as Automatic
    from .methods import NetworkSimplex as NetworkSimplex
    from .methods import Power as Power
    from .methods import PredictorCorrector as PredictorCorrector
    from .methods import Quadratic as Quadratic
    from .methods import ShortestPaths as ShortestPaths
    from .methods.robust import RobustPath as RobustPath
    from .runtime.limits import TooLargeError as TooLargeError
    from .runtime.progress import progress as progress

# Names load on first use: NetworkX imports this package to list its backends, and must not pay
# for JAX.
_HOMES = {
    "Assignment": "applications",
    "Automatic": "methods",
    "Coupling": "applications",
    "Graph": "_graph",
    "GraphCut": "applications",
    "Laplacian": "laplacian",
    "MaxFlow": "applications",
    "NetworkSimplex": "methods",
    "Power": "methods",
    "PredictorCorrector": "methods",
    "Quadratic": "methods",
    "RobustPath": "methods.robust",
    "ShortestPaths": "methods",
    "Solution": "_solution",
    "SolveError": "_solution",
    "Status": "_solution",
    "TooLargeError": "runtime.limits",
    "Transport": "applications",
    "assignment": "applications",
    "coupling": "applications",
    "emd": "applications",
    "from_networkx": "formats",
    "from_sparse": "_sparse",
    "graph_cut": "applications",
    "max_flow": "applications",
    "plot_flow": "applications",
    "progress": "runtime.progress",
    "read_dimacs": "formats",
    "read_dimacs_max": "formats",
    "solve": "_solve",
    "transport": "applications",
    "unwrap": "applications",
    "write_dimacs": "formats",
}
__all__ = [*_HOMES, "formats"]

keep_old_names()
if "jax" in sys.modules:
    # In some releases of JAX this import adds to the key of every cached trace. Were it left to
    # a name's first use, inside a caller's `jit`, that function would be compiled twice.
    importlib.import_module("equinox")


def __getattr__(name: str) -> Any:
    if name == "formats":
        return importlib.import_module(".formats", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxflow' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
