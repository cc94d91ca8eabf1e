"""Exact answers from inexact proposals: the standard form, the verifier and the driver."""

from ._certificates import best_level_set, no_cut
from ._driver import Outcome, Propose, find_optimum
from ._inputs import problem_data
from ._problem import Data, Problem, is_unlimited, standard_form
from ._program import Hint, Iterate, Method, Program, Proposal, resolution
from ._results import as_solution, exact_bits
from ._start import Start, as_hint, try_start
from ._verify import kilter_numbers, verify
from ._wide import Wide, value, widen

__all__ = [
    "Data",
    "Hint",
    "Iterate",
    "Method",
    "Outcome",
    "Problem",
    "Program",
    "Proposal",
    "Propose",
    "Start",
    "Wide",
    "as_hint",
    "as_solution",
    "best_level_set",
    "exact_bits",
    "find_optimum",
    "is_unlimited",
    "kilter_numbers",
    "no_cut",
    "problem_data",
    "resolution",
    "standard_form",
    "try_start",
    "value",
    "verify",
    "widen",
]
