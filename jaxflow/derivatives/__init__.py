"""Optima as functions that JAX can differentiate, by rules from the conditions of optimality."""

from ._optimum import Geometry, exact_optimum
from ._rules import curved, exact

__all__ = ["Geometry", "curved", "exact", "exact_optimum"]
