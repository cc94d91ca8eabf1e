"""Optima as functions that JAX can differentiate, by rules from the conditions of optimality."""

from ._optimum import Earlier, Geometry, exact_optimum
from ._rules import exact, smoothed

__all__ = ["Earlier", "Geometry", "exact", "exact_optimum", "smoothed"]
