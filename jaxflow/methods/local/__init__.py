"""Combinatorial methods, whose work follows how far the flow travels. They only propose."""

from ._lattice import WHOLE_COSTS, Lattice, is_optimal
from ._lattice_paths import lattice_paths
from ._limits import Budget
from ._max_flow import FlowAndCut, maximum_flow
from ._shortest_paths import ShortestPaths, shortest_paths

__all__ = [
    "WHOLE_COSTS",
    "Budget",
    "FlowAndCut",
    "Lattice",
    "ShortestPaths",
    "is_optimal",
    "lattice_paths",
    "maximum_flow",
    "shortest_paths",
]
