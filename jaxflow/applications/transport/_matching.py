"""Transport and assignment between the rows and the columns of a matrix of costs."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32, Num

from ... import _graph
from ..._graph import Graph, matrix_graph
from ..._results import Result, Solution, Status
from ..._solve import solve, solve_padded
from ...exact import Data
from ...methods import Automatic
from ...network import Bipartite
from ...runtime.precision import own_settings
from ...runtime.stages import tracing
from ...runtime.undefined import undefined_unless
from ...runtime.values import (
    Values,
    as_real,
    frozen,
    is_at_hand,
    is_integer,
    is_traced,
    is_wide,
    narrowed,
    refuse,
    variation,
)
from ...tree import usable_platform

_AUTOMATIC = Automatic()
_UNLIMITED = np.int32(np.iinfo(np.int32).max)
_MESSAGES = {
    Status.OVERFLOW: (
        "Overflow: there is an optimum, but a result does not fit its dtype. Turn on "
        "`jax_enable_x64`, or use larger units."
    ),
    Status.INVALID_INPUT: (
        "Invalid input: a cost is NaN or -inf, or a mass, a penalty or the smoothing is negative "
        "or not a number. Solve this instance outside `jit` and `vmap` to see which."
    ),
    Status.NOT_CONVERGED: "Not converged: no answer was verified. Narrow the range of the data.",
}


class Coupling(Result):
    """An optimal plan of transport. Without one, its numbers are as those of a `Solution`.

    Attributes:
        plan: The mass that each row sends to each column.
        objective: `Σ cost · plan`, plus any penalty and convex cost.
        row_potential: With `column_potential`, optimal duals. For linear costs, a row's and a
            column's add up to at most their cost, and to just that where the plan is positive.
        column_potential: As `row_potential`.
        status: Compares with `Status`.
    """

    plan: Num[Array, "*batch rows columns"]
    objective: Num[Array, "*batch"]
    row_potential: Num[Array, "*batch rows"]
    column_potential: Num[Array, "*batch columns"]
    status: Int32[Array, "*batch"]
    _MESSAGES: ClassVar[dict[Status, str]] = _MESSAGES | {
        Status.OPTIMAL: "The plan is optimal, and verified.",
        Status.INFEASIBLE: (
            "Infeasible: the totals of `a` and `b` differ, or infinite costs leave some mass "
            "nowhere to go. Make the totals equal, or give a `penalty`."
        ),
    }

    def _describe(self, index: tuple[int, ...]) -> str:
        return self._MESSAGES[Status(np.asarray(self.status)[index])]


class Assignment(Result):
    """A cheapest matching. Without one, every index is its dtype's least.

    Attributes:
        rows: The rows that are matched, in rising order.
        columns: The column of each of those.
        objective: `cost[rows, columns].sum()`.
        status: Compares with `Status`.
    """

    rows: Int32[Array, "*batch pairs"]
    columns: Int32[Array, "*batch pairs"]
    objective: Num[Array, "*batch"]
    status: Int32[Array, "*batch"]
    _MESSAGES: ClassVar[dict[Status, str]] = _MESSAGES | {
        Status.OPTIMAL: "The matching is optimal, and verified.",
        Status.INFEASIBLE: "Infeasible: no matching of finite cost covers the shorter side.",
    }

    def _describe(self, index: tuple[int, ...]) -> str:
        return self._MESSAGES[Status(np.asarray(self.status)[index])]


def coupling(
    cost: ArrayLike,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    *,
    penalty: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    convex: Callable[[Float[Array, " pairs"]], Float[Array, " pairs"]] | None = None,
    smoothing: ArrayLike = 0.0,
) -> Coupling:
    """Exact optimal transport from the rows of a matrix to its columns.

    Minimises `Σ cost · plan` over the plans with no negative entry whose rows add up to `a` and
    whose columns add up to `b`. The objective's gradients in `cost`, `a` and `b` are the plan and
    the two potentials. If `cost`, `a` and `b` are all integers, so are the results.

    >>> import jaxflow
    >>> found = jaxflow.coupling([[1.0, 4.0], [2.0, 9.0]])
    >>> found.plan.tolist(), float(found.objective)
    ([[0.0, 0.5], [0.5, 0.0]], 3.0)

    Args:
        cost: Of moving a unit from each row to each column; `inf` forbids the pair.
        a: The mass of each row. By default the rows share a total of 1 equally.
        b: The same for the columns. If the two have different float dtypes, the coarser is used.
        penalty: The cost of leaving a unit of mass unmatched, which lets the totals differ. It is
            a number, or a pair for the rows and the columns, each a number or a vector.
        convex: As for `solve`. It sees the plan as a vector, in C order.
        smoothing: As for `solve`.

    Raises:
        ValueError: A shape is wrong, a cost is NaN or `-inf`, or a mass is negative or does not
            fit the other side's dtype. Such a value that is traced gives the status
            `INVALID_INPUT` instead.
    """
    with own_settings():
        cost = _matrix(cost)
        rows, columns = cost.shape
        if not cost.size:
            raise ValueError(f"cost has shape {cost.shape}, but needs a row and a column")
        linear = convex is None and not is_traced(smoothing) and np.array_equal(smoothing, 0)
        # Uniform masses are whole numbers over one denominator, and so lose nothing to rounding.
        uniform = linear and a is None and b is None
        total = math.lcm(rows, columns) if uniform else 1
        masses: list[Values]
        if uniform:
            masses = [np.full(size, total // size, np.int32) for size in cost.shape]
        else:
            masses = _masses(a, b, rows, columns)
        penalties = _penalties(penalty, rows, columns)
        if linear:
            found = _exact(cost, masses, penalties, real=uniform)
        else:
            found = _on_graph(cost, masses, penalties, convex=convex, smoothing=smoothing)
        plan, objective, potentials, status = found
        if uniform:
            plan, objective = plan / total, objective / total
        if penalties is not None:
            # A further unit of mass can always be left unmatched.
            penalties = [*map(_as_limit, penalties, potentials)]
            pairs = zip(potentials, penalties, strict=True)
            potentials = [_library(x, y).where(x > y, y, x) for x, y in pairs]
        if linear and not uniform and objective.dtype.kind == "f":
            objective, potentials = _tightened(cost, masses, penalties, objective, potentials)
        objective, for_rows, for_columns = map(narrowed, (objective, *potentials))
        return Coupling(narrowed(plan, exactly=True), objective, for_rows, for_columns, status)


def assignment(cost: ArrayLike) -> Assignment:
    """The cheapest matching of rows to columns that covers the shorter side of a matrix.

    The objective's gradient is 1 at each matched pair, and else 0.

    >>> import jaxflow
    >>> found = jaxflow.assignment([[4, 1, 3], [2, 0, 5]])
    >>> found.rows.tolist(), found.columns.tolist(), int(found.objective)
    ([0, 1], [1, 0], 3)

    Args:
        cost: Of matching each row to each column; `inf` forbids the pair.

    Raises:
        ValueError: `cost` is not a matrix, or an entry is NaN or `-inf`. Such an entry that is
            traced gives the status `INVALID_INPUT` instead.
    """
    with own_settings():
        cost = _matrix(cost)
        tall = cost.shape[0] > cost.shape[1]
        pairs, choices = sorted(cost.shape)
        if not pairs:
            none = jnp.zeros(0, np.int32)
            return Assignment(none, none, jnp.asarray(cost).sum(), jnp.int32(Status.OPTIMAL))
        fixed, supply = frozen(cost.T if tall else cost), np.ones(pairs, np.int32)
        if pairs < choices:
            # One more row takes the columns that are left over, for nothing.
            fixed = _padded(fixed, (pairs + 1, choices))
            supply = np.append(supply, np.int32(choices - pairs))
        plan, objective, _, status = _exact(fixed, [supply, np.ones(choices, np.int32)], None)
        if not is_at_hand(status) or np.asarray(status) == Status.OVERFLOW:
            # The potentials are no result here, so they need not fit.
            fits = objective < (np.iinfo(objective.dtype).max if is_integer(objective) else np.inf)
            status = jnp.where((status == Status.OVERFLOW) & fits, np.int32(Status.OPTIMAL), status)
        rows, columns = _pairs(narrowed(plan), status, pairs, tall)
        objective = narrowed(objective)
        if is_traced(cost) and not is_integer(cost):
            objective += jnp.sum(variation(cost[rows, columns]), dtype=objective.dtype)
        return Assignment(rows, columns, undefined_unless(status, objective, cost), status)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _pairs(
    plan: Num[Array, "rows columns"], status: Int32[Array, ""], count: int, transposed: bool
) -> tuple[Int32[Array, " pairs"], Int32[Array, " pairs"]]:
    own = jnp.arange(count, dtype=np.int32)
    chosen = jnp.where(plan[:count] > 0, jnp.arange(plan.shape[1], dtype=np.int32), 0)
    other = chosen.max(1)
    rows, columns = jax.lax.sort_key_val(other, own) if transposed else (own, other)
    found = (status == Status.OPTIMAL) | ((status == Status.OVERFLOW) & (plan[:count] >= 0).all())
    missing = np.iinfo(np.int32).min
    return jnp.where(found, rows, missing), jnp.where(found, columns, missing)


_Found = tuple[Any, Any, list[Any], Int32[Array, ""]]
"""The plan, the objective, the potentials of the rows and of the columns, and the status."""


def _exact(
    cost: Values, masses: list[Values], penalties: list[Values] | None, real: bool = False
) -> _Found:
    """With `real`, the results are floats even if the data is not."""
    if usable_platform(_graph.default_platform()) != "cpu":
        return _on_graph(cost, [x.astype(float) if real else x for x in masses], penalties)
    network = Bipartite.holding(*cost.shape)
    shape, sides = (network.rows, network.columns), (network.rows, network.num_nodes - network.rows)
    capacity = _capacity(masses)
    if shape != cost.shape:
        capacity = _padded((jnp if tracing() else np).full(cost.shape, capacity), shape).ravel()
    supply, penalty = (
        _joined([masses[0], -masses[1]], sides),
        penalties and _joined(penalties, sides),
    )
    parts: Any = _padded(cost, shape).ravel(), supply, capacity, np.zeros((), np.int32), penalty
    data = Data(*parts)
    whole = not real and all(jnp.issubdtype(x.dtype, jnp.integer) for x in jax.tree.leaves(data))
    solution = solve_padded(matrix_graph(network), data, whole, _AUTOMATIC, bounded=True)
    return _read(undefined_unless(solution.status, solution, data), cost.shape, shape)


def _on_graph(
    cost: Values, masses: list[Values], penalties: list[Values] | None, **options: Any
) -> _Found:
    """By the interior point method, which needs the arcs and their analysis."""
    supply = _joined([masses[0], -masses[1]], cost.shape)
    penalty = None if penalties is None else _joined(penalties, cost.shape)
    graph = _complete(*cost.shape, _graph.default_platform())
    solution = solve(graph, cost.ravel(), supply, _capacity(masses), penalty=penalty, **options)
    return _read(solution, cost.shape, cost.shape)


@functools.lru_cache(maxsize=8)
def _complete(rows: int, columns: int, platform: str) -> Graph:
    tail, head = np.indices((rows, columns), np.int32).reshape(2, -1)
    return Graph(tail, rows + head, rows + columns, platform=platform)


def _tightened(
    cost: Values,
    masses: list[Values],
    penalties: list[Values] | None,
    objective: Any,
    potentials: list[Any],
) -> tuple[Any, list[Any]]:
    """Where a mass is zero, the greatest potential that is feasible, and the gradient to match.

    Any lower one is optimal too. But a mass can only rise from zero, and this is what that costs.
    """
    if all(is_at_hand(mass) and np.asarray(mass).all() for mass in masses):
        return objective, potentials
    library, tight = _library(*potentials), list(potentials)
    cost = _as_limit(cost, potentials[0])
    limits: Sequence[Any] = penalties or (np.inf, np.inf)
    # The columns heed only rows with mass, so that the other rows can then heed all columns.
    for side, heeded in (1, masses[0] > 0), (0, True):
        slack = (cost if side == 0 else cost.T) - tight[1 - side]
        best = library.minimum(library.where(heeded, slack, np.inf).min(1), limits[side])
        idle = (masses[side] == 0) & (best < np.inf) & ~library.isnan(potentials[side])
        tight[side] = library.where(idle, best, potentials[side])
    for side, mass in enumerate(masses):
        if is_traced(mass):
            gain = tight[side] - jnp.maximum(potentials[side], -limits[side])
            gain = jax.lax.stop_gradient(jnp.where(mass == 0, gain, 0))
            change = jnp.nan_to_num(gain) @ (mass - jax.lax.stop_gradient(mass))
            objective += change.astype(objective.dtype)
    return objective, tight


def _as_limit(values: Values, like: Values) -> Any:
    """Upper limits in the dtype of what they limit. One that is too large for it never binds."""
    values = np.asarray(values) if isinstance(like, np.ndarray) else values
    if like.dtype.kind == "i":
        most = min(np.iinfo(values.dtype).max, np.iinfo(like.dtype).max)
        values = _library(values).minimum(values, values.dtype.type(most))
    with np.errstate(over="ignore"):
        return values.astype(like.dtype)


def _capacity(masses: list[Values]) -> Any:
    """No limit. But for a negative mass that could not be refused, one that is itself invalid."""
    valid = [(mass >= 0).all() for mass in masses if not is_at_hand(mass)]
    return jnp.where(jnp.stack(valid).all(), _UNLIMITED, -1) if valid else np.array(_UNLIMITED)


def _read(solution: Solution, shape: tuple[int, ...], padded_shape: tuple[int, ...]) -> _Found:
    # In 32-bit mode, JAX would narrow a result of 64 bits in the arithmetic that follows.
    flow, objective, potential = (
        np.asarray(x) if is_wide(x) else x
        for x in (solution.flow, solution.objective, solution.potential)
    )
    rows, columns = shape
    plan = flow.reshape(padded_shape)[:rows, :columns]
    # Negated, the least integer of a failure stays as it is.
    potentials = [potential[:rows], -potential[padded_shape[0] :][:columns]]
    return plan, objective, potentials, solution.status


def _matrix(cost: Any) -> Values:
    cost = _readable(as_real("cost", cost))
    if cost.ndim != 2:
        hint = "; use jax.vmap for a batch" if cost.ndim > 2 else ""
        raise ValueError(f"cost has shape {cost.shape}, but must be a matrix{hint}")
    if is_at_hand(cost):
        known = np.asarray(cost)
        refuse("cost", known, ~(known > -np.inf), "; a cost is finite, or +inf to forbid")
    return cost


def _masses(a: Any, b: Any, rows: int, columns: int) -> list[Values]:
    """In one signed dtype. Totals agree only as well as the coarser side allows, so it is that."""
    sides = {"a": (a, rows, "rows"), "b": (b, columns, "columns")}
    given = {name: _vector(name, *side) for name, side in sides.items() if side[0] is not None}
    floats = [x.dtype for x in given.values() if jnp.issubdtype(x.dtype, jnp.floating)]
    dtype: Any = np.int64 if len(given) == 2 else np.float64
    if floats:
        dtype = max(floats, key=lambda dtype: jnp.finfo(dtype).eps)
    masses = {name: given.get(name, np.full(side[1], 1 / side[1])) for name, side in sides.items()}
    return _in_one_dtype(masses, dtype)


def _in_one_dtype(sides: dict[str, Values], dtype: Any) -> list[Values]:
    """The two sides, ready to be joined. Floats may be rounded, but nothing may wrap or overflow.

    Nor may an integer be rounded to half precision, where it would still count as exact.
    """
    if _library(*sides.values()) is jnp:
        dtype = jax.dtypes.canonicalize_dtype(dtype)
    dtype, joinable = np.dtype(dtype), []
    for name, values in sides.items():
        if values.dtype == dtype:
            joinable.append(values)
            continue
        library, counted = _library(values), is_integer(values)
        with np.errstate(over="ignore", invalid="ignore"):
            cast = values.astype(dtype)
            lost = (cast < 0) | (library.isinf(cast) & ~library.isinf(values))
            if counted and (dtype.kind == "i" or dtype.itemsize < 4):
                lost |= cast.astype(values.dtype) != values
        if is_at_hand(values):
            why = f", which {dtype} does not hold: give both sides a dtype that does"
            refuse(name, np.asarray(values), np.asarray(lost), why)
        # What is negative gives `INVALID_INPUT`.
        joinable.append(cast if is_at_hand(values) else jnp.where(lost, -1, cast))
    return joinable


def _penalties(penalty: Any, rows: int, columns: int) -> list[Values] | None:
    if penalty is None:
        return None
    if not isinstance(penalty, tuple | list):
        if np.ndim(penalty):
            raise ValueError("penalty must be a number, or a pair for the rows and the columns")
        penalty = penalty, penalty
    if len(penalty) != 2:
        raise ValueError(f"penalty has {len(penalty)} parts, but must be a number or a pair")
    sides = {
        (name := f"the {side[2]}' penalty"): _vector(name, *side, finite=False)
        for side in zip(penalty, (rows, columns), ("rows", "columns"), strict=True)
    }
    first, second = (side.dtype for side in sides.values())
    whole = all(map(is_integer, sides.values()))
    return _in_one_dtype(sides, first if first == second else np.int64 if whole else np.float64)


def _vector(name: str, values: Any, size: int, of: str, finite: bool = True) -> Values:
    """Checked unless it is traced. A number stands for each row or column."""
    values = _readable(as_real(name, values))
    if values.shape not in ((), (size,)):
        raise ValueError(f"{name} has shape {values.shape}, but cost has {size} {of}")
    values = _library(values).broadcast_to(values, (size,))
    if is_at_hand(values):
        known = np.asarray(values)
        refuse(name, known, ~(known >= 0), "; it must be zero or more")
        refuse(name, known, np.isinf(known) & finite, "; a mass must be finite")
    return values


def _readable(values: Values) -> Values:
    """On the host if they may be, where arranging them compiles nothing."""
    free = is_at_hand(values) and not getattr(values, "committed", False)
    return np.asarray(values) if free else values


def _library(*arrays: Values) -> Any:
    return np if all(isinstance(x, np.ndarray) for x in arrays) else jnp


def _padded(values: Values, shape: Sequence[int]) -> Values:
    widths = [(0, new - old) for old, new in zip(values.shape, shape, strict=True)]
    return values if values.shape == tuple(shape) else _library(values).pad(values, widths)


def _joined(sides: list[Values], sizes: Sequence[int]) -> Values:
    """A vector on the nodes, from one on the rows and one on the columns."""
    parts = [_padded(side, (size,)) for side, size in zip(sides, sizes, strict=True)]
    return _library(*parts).concatenate(parts)
