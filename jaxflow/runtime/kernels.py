"""A nest of `lax` loops as one machine-code kernel.

XLA's CPU back end calls each operation of a loop body on its own, for about a microsecond. A call
that it takes to be small is compiled whole instead, loops included, and runs about as fast as C.

A kernel may hold no scatter, sort, custom call, large product, large reduction or large gather.
And each read of a carried array must be an ancestor of the next write to it, or XLA copies the
array on every turn. `Memory` sees to that for scalar code, and tests look for such copies.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Integer, Shaped

from . import _compat
from .values import as_constants

_State = TypeVar("_State")
_Function = TypeVar("_Function", bound=Callable[..., Any])
Index = Integer[Array, ""] | np.integer | int

# Each of these roundings is a dozen instructions, and LLVM unrolls eight turns of fewer than forty.
_BALLAST = ((7, 10), (6, 9), (5, 8))


def kernel(function: _Function) -> _Function:
    """Mark a function of array pytrees as one kernel. Unmarked, it is still right, but slow."""

    @functools.wraps(function)
    def marked(*args: Any, **kwargs: Any) -> Any:
        args = inspect.signature(function).bind(*args, **kwargs).args
        if not kernels_work():
            return function(*args)
        # XLA aborts the process on a kernel with a parameter that it never reads.
        lean, used, _ = pruned(function, *args)
        return _compat.marked_as_kernel(lean)(*itertools.compress(jax.tree.leaves(args), used))

    return marked  # type: ignore[return-value]


def pruned(
    function: Callable[..., Any], *args: Any
) -> tuple[Callable[..., Any], Sequence[bool], Any]:
    """A function of only the leaves that it reads; which those are; and its results' shapes."""
    traced, results = jax.make_jaxpr(function, return_shape=True)(*args)
    flat, used = _compat.without_unused(traced)
    structure = jax.tree.structure(results)
    return lambda *leaves: jax.tree.unflatten(structure, flat(*leaves)), used, results


def kernels_work() -> bool:
    """Whether this JAX still compiles a marked call whole, which it has never promised."""
    try:
        return _probe_apart()
    except (ValueError, RuntimeError):  # no verdict on JAX itself, so it is not remembered
        return False


@functools.cache
def _probe_apart() -> bool:
    """In a new thread, which is under none of the caller's traces and meshes."""
    with ThreadPoolExecutor(1) as pool:
        try:
            verdict = pool.submit(_probe)
        except RuntimeError:  # the main thread has ended
            return _probe()
    return verdict.result()


def _probe() -> bool:
    def count(limit: Array) -> Array:
        return lax.while_loop(lambda turn: turn < limit, lambda turn: 2 * turn, limit // 9)

    def both(limit: Array) -> Array:
        return count(_compat.marked_as_kernel(lambda limit: limit + 1)(limit))

    on_cpu = _compat.on_device(jax.local_devices(backend="cpu")[0])
    limit = jax.ShapeDtypeStruct((), np.int32, sharding=on_cpu)
    try:
        with as_constants(), jax.disable_jit(False):
            compiled = jax.jit(both).lower(limit).compile()
            given_up = _compat.kernels_given_up(compiled)
    except (AttributeError, ImportError, TypeError):
        return False
    # XLA must honour our mark, and must itself put the same one on the tiny loop.
    return not given_up and _compat.count_kernels(compiled.as_text() or "") >= 2


def get(array: Shaped[Array, "size *rest"], index: Index) -> Shaped[Array, "*rest"]:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(
    array: Shaped[Array, "size *rest"], index: Index, value: ArrayLike
) -> Shaped[Array, "size *rest"]:
    value = lax.convert_element_type(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def read(array: Shaped[Array, "size *rest"], start: Index, count: int) -> Shaped[Array, "_ *rest"]:
    return lax.dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)


def write(
    array: Shaped[Array, "size *rest"], start: Index, block: Shaped[Array, "_ *rest"]
) -> Shaped[Array, "size *rest"]:
    return lax.dynamic_update_slice_in_dim(array, block, start, 0, allow_negative_indices=False)


def add_block(array: Array, start: tuple[Index, ...], block: Array) -> Array:
    """Add in place. XLA makes one pass of this only if the sum is never reshaped."""
    total = lax.dynamic_slice(array, start, block.shape, allow_negative_indices=False) + block
    return lax.dynamic_update_slice(array, total, start, allow_negative_indices=False)


def upward(
    start: Index, stop: Index, body: Callable[[Array, _State], _State], state: _State, step: int = 1
) -> _State:
    """`state = body(index, state)` for each index in `range(start, stop, step)`."""

    def turn(carry: tuple[Any, _State]) -> tuple[Any, _State]:
        return carry[0] + step, body(*carry)

    return lax.while_loop(lambda carry: carry[0] < stop, turn, (start, state))[1]


def downward(
    start: Index, stop: Index, body: Callable[[Array, _State], _State], state: _State, step: int = 1
) -> _State:
    """The same in reverse order. The step must divide the range."""
    # JAX 0.12.1 miscounts the turns of a loop whose unsigned counter falls.
    last = stop + start - step
    return upward(start, stop, lambda index, state: body(last - index, state), state, step)


@jax.jit
def vectorised(value: Float[Array, "*rows lanes"]) -> Float[Array, "*rows lanes"]:
    """`value`, computed with vector instructions although its last axis is short.

    LLVM unrolls a small loop before it would vectorise it, and under XLA the result stays scalar.
    Ballast makes the loop too large to unroll. It depends on the lane alone, so in a vector it is
    a constant, and costs nothing.
    """
    # LLVM sees that this is zero. XLA does not, and so cannot move the ballast out of the loop.
    zero = lax.ne(value, value).astype(np.uint32) >> 1
    lane = lax.broadcasted_iota(np.uint32, value.shape, value.ndim - 1)
    ballast = lax.population_count(lane + zero).astype(np.float32)
    for exponent_bits, mantissa_bits in _BALLAST:
        ballast = lax.reduce_precision(ballast, exponent_bits, mantissa_bits)
    # Rounding leaves a whole number whole.
    return lax.select(ballast != 0.5, value, lax.full_like(value, 0))
