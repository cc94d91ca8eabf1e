"""Checking the arguments of `Laplacian`. Traced values pass, and are judged on the device."""

import math
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import as_vector
from ..runtime.values import Values, as_array, is_at_hand, is_traced, refuse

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
        why = f", which is not finite in {narrow.dtype}: scale all down{remedy}"
        refuse(name, host, np.isfinite(host) & np.isinf(np.asarray(narrow)), why)
    return narrow


def finite(name: str, values: Any, size: int, of: str, used: np.ndarray | bool = True) -> Values:
    values = floats(name, values, size, of)
    if is_at_hand(values):
        host = np.asarray(values)
        refuse(name, host, ~np.isfinite(host) & used, f"; it must be finite in {host.dtype}")
    return values


def check_weights(name: str, weights: Values, used: np.ndarray | bool = True) -> None:
    if is_at_hand(weights):
        host = np.asarray(weights)
        refuse(name, host, ~np.isfinite(host) & used, f"; a weight must be finite in {host.dtype}")


def check_ground(ground: Values) -> None:
    if is_at_hand(ground):
        host = np.asarray(ground)
        refuse("ground", host, ~(host > -np.inf), "; it must be finite, or inf to hold the node")


def refuse_negative(named: dict[str, Any], why: str) -> None:
    """Raise for the lowest entry of the first array that has a negative one."""
    for name, values in named.items():
        if values is not None:
            refuse(name, values, (values < 0) & (values == values.min()), why)


def node_pairs(u: Any, v: Any, num_nodes: int) -> tuple[Values, Values]:
    """Ids of one shape."""
    if u is None or v is None:
        raise ValueError("give both u and v, or neither for the resistance across every arc")
    u, v = (
        _ids(name, ids, "nodes", 0, num_nodes, f"not in 0 … {num_nodes - 1}")
        for name, ids in (("u", u), ("v", v))
    )
    try:
        shape = np.broadcast_shapes(u.shape, v.shape)
    except ValueError:
        raise ValueError(f"u has shape {u.shape}, but v has shape {v.shape}") from None
    xp: Any = np if is_at_hand(u) and is_at_hand(v) else jnp
    return xp.broadcast_to(u, shape), xp.broadcast_to(v, shape)


def range_of(num_arcs: int) -> str:
    return f"not in 0 … {num_arcs - 1}, nor {PADDING} for padding"


def arc_ids(arcs: Any, num_arcs: int) -> Values:
    arcs = _ids("arcs", arcs, "arcs", PADDING, num_arcs, range_of(num_arcs))
    if arcs.ndim > 1:
        raise ValueError(f"arcs must have one dimension, not shape {arcs.shape}")
    return arcs.ravel()


def _ids(name: str, ids: Any, of: str, least: int, count: int, allowed: str) -> Values:
    ids = as_array(ids)
    if ids.size and not jnp.issubdtype(ids.dtype, jnp.integer):
        raise ValueError(f"{name} must hold the integer ids of {of}, not {ids.dtype}")
    if is_at_hand(ids):
        flat = np.asarray(ids).ravel()
        refuse(name, flat, (flat < least) | (flat >= count), f", {allowed}")
        return flat.astype(np.int32).reshape(ids.shape)
    if ids.dtype.itemsize >= 4:
        # An id past 32 bits must stay out of range, not wrap round into it.
        ids = jnp.clip(ids, max(jnp.iinfo(ids.dtype).min, -(2**31)), 2**31 - 1)
    return ids.astype(np.int32)
