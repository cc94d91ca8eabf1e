"""The methods. Each only proposes an answer, for the verifier to judge."""

from ._automatic import Automatic
from ._method import Method, require_method
from .ipm import Centre, PredictorCorrector, centred, find_smoothed
from .local import (
    WHOLE_COSTS,
    CutProblem,
    FlowAndCut,
    Lattice,
    ShortestPaths,
    Survey,
    as_amount,
    audit,
    is_optimal,
    join,
    lattice_paths,
    links_of,
    minimum_cut,
    rounded,
    summable,
    survey,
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
    "CutProblem",
    "Survey",
    "as_amount",
    "audit",
    "join",
    "links_of",
    "minimum_cut",
    "rounded",
    "summable",
    "survey",
    "require_method",
]
