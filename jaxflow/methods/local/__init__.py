"""Combinatorial methods, whose work follows how far the flow travels. They only propose."""

from ._lattice import WHOLE_COSTS, Lattice, is_optimal, resolution
from ._lattice_paths import lattice_paths
from ._limits import Budget, slice_for, unroutable
from ._links import join, links_of
from ._minimum_cut import FlowAndCut, Survey, minimum_cut, survey
from ._shortest_paths import ShortestPaths, shortest_paths
from ._units import as_amount
from ._verify_cut import CutProblem, audit, rounded, summable

__all__ = [
    "WHOLE_COSTS",
    "Budget",
    "CutProblem",
    "FlowAndCut",
    "Lattice",
    "ShortestPaths",
    "Survey",
    "as_amount",
    "audit",
    "is_optimal",
    "join",
    "lattice_paths",
    "links_of",
    "minimum_cut",
    "resolution",
    "rounded",
    "shortest_paths",
    "slice_for",
    "summable",
    "survey",
    "unroutable",
]
