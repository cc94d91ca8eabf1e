"""NumPy arrays of 64-bit integers that do not wrap where JAX's 32-bit mode narrows an argument."""

import functools
import sys
from typing import Any

import numpy as np

_NO_LIMIT, _NARROW = np.iinfo(np.int64).max, np.iinfo(np.int32)


class Unwrappable(np.ndarray):
    """An array that is a pytree, so that it is asked before a transformation narrows it."""

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False) -> Any:
        array = np.asarray(array)
        return array[()] if scalar else guarded(array)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def guarded(values: Any) -> Any:
    """The same values: as an `Unwrappable`, if JAX is in 32-bit mode and would change some."""
    jax = sys.modules.get("jax")
    if jax is None or jax.config.jax_enable_x64 or not _would_wrap(values):
        return values
    _register(jax)
    return values.view(Unwrappable)


def _would_wrap(values: Any) -> bool:
    wide = isinstance(values, np.ndarray) and values.dtype in (np.int64, np.uint64)
    return wide and bool(((plain := np.asarray(values)) != plain.astype(np.int32)).any())


@functools.cache
def _register(jax: Any) -> None:
    def flatten(values: Unwrappable) -> tuple[list[np.ndarray], None]:
        plain = np.asarray(values)
        if jax.config.jax_enable_x64 or not _would_wrap(plain):
            return [plain], None
        # The largest integer of either width means "no limit".
        lost = (plain != _NO_LIMIT) & ((plain >= _NARROW.max) | (plain < _NARROW.min))
        if lost.any():
            raise ValueError(
                f"{plain[lost][0]} would wrap round, since JAX narrows an argument to 32 bits: "
                "turn on `jax_enable_x64`, or close over the array instead of passing it"
            )
        return [plain.clip(max=_NARROW.max).astype(np.int32)], None

    jax.tree_util.register_pytree_node(Unwrappable, flatten, lambda _, leaves: leaves[0])
