"""From two arrays of masses to supplies, whose totals may have differed by rounding."""

import math
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Num, UInt32

from ...runtime.advice import AdviceError, Option
from ...runtime.arrays import add_at, take
from ...runtime.packing import Packed, to_bits
from ...runtime.precision import call_in_float64
from ...runtime.reductions import all_of, any_of
from ...runtime.stages import stage
from ...runtime.values import Values, frozen, is_at_hand, is_integer, is_traced, refuse
from ._ground import Ground, Walls

_Cells = Float[Array, " cells"]
_Rooms = UInt32[Array, " cells"] | None
# Slices whose totals are within this share of each other were normalised one by one.
_SAME_TOTAL = 1e-5


def supplies(
    a: Values, b: Values, ground: Ground, walls: Walls | None, size: int, balance: bool
) -> tuple[Packed, Bool[Array, ""]]:
    """`a - b` in 64 bits and padded to `size`, and whether the masses are valid.

    To `balance` is to spread the totals' rounding over the cells, in each room that walls enclose.
    """
    whole = is_integer(a) and is_integer(b)
    balance &= not whole
    rooms = None
    if balance and walls is not None:
        rooms = call_in_float64(_rooms, walls, ground=ground)
    bits, valid = call_in_float64(_supply, frozen(a), frozen(b), rooms, size=size, balance=balance)
    wide = np.dtype(np.int64 if whole else np.float64)
    return Packed(bits, wide, _shadow(a, b, rooms, size, balance)), valid


def check_masses(a: Values, b: Values, penalty: Values | None) -> None:
    if a.shape != b.shape:
        raise ValueError(f"a has shape {a.shape}, but b has shape {b.shape}")
    if not 1 <= a.ndim <= 3 or a.size == 0:
        raise ValueError(f"a and b need 1, 2 or 3 dimensions, none empty, not shape {a.shape}")
    for name, image in ("a", a), ("b", b):
        if is_at_hand(image):
            cells = np.asarray(image)
            bad = ~np.isfinite(cells) | (cells < 0)
            refuse(name, cells, bad, "; a mass must be finite and not negative")
    if penalty is None:
        if is_at_hand(a) and is_at_hand(b):
            _check_totals(np.asarray(a), np.asarray(b))
    elif penalty.shape not in ((), a.shape):
        raise ValueError(f"penalty has shape {penalty.shape}, but a has shape {a.shape}")
    elif is_at_hand(penalty):
        cells = np.broadcast_to(penalty, a.shape)
        refuse("penalty", cells, ~(cells >= 0), "; a penalty is zero or more, or inf to forbid")


def refuse_stack(a: Values, b: Values) -> None:
    """Refuse a volume that may be a stack of images, each divided by its own sum."""
    if a.ndim != 3 or min(a.shape) == 1:
        return
    known = [np.asarray(x) for x in map(frozen, (a, b)) if is_at_hand(x)]
    # Equal slices are one image drawn out along the axis, which is a likely volume.
    if len(known) == 2 and all((x == x[0]).all() for x in known):
        return
    why = "a trace hides whether they are a batch of images"
    if known:
        totals = np.array([x.sum((1, 2), dtype=np.float64) for x in known])
        if np.ptp(totals) > _SAME_TOTAL * totals.max():
            return
        why = f"each slice has the total {totals.max():.4g}, as in a batch of images"
    raise AdviceError(
        f"masses of shape {a.shape} would be read as one volume, but {why}. "
        "Use jax.vmap for a batch",
        Option("neighbours", ..., "(6, 18 or 26) if it is a volume"),
    )


def warn_of_unequal_totals(a: Values, b: Values) -> None:
    """Warn of traced totals that differ, where they can be read: under `vmap` or `grad` alone.

    A batching rule is handed the whole batch, so it can see the values with no callback.
    """
    if is_traced(a) or is_traced(b):
        _look_through_vmap([frozen(a), frozen(b)], a.shape)


def _look_through_vmap(images: list[Values], shape: tuple[int, ...]) -> None:
    if all(map(is_at_hand, images)):
        return _warn_of_instances([np.asarray(x) for x in images], shape)

    # Host arrays stay outside, for JAX's 32-bit mode would narrow them. No tracer may stay there.
    known: list[Any] = [None if is_traced(x) else x for x in images]

    def rule(size: int, batched: list[list[bool]], traced: list[Any]) -> tuple[None, None]:
        parts = [x if y is None else y for x, y in zip(known, traced, strict=True)]
        pairs = zip(parts, batched[0], strict=True)
        _look_through_vmap([x if flag else x[None] for x, flag in pairs], shape)
        return None, None

    watch = jax.custom_batching.custom_vmap(lambda traced: None)
    watch.def_vmap(rule)
    watch([x if is_traced(x) else None for x in images])


