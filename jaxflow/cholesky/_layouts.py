"""Factoring and solving `Bᵀ diag(weights) B + diag(ground)`, in whichever layout a graph has."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, Float64, UInt32

from ..runtime.reductions import only, total
from ..runtime.stages import stage
from ..tree import WIDTH, Grounded, Layout, SeparatorTree, Sharing, Strips
from . import _levels, _shared_strips, _strips
from ._shared_strips import Shared
from ._strip_factor import ROWS
from ._strips import Renumbered

Factor = Any
"""A pytree of arrays, whose meaning is the layout's own."""
AnyLayout = Layout | Renumbered | Shared | Grounded

_KERNELS: dict[type, ModuleType] = {
    SeparatorTree: _levels,
    Strips: _strips,
    Renumbered: _strips,
    Shared: _shared_strips,
}


class Numbering(NamedTuple):
    """The order of elimination, in which passes over the arcs find their ends in the cache."""

    arc: UInt32[Array, " arcs"]
    node: UInt32[Array, " nodes"]
    vertex: UInt32[Array, " nodes"]
    """The inverse of `node`."""


def has_strips(layout: AnyLayout) -> bool:
    return not isinstance(layout.layout if isinstance(layout, Grounded) else layout, SeparatorTree)


def numbering(layout: Strips | Grounded) -> Numbering:
    """A hub stays last, and so do its arcs."""
    if isinstance(layout, Strips):
        return Numbering(layout.arc, layout.node, layout.vertex)
    arc, node, vertex = numbering(layout.layout)
    with_hub = (jnp.pad(order, (0, 1), constant_values=node.size) for order in (node, vertex))
    return Numbering(jnp.append(arc, arc.size + node), *with_hub)


def products_per_arc(layout: Strips | Grounded) -> Float64[Array, ""]:
    """About how many multiplications a factorisation makes for each arc."""
    if isinstance(layout, Grounded):
        return products_per_arc(layout.layout)
    heights = jnp.diff(layout.first[:, ROWS]).astype(float)
    return only(total(WIDTH / 2 * heights**2)) / layout.arc.size


def renumbered(layout: Strips | Grounded, sharing: Sharing | None) -> AnyLayout:
    """The layout for arcs and nodes in the order of its `numbering`.

    With a sharing it is no pytree: the functions here then call stages, and are not for a trace.
    """
    if isinstance(layout, Grounded):
        return Grounded(renumbered(layout.layout, sharing))
    return Renumbered(layout) if sharing is None else Shared(layout, sharing)


def empty_factor(layout: AnyLayout, dtype: DTypeLike) -> Factor:
    """Storage for `factorise` with weights of this dtype."""
    if isinstance(layout, Grounded):
        return empty_factor(layout.layout, dtype)
    return _KERNELS[type(layout)].empty_factor(layout, dtype)


def factorise(
    layout: AnyLayout,
    weights: Float[Array, " arcs"],
    ground: Float[Array, " nodes"],
    storage: Factor | None = None,
) -> Factor:
    """The factor, written over `storage` if that is given.

    With float32 weights it is the exact factor of a Laplacian within about 1e-6 of the true one
    in every direction, however ill-conditioned that is.
    """
    if isinstance(layout, Grounded):
        return factorise(layout.layout, *_spokes_as_ground(weights, ground), storage)
    return _KERNELS[type(layout)].factorise(layout, weights, ground, storage)


def sweep(
    layout: AnyLayout, factor: Factor, demand: Float64[Array, " nodes"]
) -> Float64[Array, " nodes"]:
    """The potentials that route a demand. A component with no ground has one node at zero."""
    if isinstance(layout, Grounded):
        return _with_hub(sweep(layout.layout, factor, _without_hub(demand)))
    return _KERNELS[type(layout)].sweep(layout, factor, demand)


@stage(light=True)
def _spokes_as_ground(
    weights: Float[Array, " arcs+nodes"], ground: Float[Array, " nodes+1"]
) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"]]:
    weights, spokes = jnp.split(weights, [weights.size - (ground.size - 1)])
    return weights, ground[:-1] + spokes


@stage(light=True)
def _without_hub(demand: Float64[Array, " nodes+1"]) -> Float64[Array, " nodes"]:
    return demand[:-1]


@stage(light=True)
def _with_hub(potential: Float64[Array, " nodes"]) -> Float64[Array, " nodes+1"]:
    return jnp.pad(potential, (0, 1))
