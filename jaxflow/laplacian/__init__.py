"""Laplacian systems over the separator tree.

`factorise` and `sweep` serve every interior point method. The rest, but for `Laplacian`, is the
dynamic structure and its walks over the tree, on which `robust` builds the implicit vectors.
"""

from ._dynamic import DynamicSchur, allocate, panels, recompute, store
from ._eliminate import product
from ._laplacian import Laplacian
from ._layouts import (
    AnyLayout,
    Factor,
    empty_factor,
    factorise,
    has_strips,
    numbering,
    products_per_arc,
    renumbered,
    sweep,
)
from ._links import Links, iota, locate, shapes, stable_order, starts
from ._mismatch import Mismatch, mismatch_of, reroute, reroute_transposed
from ._paths import (
    Chunk,
    chunk_of,
    chunk_width,
    fronts_above,
    read_runs,
    visit_all_fronts,
    visit_fronts,
    write_runs,
)
from ._sweep import condense, extend

__all__ = [
    "AnyLayout",
    "Chunk",
    "DynamicSchur",
    "Factor",
    "Laplacian",
    "Links",
    "Mismatch",
    "allocate",
    "chunk_of",
    "chunk_width",
    "condense",
    "empty_factor",
    "extend",
    "factorise",
    "fronts_above",
    "has_strips",
    "iota",
    "locate",
    "mismatch_of",
    "numbering",
    "panels",
    "product",
    "products_per_arc",
    "read_runs",
    "recompute",
    "renumbered",
    "reroute",
    "reroute_transposed",
    "shapes",
    "stable_order",
    "starts",
    "store",
    "sweep",
    "visit_all_fronts",
    "visit_fronts",
    "write_runs",
]
