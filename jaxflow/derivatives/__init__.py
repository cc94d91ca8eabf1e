"""Optima as functions that JAX can differentiate, by rules from the conditions of optimality."""

from ._optimum import Geometry, exact_optimum
from ._rules import exact, smoothed

__all__ = ["Geometry", "exact", "exact_optimum", "smoothed"]
