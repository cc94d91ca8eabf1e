"""Array operations in the forms that XLA compiles best."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Integer, Num

SCRAMBLE_MEAN = 512.5


def take(values: Num[Array, "size *rest"], index: Integer[Array, "..."]) -> Num[Array, "..."]:
    """`values[index]` for indices known to be in range, with no wrap-around or clamping."""
    rest = values.shape[1:]
    numbers = lax.GatherDimensionNumbers(
        tuple(range(index.ndim, index.ndim + len(rest))), (0,), (0,)
    )
    return lax.gather(values, index[..., None], numbers, (1, *rest), mode="promise_in_bounds")


def add_at(
    total: Num[Array, "size *rest"], index: Integer[Array, "..."], values: Num[Array, "..."]
) -> Num[Array, "size *rest"]:
    """`total.at[index].add(values)`, dropping indices that are out of range."""
    window = tuple(range(index.ndim, index.ndim + total.ndim - 1))
    numbers = lax.ScatterDimensionNumbers(window, (0,), (0,))
    return lax.scatter_add(total, index[..., None], values, numbers, mode="drop")


def max_at(
    best: Num[Array, " size"], index: Integer[Array, "..."], values: Num[Array, "..."]
) -> Num[Array, " size"]:
    """`best.at[index].max(values)`, dropping indices that are out of range."""
    numbers = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_max(best, index[..., None], values, numbers, mode="drop")


def scramble(size: int, seed: Integer[Array, ""] | int) -> Float[Array, " size"]:
    """Whole numbers from 1 to 1024. A hash compiles far faster than `jax.random`."""
    bits = jnp.arange(size, dtype=jnp.uint32) + jnp.uint32(seed) * 0x3779B9
    for factor in (0x7FEB352D, 0x2C1B3C6D):
        bits = (bits ^ (bits >> 15)) * factor
    return (bits >> 22).astype(float) + 1
