"""Checking the arguments of `Laplacian`. Traced values pass, and are judged on the device."""

import math
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import as_vector
from ..runtime.values import Values, is_at_hand, is_traced, refuse

PADDING = -1
"""The arc id that stands for no arc."""


def constant(name: str, value: Any) -> float:
    if is_traced(value):
        raise ValueError(f"{name} sets the shapes of arrays, so it cannot be traced")
    number = value.item() if isinstance(value, jax.Array | np.ndarray) and not value.ndim else value
    if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
        raise ValueError(f"{name} is {value!r}, but must be a finite number that is not negative")
    return float(number)


def checked_key(key: Any) -> Any:
    if isinstance(key, jax.Array | np.ndarray):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.ndim == 0 if typed else (key.ndim == 1 and key.dtype == np.uint32):
            return key
    raise ValueError(f"epsilon > 0 needs one key, such as jax.random.key(0), not {key!r}")


def floats(name: str, values: Any, size: int, of: str) -> Values:
    with np.errstate(over="ignore"):
        return as_vector(name, values, size, of).astype(jnp.result_type(float))


def unflushed(name: str, values: Any, size: int, of: str) -> Values:
    """`floats`, for conductances: one that is rounded to zero would be no arc at all."""
    values = as_vector(name, values, size, of)
    narrow = floats(name, values, size, of)
    if is_at_hand(values):
        host, tiny = np.asarray(values), np.finfo(narrow.dtype).tiny
        remedy = "" if narrow.dtype == np.float64 else ", or turn on jax_enable_x64"
        why = f", which {narrow.dtype} would round to zero: set it to zero, or scale all up{remedy}"
        refuse(name, host, (host != 0) & (host < tiny) & (host > -tiny), why)
    return narrow


def finite(name: str, values: Any, size: int, of: str) -> Values:
    values = floats(name, values, size, of)
    if is_at_hand(values):
        host = np.asarray(values)
        refuse(name, host, ~np.isfinite(host), f"; it must be finite in {host.dtype}")
    return values


def is_weight(values: Any) -> Any:
    return (values >= 0) & (values < np.inf)


def check_weights(name: str, weights: Values, used: np.ndarray | bool = True) -> None:
    if is_at_hand(weights):
        host = np.asarray(weights)
        why = f"; a weight must be zero or more, and finite in {host.dtype}"
        refuse(name, host, ~is_weight(host) & used, why)


def range_of(num_arcs: int) -> str:
    return f"not in 0 … {num_arcs - 1}, nor {PADDING} for padding"


def arc_ids(arcs: Any, num_arcs: int) -> Values:
    if not isinstance(arcs, jax.Array):
        traced = any(map(is_traced, jax.tree.leaves(arcs)))
        arcs = jnp.asarray(arcs) if traced else np.asarray(arcs)
    if arcs.ndim > 1:
        raise ValueError(f"arcs must have one dimension, not shape {arcs.shape}")
    if arcs.size and not jnp.issubdtype(arcs.dtype, jnp.integer):
        raise ValueError(f"arcs must hold the integer ids of arcs, not {arcs.dtype}")
    if is_at_hand(arcs):
        ids = np.asarray(arcs).ravel()
        refuse("arcs", ids, (ids < PADDING) | (ids >= num_arcs), f", {range_of(num_arcs)}")
        return ids.astype(np.int32)
    if arcs.dtype.itemsize >= 4:
        # An id past 32 bits must stay out of range, not wrap round into it.
        arcs = jnp.clip(arcs, max(jnp.iinfo(arcs.dtype).min, -(2**31)), 2**31 - 1)
    return arcs.ravel().astype(np.int32)
