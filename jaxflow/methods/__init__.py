"""The methods. Each only proposes an answer, for the verifier to judge."""

from ._automatic import Automatic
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
from .local import (
    WHOLE_COSTS,
    FlowAndCut,
    Lattice,
    ShortestPaths,
    is_optimal,
    lattice_paths,
    maximum_flow,
)

__all__ = [
    "WHOLE_COSTS",
    "Automatic",
    "Centre",
    "FlowAndCut",
    "Lattice",
    "Method",
    "PredictorCorrector",
    "ShortestPaths",
    "centred",
    "find_centre",
    "Curve",
    "Power",
    "Quadratic",
    "trace_curve",
    "is_optimal",
    "lattice_paths",
    "maximum_flow",
    "require_method",
]
