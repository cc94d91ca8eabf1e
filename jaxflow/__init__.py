"""Exact minimum-cost flow as a JAX array program."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from .runtime.old_pickles import keep_old_modules

if TYPE_CHECKING:
    from . import formats as formats
    from ._graph import Graph as Graph
    from ._results import Solution as Solution
    from ._results import SolveError as SolveError
    from ._results import Status as Status
    from ._solve import solve as solve
    from ._sparse import from_sparse as from_sparse
    from .applications._graph_cut import GraphCut as GraphCut
    from .applications._graph_cut import graph_cut as graph_cut
    from .applications._max_flow import MaxFlow as MaxFlow
    from .applications._max_flow import max_flow as max_flow
    from .applications._plot_flow import plot_flow as plot_flow
    from .applications.transport import Assignment as Assignment
    from .applications.transport import Coupling as Coupling
    from .applications.transport import Transport as Transport
    from .applications.transport import assignment as assignment
    from .applications.transport import coupling as coupling
    from .applications.transport import emd as emd
    from .applications.transport import transport as transport
    from .applications.unwrapping import unwrap as unwrap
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
    "Assignment": "applications.transport",
    "Automatic": "methods",
    "Coupling": "applications.transport",
    "Graph": "_graph",
    "GraphCut": "applications._graph_cut",
    "Laplacian": "laplacian",
    "MaxFlow": "applications._max_flow",
    "NetworkSimplex": "methods",
    "Power": "methods",
    "PredictorCorrector": "methods",
    "Quadratic": "methods",
    "RobustPath": "methods.robust",
    "ShortestPaths": "methods",
    "Solution": "_results",
    "SolveError": "_results",
    "Status": "_results",
    "TooLargeError": "runtime.limits",
    "Transport": "applications.transport",
    "assignment": "applications.transport",
    "coupling": "applications.transport",
    "emd": "applications.transport",
    "from_networkx": "formats",
    "from_sparse": "_sparse",
    "graph_cut": "applications._graph_cut",
    "max_flow": "applications._max_flow",
    "plot_flow": "applications._plot_flow",
    "progress": "runtime.progress",
    "read_dimacs": "formats",
    "read_dimacs_max": "formats",
    "solve": "_solve",
    "transport": "applications.transport",
    "unwrap": "applications.unwrapping",
    "write_dimacs": "formats",
}
__all__ = [*_HOMES, "formats"]

keep_old_modules()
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
