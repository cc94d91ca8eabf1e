"""Carrying 64-bit arrays whole through transformations in JAX's 32-bit mode."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ._compat import SymbolicZero, Tracer, zero_from_primal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The bits of a 64-bit array, which 32-bit mode leaves alone."""

    bits: UInt32[Array | np.ndarray, "*shape 2"]
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    shadow: Float[Array, "*shape"] | None = None
    """An array whose derivative is to be taken for this one's. Its value is not used."""


def pack(arrays: Any) -> Any:
    """Protect a pytree's 64-bit NumPy arrays."""

    def protect(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype):
            bits = np.ascontiguousarray(leaf).reshape(*leaf.shape, 1).view(np.uint32)
            return Packed(bits, leaf.dtype)
        return leaf

    return jax.tree.map(protect, arrays)


def unpack(arrays: Any) -> Any:
    """Undo `pack`, with 64-bit types on. Concrete bits go by the host, which compiles nothing."""

    def restore(node: Any) -> Any:
        if not isinstance(node, Packed):
            return node
        if isinstance(node.bits, Tracer):
            return lax.bitcast_convert_type(node.bits, node.dtype)
        return np.ascontiguousarray(node.bits).view(node.dtype)[..., 0]

    return jax.tree.map(restore, arrays, is_leaf=lambda node: isinstance(node, Packed))


def zero_tangent(primals: Any) -> Any:
    """A pytree's tangent, as zeros that JAX knows to be zero."""
    return jax.tree.map(lambda x: zero_from_primal(x, symbolic_zeros=True), primals)


def tangent_of(tangent: Any) -> Array | None:
    """An argument's tangent, or nothing for an integer, a constant or an absent argument."""
    if isinstance(tangent, Packed):
        tangent = tangent.shadow
    if tangent is None or isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0:
        return None
    return tangent
