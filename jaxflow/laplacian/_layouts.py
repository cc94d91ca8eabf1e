"""Factoring and solving `Bᵀ diag(weights) B + diag(ground)`, in whichever layout a graph has."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float, Float64

from ..tree import Grounded, Layout, Levels, Strips
from . import _levels, _strips

Factor = Any
"""A pytree of arrays, whose meaning is the layout's own."""

_KERNELS: dict[type, ModuleType] = {Levels: _levels, Strips: _strips}


def empty_factor(layout: Layout | Grounded, dtype: DTypeLike) -> Factor:
    """Storage for `factorise` with weights of this dtype."""
    if isinstance(layout, Grounded):
        layout = layout.layout
    return _KERNELS[type(layout)].empty_factor(layout, dtype)


def factorise(
    layout: Layout | Grounded,
    weights: Float[Array, " arcs"],
    ground: Float[Array, " nodes"],
    storage: Factor | None = None,
) -> Factor:
    """The factor, written over `storage` if that is given.

    With float32 weights it is the exact factor of a Laplacian within about 1e-6 of the true one
    in every direction, however ill-conditioned that is.
    """
    if isinstance(layout, Grounded):
        weights, spokes = jnp.split(weights, [weights.size - (ground.size - 1)])
        layout, ground = layout.layout, ground[:-1] + spokes
    return _KERNELS[type(layout)].factorise(layout, weights, ground, storage)


def sweep(
    layout: Layout | Grounded, factor: Factor, demand: Float64[Array, " nodes"]
) -> Float64[Array, " nodes"]:
    """The potentials that route a demand. A component with no ground has one node at zero."""
    if isinstance(layout, Grounded):
        return jnp.pad(sweep(layout.layout, factor, demand[:-1]), (0, 1))
    return _KERNELS[type(layout)].sweep(layout, factor, demand)
