"""The methods. Each only proposes an answer, for the verifier to judge."""

from ._automatic import Automatic
from ._method import Method, require_method
from .ipm import Centre, PredictorCorrector, centred, find_smoothed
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
    "find_smoothed",
    "is_optimal",
    "lattice_paths",
    "maximum_flow",
    "require_method",
]
