"""Successive shortest paths, whose work follows how far the flow travels."""

from ._lattice import WHOLE_COSTS, Lattice, is_optimal, resolution
from ._lattice_paths import lattice_paths
from ._limits import Budget, slice_for, unroutable
from ._shortest_paths import ShortestPaths, shortest_paths

__all__ = [
    "WHOLE_COSTS",
    "Budget",
    "Lattice",
    "ShortestPaths",
    "is_optimal",
    "lattice_paths",
    "resolution",
    "shortest_paths",
    "slice_for",
    "unroutable",
]
