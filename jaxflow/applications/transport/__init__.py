"""Optimal transport: between the cells of a grid, or the rows and columns of a matrix."""

from ._emd import Transport, emd, transport
from ._matching import Assignment, Coupling, assignment, coupling

__all__ = ["Assignment", "Coupling", "Transport", "assignment", "coupling", "emd", "transport"]
