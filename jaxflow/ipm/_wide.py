"""Two-limb numbers, which make every sum of 64-bit integers exact.

The last axis holds a multiple of 2**26 and a remainder, both as float64. Limbs add apart, so
gathers and scatters apply unchanged. Whole numbers stay exact up to 2**79; beyond that, and for
fractions, a value rounds as a float would and never wraps.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float64, Int64, Num

Wide = Float64[Array, "*shape 2"]
_BASE = 2**26


def widen(values: Num[Array, "*shape"]) -> Wide:
    """Split int64 or float64 values, with no rounding."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        low = values & (_BASE - 1)
        return jnp.stack([(values - low).astype(float), low.astype(float)], -1)
    high = jnp.round(values / _BASE) * _BASE
    return jnp.stack([high, jnp.where(jnp.isinf(values), 0, values - high)], -1)


def value(wide: Wide) -> Float64[Array, "*shape"]:
    """The nearest float. For a whole number its sign, and whether it is zero, are exact."""
    return wide[..., 0] + wide[..., 1]


def plus(wide: Wide, change: Float64[Array, "*shape"]) -> Wide:
    """The sum, with the remainder kept small."""
    total = wide + widen(change)
    carry = jnp.round(total[..., 1] / _BASE) * _BASE
    return jnp.stack([total[..., 0] + carry, total[..., 1] - carry], -1)


def plus_real(wide: Wide, change: Float64[Array, "*shape"]) -> Wide:
    """The sum as a float and its rounding error, which keeps small differences of large reals."""

    def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
        total = a + b
        part = total - a
        return total, (a - (total - part)) + (b - part)

    high, error = two_sum(wide[..., 0], change)
    return jnp.stack(two_sum(high, error + wide[..., 1]), -1)


def choose(mask: Array, first: Wide | float, second: Wide | float) -> Wide:
    return jnp.where(mask[..., None], first, second)


def to_int64(wide: Wide) -> Int64[Array, "*shape"]:
    """A whole number, modulo 2**64."""
    return (wide[..., 0] / _BASE).astype(jnp.int64) * _BASE + wide[..., 1].astype(jnp.int64)


def fits(wide: Wide, bits: int) -> Array:
    """Whether whole numbers lie in the range of a signed integer of that many bits."""
    high, low, limit = wide[..., 0], wide[..., 1], 2.0 ** (bits - 1)
    return ((high - limit) + low < 0) & ((high + limit) + low >= 0)
