"""Dynamic and sparsified Schur complements, and the tree operators (Section 4 of the paper)."""

from ._assembly import Assembly
from ._dynamic import (
    DynamicSchur,
    Numbers,
    allocate,
    last_of_each,
    panels,
    recompute,
    refresh,
    reweight,
    store,
)
from ._links import Links, iota, link, locate, shapes, stable_order, starts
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
from ._resistances import level_inverse_pivots, level_resistances
from ._sparsify import OVERSAMPLING
from ._sweep import condense, extend, sweep

__all__ = [
    "OVERSAMPLING",
    "Assembly",
    "Chunk",
    "DynamicSchur",
    "Links",
    "Mismatch",
    "Numbers",
    "allocate",
    "chunk_of",
    "chunk_width",
    "condense",
    "extend",
    "fronts_above",
    "iota",
    "last_of_each",
    "level_inverse_pivots",
    "level_resistances",
    "link",
    "locate",
    "mismatch_of",
    "panels",
    "read_runs",
    "recompute",
    "refresh",
    "reroute",
    "reroute_transposed",
    "reweight",
    "shapes",
    "stable_order",
    "starts",
    "store",
    "sweep",
    "visit_all_fronts",
    "visit_fronts",
    "write_runs",
]
