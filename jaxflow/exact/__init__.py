"""Exact answers from inexact proposals: the standard form, the verifier and the driver."""

from ._certificates import best_level_set, negative_cycle, no_cut
from ._driver import Outcome, Simplex, find_optimum, try_directly
from ._inputs import problem_data
from ._leftovers import detour
from ._problem import Data, StandardForm, is_unlimited, residual_capacities, standard_form
from ._program import Program, Proposal, Start
from ._results import as_solution, converted, exact_bits
from ._stationary import (
    FAINT,
    Claim,
    ConvexProblem,
    Findings,
    check_stationary,
    exact_excess,
    excess_noise,
    least_positive,
    reduced_cost,
    slacks,
    throughput,
)
from ._tolerances import NEGLIGIBLE, data_error
from ._verify import Residuals, kilter_numbers, verify
from ._wide import Wide, plus_real, value, widen

__all__ = [
    "Data",
    "NEGLIGIBLE",
    "FAINT",
    "Claim",
    "ConvexProblem",
    "Findings",
    "converted",
    "data_error",
    "check_stationary",
    "exact_excess",
    "excess_noise",
    "least_positive",
    "plus_real",
    "reduced_cost",
    "slacks",
    "throughput",
    "Residuals",
    "negative_cycle",
    "Outcome",
    "Program",
    "Proposal",
    "Simplex",
    "StandardForm",
    "Start",
    "Wide",
    "as_solution",
    "best_level_set",
    "detour",
    "exact_bits",
    "find_optimum",
    "is_unlimited",
    "kilter_numbers",
    "no_cut",
    "plus_real",
    "problem_data",
    "residual_capacities",
    "standard_form",
    "try_directly",
    "value",
    "verify",
    "widen",
]
