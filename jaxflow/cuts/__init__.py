"""Minimum cuts: one problem and its verifier, two searches, and one reduction to a circulation."""

from ._least_cut import Cut, as_total, least_cut
from ._links import join, simple_graph
from ._verify import CutProblem, audit, summable

__all__ = [
    "Cut",
    "CutProblem",
    "as_total",
    "audit",
    "join",
    "least_cut",
    "simple_graph",
    "summable",
]
