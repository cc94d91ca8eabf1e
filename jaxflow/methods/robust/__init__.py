"""The algorithm of "Nested Dissection Meets IPMs: Planar Min-Cost Flow in Nearly-Linear Time"."""

from ._method import RobustPath

__all__ = ["RobustPath"]
