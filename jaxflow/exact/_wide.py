"""Two-limb numbers, which make every sum of 64-bit integers exact.

The limbs are a multiple of 2**26 and a remainder, held as the two parts of a complex number. They
add apart, so sums, gathers and scatters apply unchanged. Whole numbers stay exact up to 2**79;
beyond that, and for fractions, a value rounds as a float would and never wraps.

A plain float64 serves as a wide number with no remainder. Its whole sums are exact up to 2**53.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex128, Float64, Int64, Num

Wide = Complex128[Array, "*shape"] | Float64[Array, "*shape"]
_BASE = 2**26


def widen(values: Num[Array, "*shape"]) -> Wide:
    """Split values of any real dtype, with no rounding."""
    if jnp.issubdtype(values.dtype, jnp.integer):
        values = values if values.dtype == jnp.uint64 else values.astype(jnp.int64)
        low = values & (_BASE - 1)
        return lax.complex((values - low).astype(float), low.astype(float))
    values = values.astype(float)
    high = _nearest_multiple(values)
    return lax.complex(high, jnp.where(jnp.isinf(values), 0, values - high))


def value(wide: Wide) -> Float64[Array, "*shape"]:
    """The nearest float. For a whole number its sign, and whether it is zero, are exact."""
    return wide.real + wide.imag if jnp.iscomplexobj(wide) else wide


def limbs(wide: Wide) -> tuple[Float64[Array, "*shape"], Float64[Array, "*shape"]]:
    return wide.real, wide.imag


def plus(wide: Wide, change: Float64[Array, "*shape"]) -> Wide:
    """The sum, with the remainder kept small."""
    if not jnp.iscomplexobj(wide):
        return wide + change
    total = wide + widen(change)
    carry = _nearest_multiple(total.imag)
    return lax.complex(total.real + carry, total.imag - carry)


def plus_real(wide: Wide, change: Float64[Array, "*shape"]) -> Wide:
    """The sum as a float and its rounding error, which keeps small differences of large reals."""

    def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
        total = a + b
        part = total - a
        return total, (a - (total - part)) + (b - part)

    high, error = two_sum(wide.real, change)
    return lax.complex(*two_sum(high, error + wide.imag))


def to_int64(wide: Wide) -> Int64[Array, "*shape"]:
    """A whole number, modulo 2**64."""
    if not jnp.iscomplexobj(wide):
        return wide.astype(jnp.int64)
    return (wide.real / _BASE).astype(jnp.int64) * _BASE + wide.imag.astype(jnp.int64)


def fits(wide: Wide, bits: int) -> Bool[Array, "*shape"]:
    """Whether whole numbers lie in the range of a signed integer of that many bits."""
    high, low, limit = wide.real, wide.imag, 2.0 ** (bits - 1)
    return ((high - limit) + low < 0) & ((high + limit) + low >= 0)


def _nearest_multiple(values: Float64[Array, "*shape"]) -> Float64[Array, "*shape"]:
    return jnp.round(values / _BASE) * _BASE
