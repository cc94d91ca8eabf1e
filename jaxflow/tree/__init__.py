"""Graph analysis on the host: arcs in, the arrays of a separator tree out; and B and Bᵀ."""

from ._analysis import (
    Analysis,
    BuiltTables,
    Layout,
    LazyTables,
    MatrixAnalysis,
    Tables,
    usable_platform,
)
from ._arrays import NOWHERE, SeparatorTree, Shape, SizeClass
from ._bipartite import Bipartite
from ._dissection import Dissection, dissect
from ._grid import Grid, Step, checked_grid
from ._hub import Grounded, WithHub
from ._incidence import (
    at_ends,
    best_arc,
    component_means,
    component_sums,
    divergence,
    drop,
    incident_sums,
)
from ._kind import Kind
from ._layout import build_trees
from ._mesh import face_corners, face_edges
from ._network import Adjacency, PaddedNetwork, bucket, build_adjacency, build_network, padded_sizes
from ._parts import Part, Sharing
from ._regions import regions
from ._strip_arcs import RUN
from ._strip_rows import GROUP, PANEL, WIDTH
from ._strips import Strips, build_strips
from ._traced import traced_tables
from ._tuning import PIVOT_BLOCK

__all__ = [
    "GROUP",
    "NOWHERE",
    "PANEL",
    "PIVOT_BLOCK",
    "RUN",
    "WIDTH",
    "Adjacency",
    "Analysis",
    "Bipartite",
    "BuiltTables",
    "Dissection",
    "Grid",
    "Grounded",
    "Kind",
    "Layout",
    "LazyTables",
    "MatrixAnalysis",
    "PaddedNetwork",
    "Part",
    "SeparatorTree",
    "Shape",
    "Sharing",
    "SizeClass",
    "Step",
    "Strips",
    "Tables",
    "WithHub",
    "at_ends",
    "best_arc",
    "bucket",
    "build_adjacency",
    "build_network",
    "build_strips",
    "build_trees",
    "checked_grid",
    "component_means",
    "component_sums",
    "dissect",
    "divergence",
    "drop",
    "face_corners",
    "face_edges",
    "incident_sums",
    "padded_sizes",
    "regions",
    "traced_tables",
    "usable_platform",
]
