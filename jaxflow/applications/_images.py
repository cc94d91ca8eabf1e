"""What the applications on images share: checking, narrowing and differentiating them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..runtime.values import Values, is_traced


def as_image(name: str, values: Any) -> Values:
    """An array of real numbers. Host values stay on the host, at their full width."""
    if not isinstance(values, jax.Array):
        if np.ma.is_masked(values):
            raise ValueError(f"{name} has masked entries; say what they hold with `filled`")
        values = as_array(values)
    if values.dtype == bool:
        return values.astype(np.int8)
    if not (is_integer(values) or jnp.issubdtype(values.dtype, jnp.floating)):
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    if isinstance(values, np.ndarray):
        dtype = np.float64 if values.dtype.itemsize > 8 else values.dtype.newbyteorder("=")
        return values.astype(dtype, copy=False)
    return values


def as_array(values: Any) -> Values:
    """A JAX array if any part of the values is traced, and else a NumPy array."""
    parts = () if isinstance(values, np.ndarray) else jax.tree.leaves(values)
    return (jnp if any(map(is_traced, parts)) else np).asarray(values)


def is_integer(values: Values) -> bool:
    return bool(jnp.issubdtype(values.dtype, jnp.integer))


def refuse_pixel(name: str, image: np.ndarray, bad: Bool[np.ndarray, "..."], why: str) -> None:
    """Raise for the first bad pixel, if there is one."""
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {image[index]}; {why}")


def frozen(image: Values) -> Values:
    """The image with no derivative."""
    return lax.stop_gradient(image) if is_traced(image) else image


def variation(image: Values) -> Array | int:
    """Zero, with the image's derivative."""
    return image - frozen(image) if is_traced(image) and not is_integer(image) else 0  # type: ignore[return-value]
