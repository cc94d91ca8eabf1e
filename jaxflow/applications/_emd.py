"""The earth mover's distance, as a flow between neighbouring cells."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Float64, Int32, Num

from .._graph import Graph
from .._inputs import Values, is_at_hand, is_traced
from .._precision import call_in_float64
from .._solution import SolveError, Status
from .._solve import solve
from ._images import as_image, frozen, is_integer, refuse_pixel, variation


class Transport(NamedTuple):
    distance: Num[Array, ""]
    flow: Float[Array, " edges"]
    """Towards the higher index, for the edges along each axis in turn."""
    potential: Float[Array, "*shape"]
    status: Int32[Array, ""]


def emd(a: ArrayLike, b: ArrayLike) -> Num[Array, ""]:
    """The exact earth mover's distance between two arrays of masses, with L1 ground distance.

    It is the least total of mass times distance that turns `a` into `b`, where neighbouring
    cells are 1 apart. Masses are used as given. It works under `jit`, `vmap` and `grad`.

    >>> import jaxflow
    >>> int(jaxflow.emd([[3, 0], [0, 0]], [[0, 1], [0, 2]]))
    5

    Args:
        a: Masses, none negative, in one, two or three dimensions.
        b: Masses of the same shape and, up to rounding, the same total.

    Returns:
        A scalar: an integer if both arrays are. Where traced values would have raised, it is NaN
        or, as an integer, -1.

    Raises:
        ValueError: The shapes or the totals differ, or a mass is negative or not finite.
        SolveError: The distance does not fit its dtype.
    """
    return transport(a, b).distance


def transport(first: ArrayLike, second: ArrayLike) -> Transport:
    """`emd`, with the flow that attains it."""
    a, b = as_image("a", first), as_image("b", second)
    if a.shape != b.shape:
        raise ValueError(f"a has shape {a.shape}, but b has shape {b.shape}")
    if not 1 <= a.ndim <= 3 or a.size == 0:
        raise ValueError(f"a and b need 1, 2 or 3 dimensions, none empty, not shape {a.shape}")
    for name, image in ("a", a), ("b", b):
        if is_at_hand(image):
            check_masses(name, np.asarray(image))
    if is_at_hand(a) and is_at_hand(b):
        _check_totals(np.asarray(a), np.asarray(b))

    real = jax.dtypes.canonicalize_dtype(np.float64)
    dtype = jax.dtypes.canonicalize_dtype(np.int64) if is_integer(a) and is_integer(b) else real
    graph = _lattice(a.shape)
    result = call_in_float64(_transport, graph, frozen(a), frozen(b), dtype=dtype, real=real)
    if dtype == real and (is_traced(a) or is_traced(b)):
        change = (result.potential * (variation(a) - variation(b))).sum()
        return result._replace(distance=result.distance + change)
    if not is_traced(result.status) and (status := Status(int(result.status))) != Status.OPTIMAL:
        if status == Status.OVERFLOW:
            remedy = "use larger units" if dtype.itemsize == 8 else "turn on `jax_enable_x64`"
            remedy += ", or pass the masses as floats" if dtype != real else ""
            raise SolveError(f"Overflow: the distance does not fit {dtype}; {remedy}.")
        raise SolveError(f"No distance was verified: the solve ended as {status.name}.")
    return result


def check_masses(name: str, image: np.ndarray) -> None:
    bad = ~np.isfinite(image) | (image < 0)
    refuse_pixel(name, image, bad, "a mass must be finite and not negative")


def _check_totals(a: np.ndarray, b: np.ndarray) -> None:
    first, second = (
        x.sum(dtype=object) if is_integer(x) else float(x.sum(dtype=np.float64)) for x in (a, b)
    )
    if abs(first - second) > _rounding(a, b) * (first + second):
        raise ValueError(
            f"the total masses differ: {first} and {second}; divide each array by its sum to "
            "compare them as densities"
        )


def _rounding(a: Values, b: Values) -> Any:
    """The relative difference of totals that normalising may leave. Whole masses have none."""
    floats = [x for x in (a, b) if not is_integer(x)]
    if not floats:
        return 0
    epsilon = max(float(jnp.finfo(x.dtype).eps) for x in floats)
    # Sums of half-precision numbers are taken in single precision.
    bound = max(epsilon + math.log2(2 * a.size) * min(epsilon, 2.0**-23), 1e-12)
    fractional = sum(((x != x.round()) | (x > 2 / epsilon)).any() for x in floats)
    return bound * (fractional > 0)


@functools.lru_cache(maxsize=8)
def _lattice(shape: tuple[int, ...]) -> Graph:
    ids = np.arange(math.prod(shape)).reshape(shape)
    low, high = (
        np.concatenate([np.delete(ids, end, axis).ravel() for axis in range(ids.ndim)])
        for end in (-1, 0)
    )
    return Graph(np.concatenate([low, high]), np.concatenate([high, low]), ids.size)


def _transport(
    graph: Graph, a: Num[Array, "*shape"], b: Num[Array, "*shape"], dtype: Any, real: Any
) -> Transport:
    wide = jnp.float64 if dtype == real else jnp.int64
    first, second = a.astype(wide).ravel(), b.astype(wide).ravel()
    valid = (jnp.minimum(first, second) >= 0).all()
    share = _shares(first.astype(float) + second)
    supply = first - second
    if dtype == real:
        mend = jnp.abs(supply.sum()) <= _rounding(a, b) * (first + second).sum()
        # Where the images nearly agree, the first correction's own rounding dwarfs the supplies.
        mended = supply - supply.sum() * share
        supply = jnp.where(mend, mended - mended.sum() * _shares(jnp.abs(mended)), supply)
    solution = solve(graph, 1, supply)

    distance = solution.objective.astype(dtype)
    fits = jnp.isfinite(distance) if dtype == real else distance == solution.objective
    overflow = (solution.status == Status.OPTIMAL) & ~fits
    status = jnp.where(overflow, jnp.int32(Status.OVERFLOW), solution.status)
    status = jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT))
    optimal = status == Status.OPTIMAL
    forward, backward = solution.flow.reshape(2, graph.num_arcs // 2)
    potential = solution.potential - share @ solution.potential
    return Transport(
        jnp.where(optimal, distance, jnp.nan if dtype == real else -1),
        (forward - backward).astype(real),
        jnp.where(optimal, potential, jnp.nan).astype(real).reshape(a.shape),
        status,
    )


def _shares(sizes: Float64[Array, " cells"]) -> Float64[Array, " cells"]:
    return sizes / jnp.where(sizes.any(), sizes.sum(), 1)
