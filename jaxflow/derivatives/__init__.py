"""Derivatives of an optimum, by rules from the conditions of optimality."""

from ._rules import curved, exact

__all__ = ["curved", "exact"]
