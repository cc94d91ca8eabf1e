"""The methods. Each only proposes an answer, for the verifier to judge."""

from ._automatic import AnyMethod, Automatic, Plan, ShortestPaths, parts_needed, plan_of, proposer
from .ipm import Centre, PredictorCorrector, centred, find_smoothed
from .local import WHOLE_COSTS, FlowAndCut, Lattice, is_optimal, lattice_paths, maximum_flow

__all__ = [
    "AnyMethod",
    "Automatic",
    "Plan",
    "ShortestPaths",
    "parts_needed",
    "plan_of",
    "proposer",
    "Centre",
    "PredictorCorrector",
    "centred",
    "find_smoothed",
    "WHOLE_COSTS",
    "FlowAndCut",
    "Lattice",
    "is_optimal",
    "lattice_paths",
    "maximum_flow",
]
