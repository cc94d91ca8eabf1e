"""The earth mover's distance, as a flow between neighbouring cells."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float64, Int32, Num, UInt32

from .._graph import Graph
from .._solution import Solution, SolveError, Status, batch_message
from .._solve import solve_padded
from ..exact import Data
from ..methods import Automatic
from ..runtime.packing import Packed
from ..runtime.pickles import Versioned
from ..runtime.precision import call_in_float64, own_settings
from ..runtime.reductions import all_of, any_of
from ..runtime.stages import stage
from ..runtime.values import Values, is_at_hand, is_traced, padded
from ..tree import padded_sizes
from ._images import as_image, frozen, is_integer, refuse_pixel


class Transport(Versioned, eqx.Module):
    """An optimal way to turn one array of masses into another. Without one, numbers are NaN, or
    as integers zero and a distance of -1.

    Attributes:
        distance: The total of mass times distance, and of any penalties.
        flow: For each axis, the net mass that moves from each cell to the next one along it.
        potential: Optimal duals. They fall by one along each step that mass takes.
        unmet: With a `penalty`, the mass dropped in each cell: positive from `a`, and negative
            from `b`.
        status: Compares with `Status`.
    """

    distance: Num[Array, "*batch"]
    flow: tuple[Num[Array, "..."], ...]
    potential: Num[Array, "..."]
    unmet: Num[Array, "..."]
    status: Int32[Array, "*batch"]

    @property
    def message(self) -> str:
        """The outcome and its remedy. For a batch, those of its first failure."""
        return batch_message(
            self.status, lambda index: self._describe(Status(np.asarray(self.status)[index]))
        )

    def check(self) -> "Transport":
        """Return this plan if it is optimal, and raise `SolveError` if not."""
        message = self.message
        if (np.asarray(self.status) != Status.OPTIMAL).any():
            raise SolveError(message)
        return self

    def _describe(self, status: Status) -> str:
        dtype = self.distance.dtype
        match status:
            case Status.OPTIMAL:
                return "The plan is optimal, and verified."
            case Status.OVERFLOW:
                remedy = "use larger units" if dtype.itemsize == 8 else "turn on `jax_enable_x64`"
                remedy += ", or pass the masses as floats" if dtype.kind == "i" else ""
                return f"Overflow: the distance does not fit {dtype}; {remedy}."
            case Status.INFEASIBLE:
                return (
                    "Infeasible: the total masses differ. Divide each array by its sum, or give "
                    "a finite `penalty` for the mass that is dropped."
                )
            case Status.INVALID_INPUT:
                return "Invalid input: a mass or a penalty is negative or NaN, or a mass infinite."
        return f"No distance was verified: the solve ended as {status.name}."


def emd(a: ArrayLike, b: ArrayLike, *, penalty: ArrayLike | None = None) -> Num[Array, ""]:
    """The exact earth mover's distance between two arrays of masses, with L1 ground distance.

    It is the least total of mass times distance that turns `a` into `b`, where neighbouring
    cells are 1 apart. Masses are used as given. It works under `jit`, `vmap` and `grad`.

    >>> import jaxflow
    >>> int(jaxflow.emd([[3, 0], [0, 0]], [[0, 1], [0, 2]]))
    5

    Args:
        a: Masses, none negative, in one, two or three dimensions.
        b: Masses of the same shape and, up to rounding, the same total.
        penalty: The cost of dropping a unit of mass from `a` or from `b`: a scalar, or one for
            each cell. With it the totals may differ.

    Returns:
        A scalar: an integer if all arguments are. Where traced values would have raised, it is NaN
        or, as an integer, -1.

    Raises:
        ValueError: The shapes or the totals differ, or a mass is negative or not finite.
        SolveError: The distance does not fit its dtype.
    """
    plan = transport(a, b, penalty=penalty)
    with own_settings():
        return plan.distance if is_traced(plan.status) else plan.check().distance


def transport(a: ArrayLike, b: ArrayLike, *, penalty: ArrayLike | None = None) -> Transport:
    """`emd`, with the flow that attains it, its potentials and a status.

    >>> import jaxflow
    >>> plan = jaxflow.transport([3, 0, 0], [0, 1, 1], penalty=5)
    >>> int(plan.distance), plan.flow[0].tolist(), plan.unmet.tolist()
    (8, [2, 1], [1, 0, 0])

    It takes the arguments of `emd`, and raises the same `ValueError`. Every other failure, and
    any failure of traced values, is told by `status`.
    """
    with own_settings():
        first, second = as_image("a", a), as_image("b", b)
        penalties = None if penalty is None else as_image("penalty", penalty)
        _check(first, second, penalties)
        graph, balance = _lattice(first.shape), penalties is None
        size = padded_sizes(graph.num_nodes, graph.num_arcs)[0]
        whole = is_integer(first) and is_integer(second)
        masses = frozen(first), frozen(second)
        bits, valid = call_in_float64(_supply, *masses, size=size, balance=balance)
        wide = np.dtype(np.int64 if whole else np.float64)
        supply = Packed(bits, wide, _shadow(first, second, size, balance))
        if penalties is not None:
            whole &= is_integer(penalties)
            penalties = padded(penalties.ravel(), size) if penalties.ndim else penalties
        unlimited = np.array(np.iinfo(np.int64).max)
        parts: Any = np.array(1), supply, unlimited, np.array(0), penalties
        solution = solve_padded(graph, Data(*parts), whole, Automatic(), lossy=not whole)
        return _plan(solution, valid, first.shape)


def _check(a: Values, b: Values, penalty: Values | None) -> None:
    if a.shape != b.shape:
        raise ValueError(f"a has shape {a.shape}, but b has shape {b.shape}")
    if not 1 <= a.ndim <= 3 or a.size == 0:
        raise ValueError(f"a and b need 1, 2 or 3 dimensions, none empty, not shape {a.shape}")
    for name, image in ("a", a), ("b", b):
        if is_at_hand(image):
            check_masses(name, np.asarray(image))
    if penalty is None:
        if is_at_hand(a) and is_at_hand(b):
            _check_totals(np.asarray(a), np.asarray(b))
    elif penalty.shape not in ((), a.shape):
        raise ValueError(f"penalty has shape {penalty.shape}, but a has shape {a.shape}")
    elif is_at_hand(penalty):
        cells = np.broadcast_to(penalty, a.shape)
        refuse_pixel("penalty", cells, ~(cells >= 0), "a penalty is zero or more, or inf to forbid")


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
            "compare them as densities, or give a `penalty` for the mass that is dropped"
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


@functools.lru_cache(maxsize=8)
def _lattice(shape: tuple[int, ...]) -> Graph:
    ids = np.arange(math.prod(shape)).reshape(shape)
    low, high = (
        np.concatenate([np.delete(ids, end, axis).ravel() for axis in range(ids.ndim)])
        for end in (-1, 0)
    )
    return Graph(np.concatenate([low, high]), np.concatenate([high, low]), ids.size)


@stage(static=("size", "balance"), light=True)
def _supply(
    a: Num[Array, "*shape"], b: Num[Array, "*shape"], size: int, balance: bool
) -> tuple[UInt32[Array, "size 2"], Array]:
    """The bits of `a - b` in 64, with the totals' rounding spread over the cells, and whether
    the masses are valid."""
    whole = is_integer(a) and is_integer(b)
    first, second = (x.astype(jnp.int64 if whole else jnp.float64).ravel() for x in (a, b))
    valid = all_of((jnp.minimum(first, second) >= 0) & jnp.isfinite(first) & jnp.isfinite(second))
    supply = first - second
    if balance and not whole:
        rounded = jnp.abs(supply.sum()) <= _rounding(a, b) * (first + second).sum()
        # Where the images nearly agree, the first correction's own rounding dwarfs the supplies.
        once = supply - supply.sum() * _shares(first + second)
        supply = jnp.where(rounded, once - once.sum() * _shares(jnp.abs(once)), supply)
    supply = jnp.pad(jnp.where(valid, supply, 0), (0, size - supply.size))
    return lax.bitcast_convert_type(supply, jnp.uint32), valid


def _shadow(a: Values, b: Values, size: int, balance: bool) -> Array | None:
    """An array with the derivative of `_supply`: a change of the totals is spread by mass too."""
    if not any(is_traced(x) and not is_integer(x) for x in (a, b)):
        return None
    first, second = (jnp.asarray(x, float).ravel() for x in (a, b))
    supply = first - second
    if balance:
        mass = lax.stop_gradient(first + second)
        supply -= supply.sum() * _shares(jnp.where(jnp.isfinite(mass), jnp.abs(mass), 0))
    return jnp.pad(supply, (0, size - supply.size))


@functools.partial(jax.jit, static_argnames="shape")
def _plan(solution: Solution, valid: Array, shape: tuple[int, ...]) -> Transport:
    status = jnp.where(valid, solution.status, jnp.int32(Status.INVALID_INPUT))
    whole = is_integer(solution.flow)

    def blanked(values: Array, integer: int = 0) -> Array:
        return jnp.where(status == Status.OPTIMAL, values, integer if whole else jnp.nan)

    forward, backward = jnp.split(solution.flow, 2)
    shapes = [tuple(n - (k == axis) for k, n in enumerate(shape)) for axis in range(len(shape))]
    parts = jnp.split(
        blanked(forward - backward), np.cumsum([math.prod(x) for x in shapes[:-1]], dtype=int)
    )
    potential, unmet = (blanked(x).reshape(shape) for x in (solution.potential, solution.unmet))
    return Transport(
        blanked(solution.objective, -1),
        tuple(map(jnp.reshape, parts, shapes)),
        potential,
        unmet,
        status,
    )


def _shares(sizes: Float64[Array, " cells"]) -> Float64[Array, " cells"]:
    return sizes / jnp.where(sizes.sum() > 0, sizes.sum(), 1)
