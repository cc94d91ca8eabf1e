"""Carrying 64-bit arrays whole through transformations in JAX's 32-bit mode."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Shaped, UInt32

from ._compat import SymbolicZero, Tracer, zero_from_primal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """The bits of a 64-bit array, which 32-bit mode leaves alone."""

    bits: UInt32[Array | np.ndarray, "*shape 2"]
    dtype: np.dtype = dataclasses.field(metadata={"static": True})
    shadow: Float[Array, "*shape"] | None = None
    """An array whose derivative is to be taken for this one's. Its value is not used."""


def to_bits(values: Shaped[Any, "*shape"]) -> UInt32[Any, "*shape 2"]:
    """A 64-bit array as pairs of words. NumPy's stay on the host, which compiles nothing."""
    if isinstance(values, np.ndarray):
        return np.ascontiguousarray(values).reshape(*values.shape, 1).view(np.uint32)
    return lax.bitcast_convert_type(values, np.uint32)


def from_bits(
    bits: UInt32[Any, "*shape 2"], dtype: DTypeLike = np.float64
) -> Shaped[Any, "*shape"]:
    """Undo `to_bits`: on the host, unless the bits are traced."""
    if isinstance(bits, Tracer):
        return lax.bitcast_convert_type(bits, dtype)
    return np.ascontiguousarray(bits).view(dtype)[..., 0]


def pack(arrays: Any) -> Any:
    """Protect a pytree's 64-bit NumPy arrays."""

    def protect(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype != jax.dtypes.canonicalize_dtype(leaf.dtype):
            return Packed(to_bits(leaf), leaf.dtype)
        return leaf

    return jax.tree.map(protect, arrays)


def unpack(arrays: Any) -> Any:
    """Undo `pack`, with 64-bit types on."""

    def restore(node: Any) -> Any:
        return from_bits(node.bits, node.dtype) if isinstance(node, Packed) else node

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
