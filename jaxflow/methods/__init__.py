"""The methods. Each only proposes an answer, for the verifier to judge."""

from ._automatic import Automatic, ForTies
from ._method import Method, require_method
from .ipm import (
    Centre,
    Curve,
    Power,
    PredictorCorrector,
    Quadratic,
    centred,
    find_centre,
    trace_curve,
)
from .paths import (
    WHOLE_COSTS,
    Budget,
    Lattice,
    ShortestPaths,
    is_optimal,
    lattice_paths,
    resolution,
    shortest_paths,
    slice_for,
)
from .simplex import NetworkSimplex, network_simplex

__all__ = [
    "WHOLE_COSTS",
    "Automatic",
    "ForTies",
    "Budget",
    "Centre",
    "Curve",
    "Lattice",
    "Method",
    "NetworkSimplex",
    "Power",
    "PredictorCorrector",
    "Quadratic",
    "ShortestPaths",
    "centred",
    "find_centre",
    "is_optimal",
    "lattice_paths",
    "network_simplex",
    "require_method",
    "resolution",
    "shortest_paths",
    "slice_for",
    "trace_curve",
]
