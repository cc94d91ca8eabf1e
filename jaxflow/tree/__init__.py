"""Graph analysis on the host: an ordering, its separator tree, and padded levels or strips."""

from ._analysis import (
    NO_LEVELS,
    Analysis,
    BuiltTables,
    Layout,
    LazyTables,
    MatrixAnalysis,
    Tables,
    usable_platform,
)
from ._arrays import NOWHERE, SeparatorTree, Shape, SizeClass
from ._dissection import Dissection, dissect
from ._hub import Grounded, WithHub
from ._kind import Kind
from ._layout import build_trees
from ._parts import Part, Sharing
from ._strip_arcs import RUN
from ._strip_rows import GROUP, PANEL, WIDTH
from ._strips import Strips, build_strips
from ._traced import traced_tables
from ._tuning import PIVOT_BLOCK

__all__ = [
    "GROUP",
    "NOWHERE",
    "NO_LEVELS",
    "PANEL",
    "PIVOT_BLOCK",
    "RUN",
    "WIDTH",
    "Analysis",
    "BuiltTables",
    "Dissection",
    "Grounded",
    "Kind",
    "Layout",
    "LazyTables",
    "MatrixAnalysis",
    "Part",
    "SeparatorTree",
    "Shape",
    "Sharing",
    "SizeClass",
    "Strips",
    "Tables",
    "WithHub",
    "build_strips",
    "build_trees",
    "dissect",
    "traced_tables",
    "usable_platform",
]
