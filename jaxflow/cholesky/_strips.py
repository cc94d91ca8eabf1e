"""The factorisation and the sweeps over strips, on one core."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Float64

from ..runtime.arrays import take
from ..tree import WIDTH, Strips
from ._strip_factor import Span, StripFactor, empty_storage, factor_strips
from ._strip_sweeps import sweep_strips

_Vector = Float64[Array, " nodes"]


class Renumbered(NamedTuple):
    """Strips for a caller whose nodes and arcs are already in the order of elimination."""

    strips: Strips


def empty_factor(layout: Strips | Renumbered, dtype: DTypeLike) -> StripFactor:
    strips = layout.strips if isinstance(layout, Renumbered) else layout
    return empty_storage(strips, dtype, strips.row_vertex.size)


def factorise(
    layout: Strips | Renumbered,
    weights: Float[Array, " arcs"],
    ground: Float[Array, " nodes"],
    storage: StripFactor | None = None,
) -> StripFactor:
    """Factor `Bᵀ diag(weights) B + diag(ground)`, over `storage` if that is given."""
    if isinstance(layout, Strips):
        weights, ground = take(weights, layout.arc), take(ground, layout.node)
        layout = Renumbered(layout)
    storage = empty_factor(layout, weights.dtype) if storage is None else storage
    return factor_strips(layout.strips, weights, ground.astype(weights.dtype), storage)


def sweep(layout: Strips | Renumbered, factor: StripFactor, demand: _Vector) -> _Vector:
    """The potentials that route a demand. A component with no ground has its last node at zero."""
    if isinstance(layout, Strips):
        return take(sweep(Renumbered(layout), factor, take(demand, layout.node)), layout.vertex)
    whole = Span(np.uint32(0), np.uint32(demand.size // WIDTH), np.uint32(0))
    return sweep_strips(layout.strips, factor, jnp.pad(demand, (0, WIDTH)), whole, whole)[:-WIDTH]
