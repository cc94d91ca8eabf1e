"""The Cholesky factor of a Laplacian and its sweeps, over padded levels or over strips."""

from ._batches import Batch, visit_batches
from ._eliminate import eliminate, product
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
from ._strip_resistances import strip_resistances

__all__ = [
    "AnyLayout",
    "Batch",
    "Factor",
    "eliminate",
    "empty_factor",
    "factorise",
    "has_strips",
    "numbering",
    "product",
    "products_per_arc",
    "renumbered",
    "strip_resistances",
    "sweep",
    "visit_batches",
]
