"""Several reductions of equal length as one operation, which XLA compiles and runs as one loop.

Masks are reduced as numbers: LLVM unrolls a loop over booleans so far that each takes a third of a
second to compile.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Num, Shaped


class Reduction(NamedTuple):
    values: Shaped[Array, " size"]
    combine: Callable[[Array, Array], Array]
    identity: float
    dtype: DTypeLike | None = None
    """The result's, if not that of the values."""


def total(values: Num[Array, " size"]) -> Reduction:
    return Reduction(values, lax.add, 0)


def count(mask: Bool[Array, " size"]) -> Reduction:
    return Reduction(mask.astype(float), lax.add, 0, jnp.int32)


def largest(values: Num[Array, " size"], where: Bool[Array, " size"] | bool = True) -> Reduction:
    """Of values that are not negative; zero if there are none."""
    return Reduction(jnp.where(where, values, 0), lax.max, 0)


def least(values: Float[Array, " size"], where: Bool[Array, " size"] | bool = True) -> Reduction:
    """Infinite if there are none."""
    return Reduction(jnp.where(where, values, jnp.inf), lax.min, np.inf)


def some(mask: Bool[Array, " size"]) -> Reduction:
    return Reduction(mask.astype(jnp.uint8), lax.max, 0, bool)


def every(mask: Bool[Array, " size"]) -> Reduction:
    return Reduction(mask.astype(jnp.uint8), lax.min, 1, bool)


def together(*reductions: Reduction) -> Sequence[Shaped[Array, ""]]:
    """The result of each."""
    # JAX caches `combine`, so it must not hold the values, which may be tracers.
    rules = [r.combine for r in reductions]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(rule(a, b) for rule, a, b in zip(rules, left, right, strict=True))

    identities = tuple(np.array(r.identity, r.values.dtype) for r in reductions)
    results = lax.reduce(tuple(r.values for r in reductions), identities, combine, (0,))
    return [x.astype(r.dtype or x.dtype) for r, x in zip(reductions, results, strict=True)]


def only(reduction: Reduction) -> Shaped[Array, ""]:
    """One result. XLA would store the values of a lone reduction, and split it into a tree.

    So there is a second, which is always false. It is read lest XLA drop it, and hidden lest XLA
    spend seconds folding a reduction of constants.
    """
    hidden = lax.optimization_barrier(jnp.array(False))
    result, never = together(reduction, some(jnp.broadcast_to(hidden, reduction.values.shape)))
    return lax.select(never, lax.full_like(result, 0), result)


def any_of(mask: Bool[Array, " size"]) -> Bool[Array, ""]:
    return only(some(mask))


def all_of(mask: Bool[Array, " size"]) -> Bool[Array, ""]:
    return only(every(mask))
