"""Minimum cuts: one problem, its two searches, and its reduction to a circulation."""

from ._circulation import circulate
from ._edges import join
from ._labelling import INTERIOR, Labelling, label
from ._minimum_cut import minimum_cut, survey
from ._verify import CutProblem, audit, summable

__all__ = [
    "INTERIOR",
    "CutProblem",
    "Labelling",
    "audit",
    "circulate",
    "join",
    "label",
    "minimum_cut",
    "summable",
    "survey",
]
