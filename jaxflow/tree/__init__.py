"""Graph analysis on the host: arcs in, padded per-level arrays of a separator tree out."""

from ._arrays import SeparatorTree, SizeClass
from ._layout import analyse

__all__ = ["SeparatorTree", "SizeClass", "analyse"]
