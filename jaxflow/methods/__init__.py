"""The methods. Each only proposes an answer, for the verifier to judge."""

from ._automatic import Automatic
from ._forest import span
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
    resolution,
    rounded,
    summable,
    survey,
)
from .simplex import NetworkSimplex

__all__ = [
    "WHOLE_COSTS",
    "Automatic",
    "Centre",
    "Curve",
    "CutProblem",
    "FlowAndCut",
    "Lattice",
    "Method",
    "NetworkSimplex",
    "Power",
    "PredictorCorrector",
    "Quadratic",
    "ShortestPaths",
    "Survey",
    "as_amount",
    "audit",
    "centred",
    "span",
    "find_centre",
    "is_optimal",
    "join",
    "lattice_paths",
    "links_of",
    "minimum_cut",
    "require_method",
    "resolution",
    "rounded",
    "summable",
    "survey",
    "trace_curve",
]
