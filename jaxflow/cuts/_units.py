"""Capacities of any kind as int64 multiples of one unit, and flows in such units as amounts again.

Whole numbers make the kernels conserve flow exactly, and end. No minimum cut changes if capacities
are clipped above its value, so a bound on that value sets the unit.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex128, Float64, Inexact, Int32, Int64, Num

from ..exact import is_unlimited
from ..runtime.kernels import Index, kernel
from ..runtime.memory import Memory, at
from ._links import SPARE, SimpleGraph

# All the capacities at one node together count fewer units than 2 to this power.
_BITS = 60
_PER_TURN = 2
_MANTISSA, _BIAS = 52, 1023
_ZERO, _MOST = np.int32(0), np.iinfo(np.int64).max
Arcs = Num[Array, " #arcs"]
"""A value for each arc, or one for all."""


def as_amount(capacity: Num[Array, "*shape"], dtype: np.dtype) -> Num[Array, "*shape"]:
    """As int64 or float64, in which no limit is still no limit."""
    if dtype.kind == "f":
        return as_size(capacity)
    if capacity.dtype == jnp.uint64:
        capacity = jnp.where(is_unlimited(capacity), capacity, jnp.minimum(capacity, _MOST - 1))
    return jnp.where(is_unlimited(capacity), _MOST, capacity.astype(dtype))


def as_size(capacity: Num[Array, "*shape"]) -> Float64[Array, "*shape"]:
    return jnp.where(is_unlimited(capacity), jnp.inf, capacity.astype(float))


def as_int64(wide: Complex128[Array, "*shape"]) -> Int64[Array, "*shape"]:
    """Whole wide numbers that fit. The larger limb is halved, for it may be 2**63."""
    return 2 * (wide.real / 2).astype(jnp.int64) + wide.imag.astype(jnp.int64)


def of_arc(values: Arcs, arc: Index) -> Num[Array, ""]:
    return at(values, arc) if values.ndim else values


def each_arc(memory: Memory, arcs: int, body: Callable[[Int32[Array, ""]], None]) -> None:
    """A turn of a loop costs as much as a short body, so each takes several arcs."""
    step = math.gcd(arcs, _PER_TURN)

    def turn(index: Int32[Array, ""]) -> None:
        for offset in range(step):
            body(step * index + offset)

    memory.each(_ZERO, np.int32(arcs // step), turn)


class Scale(NamedTuple):
    power: Int64[Array, ""]
    """The unit is `2**power`, so that `ceiling · most_arcs < 2**_BITS` units."""
    ceiling: Num[Array, ""]
    """Capacities are clipped here. Its dtype, int64 or float64, is that of all amounts."""

    @classmethod
    def under(
        cls, ceiling: Array, most_arcs: Array, whole: Bool[Array, ""], dtype: np.dtype
    ) -> "Scale":
        ceiling = jnp.minimum(ceiling, np.finfo(float).max)
        power = _bit_length(ceiling) + _bit_length(most_arcs.astype(float)) - _BITS
        power = jnp.maximum(power, jnp.where(whole, 0, 1 - _BIAS))
        if dtype.kind == "i":
            # As a float, the widest capacity may have been rounded down.
            ceiling *= 1 + 2.0**-50
            ceiling = jnp.where(ceiling < 2.0**63, ceiling.astype(dtype), _MOST)
        return cls(power, ceiling)

    def units(self, amount: Num[Array, "*shape"]) -> Int64[Array, "*shape"]:
        """Clipped and rounded down. What is negative or NaN counts nothing."""
        amount = jnp.where(amount > 0, jnp.minimum(amount, self.ceiling), 0)
        if amount.dtype.kind == "i":
            return amount >> self.power
        return (amount * _two_to(-self.power)).astype(jnp.int64)

    def net_units(self, net: Inexact[Array, " nodes"]) -> Int64[Array, " nodes"]:
        """Floats or wide numbers, clipped where they outweigh all the arcs at any node."""
        most, per_unit = 2.0 ** (_BITS + 1), _two_to(-self.power)
        high, low = net.real * per_unit, net.imag * per_unit
        # The limbs may cancel, and differ from their sum by more than int64 holds.
        size = high + low
        rest = jnp.where(jnp.abs(high) > jnp.abs(low), low - (size - high), high - (size - low))
        exact = size.astype(jnp.int64) + rest.astype(jnp.int64)
        return jnp.where(jnp.abs(size) < most, exact, (jnp.sign(size) * most).astype(jnp.int64))

    def amount(self, units: Int64[Array, "*shape"]) -> Num[Array, "*shape"]:
        if self.ceiling.dtype.kind == "i":
            return units << self.power
        return units.astype(float) * _two_to(self.power)


@kernel
def load(
    links: SimpleGraph,
    capacity: Arcs,
    flow: Arcs | None,
    scale: Scale,
    empty: Int64[Array, " places"],
) -> Int64[Array, " places"]:
    """The residual capacities that a flow, if there is one, leaves at each place."""
    memory = Memory()
    residual = memory.hold(empty)

    def add(arc: Int32[Array, ""]) -> None:
        limit, place = as_amount(of_arc(capacity, arc), scale.ceiling.dtype), at(links.place, arc)
        carried = 0 if flow is None else at(flow, arc)
        residual[place] = at(residual, place) + scale.units(limit - carried)
        if flow is not None:
            back = _opposite(links, place)
            residual[back] = at(residual, back) + scale.units(at(flow, arc))

    each_arc(memory, links.place.size, add)
    return residual.array


@kernel
def share_out(
    links: SimpleGraph,
    capacity: Arcs,
    flow: Arcs | None,
    scale: Scale,
    residual: Int64[Array, " places"],
) -> tuple[Num[Array, " arcs"], Int64[Array, " places"]]:
    """The new flow on each arc, which leaves unused as much as it can of its place's residual.

    What is left of `residual` means nothing. It is returned so that it can be used up in place.
    """
    memory, dtype = Memory(), scale.ceiling.dtype
    result, left = memory.hold(jnp.zeros(links.place.size, dtype)), memory.hold(residual)

    def offer(arc: Index, forward: bool) -> tuple[Int32[Array, ""], Int64[Array, ""]]:
        """A place of an arc, and the units that the arc gave it."""
        place = at(links.place, arc)
        carried = jnp.zeros((), dtype) if flow is None else at(flow, arc)
        room = as_amount(of_arc(capacity, arc), dtype) - carried
        place, amount = (place, room) if forward else (_opposite(links, place), carried)
        return place, jnp.where(place == SPARE, 0, scale.units(amount))

    def used(place: Int32[Array, ""], units: Array, free: Array) -> Num[Array, ""]:
        unused = lax.min(units, lax.max(free, np.int64(0)))
        left[place] = free - unused
        return scale.amount(units - unused)

    # Reading a turn ahead is cheaper than making the writes wait for the read.
    def share(arc: Int32[Array, ""], units: Array, free: Array) -> Any:
        new = used(at(links.place, arc), units, free)
        if flow is not None:
            back, units = offer(arc, False)
            new = at(flow, arc) + (new - used(back, units, left[back]))
            new = jnp.where(new > 0, jnp.minimum(new, as_amount(of_arc(capacity, arc), dtype)), 0)
        result[arc] = new
        place, units = offer(arc + 1, True)
        return units, at(left, place)

    place, units = offer(_ZERO, True)
    memory.each(_ZERO, np.int32(links.place.size), share, units, left[place])
    return result.array, left.array


def _opposite(links: SimpleGraph, place: Int32[Array, ""]) -> Int32[Array, ""]:
    """No path from the source to the sink runs against a tie."""
    return lax.select((place >= 0) & (place < links.head.size), at(links.reverse, place), SPARE)


def _two_to(power: Int64[Array, ""]) -> Float64[Array, ""]:
    return lax.bitcast_convert_type((power + _BIAS) << _MANTISSA, jnp.float64)


def _bit_length(number: Float64[Array, ""]) -> Int64[Array, ""]:
    """The least power of two that is above a number, as its exponent."""
    return (lax.bitcast_convert_type(number, jnp.int64) >> _MANTISSA) - _BIAS + 1
