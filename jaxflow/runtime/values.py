"""Checking the caller's values, and padding them."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ._compat import NO_MESH, Tracer, eval_context, sparse_types

Values = Array | np.ndarray
"""Host values stay NumPy arrays, for JAX's 32-bit mode would narrow them."""


def is_traced(values: object) -> bool:
    return isinstance(values, Tracer)


def is_bcoo(values: object) -> bool:
    return isinstance(values, sparse_types()[0])


def is_bcsr(values: object) -> bool:
    return isinstance(values, sparse_types()[1])


@contextlib.contextmanager
def as_constants() -> Iterator[None]:
    """Make and read arrays apart from whatever trace or mesh the caller happens to be under."""
    with eval_context(), jax.transfer_guard("allow"), jax.sharding.use_abstract_mesh(NO_MESH):
        yield


def is_integer(values: Values) -> bool:
    return bool(jnp.issubdtype(values.dtype, jnp.integer))


def holds_tracer(values: Any) -> bool:
    """Of an array, or of any nest of lists."""
    return not isinstance(values, np.ndarray) and any(map(is_traced, jax.tree.leaves(values)))


def as_array(values: Any) -> Values:
    """A JAX array if it is one or any part is traced, and else a NumPy array."""
    if isinstance(values, jax.Array):
        return values
    return jnp.asarray(values) if holds_tracer(values) else np.asarray(values)


def frozen(values: Values) -> Values:
    """With no derivative."""
    return lax.stop_gradient(values) if is_traced(values) else values


def variation(values: Values) -> Any:
    """Zero, with the values' derivative."""
    return values - frozen(values) if is_traced(values) and not is_integer(values) else 0


def as_real(name: str, values: Any) -> Values:
    """An array of integers or floats."""
    if not isinstance(values, jax.Array):
        values = jnp.asarray(values) if holds_tracer(values) else _from_host(name, values)
    if values.dtype == bool:
        values = values.astype(np.int8)
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    return values


def _from_host(name: str, values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        values = np.ma.atleast_1d(values)
        refuse(
            name, np.full(values.shape, "masked"), values.mask, "; give it a value with `filled`"
        )
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from None
    if isinstance(values, list | tuple) and not values:
        return array.astype(np.int64)
    # NumPy turns a list into floats, or objects, when one entry is a float or too large.
    rounded = array.dtype.kind == "f" and not isinstance(values, np.ndarray | np.generic)
    if array.dtype == object or (
        rounded and (np.isfinite(array) & (abs(array) >= np.float64(2**53))).any()
    ):
        for index, item in enumerate(np.asarray(values, object).ravel()):
            item = item.item() if getattr(item, "shape", None) == () else item
            if not isinstance(item, int | float | np.longdouble):
                raise ValueError(f"{name}[{index}] is {item!r}, not an integer or a float")
            if isinstance(item, int) and not _is_exact_float(item):
                raise ValueError(
                    f"{name}[{index}] is {item}, which neither int64 nor float64 holds exactly "
                    f"beside the rest of {name}: use larger units, or one dtype for all of it"
                )
        array = array.astype(np.float64)
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return array.astype(np.float64)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _is_exact_float(number: int) -> bool:
    return number.bit_length() < 1024 and int(float(number)) == number


def is_at_hand(values: Values) -> bool:
    """Whether this process can read the values now."""
    return isinstance(values, np.ndarray) or (not is_traced(values) and values.is_fully_addressable)


def is_on_one_device(values: Values) -> bool:
    """Whether the values are known, and lie on the host or on a single device."""
    return is_at_hand(values) and (isinstance(values, np.ndarray) or len(values.devices()) == 1)


def placed_like(original: Any, values: np.ndarray) -> Array:
    """Host values on the device of the array that they were made from."""
    return jax.device_put(values, original.sharding if original.committed else None)


def is_wide(values: Values) -> bool:
    """Whether the values have 64 bits in JAX's 32-bit mode."""
    return values.dtype != jax.dtypes.canonicalize_dtype(values.dtype)


def narrowed(values: Values, exactly: bool = False) -> Any:
    """In the caller's mode if they fit it, and else in NumPy, which JAX cannot narrow unasked.

    Floats may be rounded, unless they are all whole and wanted `exactly`.
    """
    if not is_wide(values):
        return values
    wide = np.asarray(values)
    with np.errstate(over="ignore"):
        narrow = wide.astype(jax.dtypes.canonicalize_dtype(wide.dtype))
    exact = wide.dtype.kind == "i" or (exactly and (wide == wide.round()).all())
    fits = narrow == wide if exact else np.isinf(narrow) == np.isinf(wide)
    if not fits.all():
        return wide
    return placed_like(values, narrow) if isinstance(values, jax.Array) else jax.device_put(narrow)


def refuse(name: str, values: np.ndarray, bad: np.ndarray, why: str | Callable[..., str]) -> None:
    """Raise for the first bad entry, if there is one."""
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        reason = why(*index) if callable(why) else why
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {values[index]}{reason}")


def padded(values: Values, size: int) -> Values:
    """Append zeros to a vector. Values at hand go by the host, which compiles nothing."""
    if values.shape in ((), (size,)):
        return values
    if not is_at_hand(values):
        return jnp.pad(values, (0, size - values.shape[0]))
    longer = np.pad(np.asarray(values), (0, size - values.shape[0]))
    committed = getattr(values, "committed", False) and is_on_one_device(values)
    return placed_like(values, longer) if committed else longer


def leading(values: Array, size: int, dtype: type | None = None) -> Any:
    """Drop the last axis's padding. Concrete arrays go by the host, which compiles nothing,
    and stay there if they are too wide for the mode."""
    if values.shape[-1] == size and dtype is None:
        return values
    if is_traced(values) or len(values.devices()) > 1:
        return values[..., :size].astype(dtype or values.dtype)
    with eval_context(), jax.transfer_guard("allow"):
        kept = np.asarray(values)[..., :size].astype(dtype or values.dtype)
        return kept if is_wide(kept) else placed_like(values, kept)
