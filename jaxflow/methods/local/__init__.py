"""Combinatorial methods, whose work follows how far the flow travels. They only propose."""

from ._lattice import WHOLE_COSTS, Lattice, is_optimal
from ._lattice_paths import lattice_paths
from ._limits import SCANS_PER_ARC
from ._max_flow import FlowAndCut, maximum_flow
from ._shortest_paths import plain_rounding, shortest_paths

__all__ = [
    "SCANS_PER_ARC",
    "WHOLE_COSTS",
    "FlowAndCut",
    "Lattice",
    "is_optimal",
    "lattice_paths",
    "maximum_flow",
    "plain_rounding",
    "shortest_paths",
]