def _warn_of_instances(batches: list[np.ndarray], shape: tuple[int, ...]) -> None:
    first, second = (x.reshape(-1, *shape) for x in np.broadcast_arrays(*batches))
    for index, pair in enumerate(zip(first, second, strict=True)):
        try:
            _check_totals(*pair)
        except ValueError as error:
            where = f"In instance {index} of {len(first)}," if len(first) > 1 else "Here"
            return _warn(
                "traced masses with unequal totals get no distance (NaN, or the largest integer) "
                f"and a gradient of NaN. {where} {error}"
            )


def _warn(message: str) -> None:
    """Point at the caller's own line, however many of JAX's frames lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jax.", "jaxflow.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _check_totals(a: np.ndarray, b: np.ndarray) -> None:
    first, second = (
        x.sum(dtype=object) if is_integer(x) else float(x.sum(dtype=np.float64)) for x in (a, b)
    )
    if abs(first - second) > _rounding(a, b) * (first + second):
        raise AdviceError(
            f"the total masses differ: {first} and {second}. Divide each array by its sum to "
            "compare them as densities",
            Option("penalty", ..., "for the mass that is dropped"),
        )


def _rounding(a: Values, b: Values) -> Any:
    """The relative difference of totals that normalising may leave. Whole masses have none."""
    floats = [x for x in (a, b) if not is_integer(x)]
    if not floats:
        return 0
    epsilon = max(float(jnp.finfo(x.dtype).eps) for x in floats)
    # Sums of half-precision numbers are taken in single precision.
    bound = max(epsilon + math.log2(2 * a.size) * min(epsilon, 2.0**-23), 1e-12)
    masks = (((x != x.round()) | (x > 2 / epsilon)).ravel() for x in floats)
    fractional = sum(any_of(mask) if is_traced(mask) else mask.any() for mask in masks)
    return bound * (fractional > 0)


@stage(static=("ground",), light=True)
def _rooms(walls: Walls, ground: Ground) -> UInt32[Array, " cells"]:
    return ground.rooms(walls)


@stage(static=("size", "balance"), light=True)
def _supply(
    a: Num[Array, "*shape"], b: Num[Array, "*shape"], rooms: _Rooms, size: int, balance: bool
) -> tuple[UInt32[Array, "size 2"], Array]:
    whole = is_integer(a) and is_integer(b)
    first, second = (x.astype(jnp.int64 if whole else jnp.float64).ravel() for x in (a, b))
    valid = all_of((jnp.minimum(first, second) >= 0) & jnp.isfinite(first) & jnp.isfinite(second))
    supply = first - second
    if balance:
        mass = first + second
        rounded = jnp.abs(_totals(supply, rooms)) <= _rounding(a, b) * _totals(mass, rooms)
        # Where the images nearly agree, the first correction's own rounding dwarfs the supplies.
        once = _balanced(supply, mass, rooms)
        supply = jnp.where(rounded, _balanced(once, jnp.abs(once), rooms), supply)
    supply = jnp.pad(jnp.where(valid, supply, 0), (0, size - supply.size))
    return to_bits(supply), valid


def _shadow(a: Values, b: Values, rooms: _Rooms, size: int, balance: bool) -> Array | None:
    """An array with the derivative of `_supply`: a change of the totals is spread by mass too."""
    if not any(is_traced(x) and not is_integer(x) for x in (a, b)):
        return None
    first, second = (jnp.asarray(x, float).ravel() for x in (a, b))
    supply = first - second
    if balance:
        mass = lax.stop_gradient(first + second)
        supply = _balanced(supply, jnp.where(jnp.isfinite(mass), jnp.abs(mass), 0), rooms)
    return jnp.pad(supply, (0, size - supply.size))


def _balanced(supply: _Cells, sizes: _Cells, rooms: _Rooms) -> _Cells:
    """Take each room's net supply from its cells, in proportion to their sizes."""
    gross = _totals(sizes, rooms)
    return supply - _totals(supply, rooms) * (sizes / jnp.where(gross > 0, gross, 1))


def _totals(values: _Cells, rooms: _Rooms) -> Float[Array, "..."]:
    if rooms is None:
        return values.sum()
    return take(add_at(jnp.zeros_like(values), rooms, values), rooms)
