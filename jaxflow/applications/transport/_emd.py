"""The earth mover's distance, as a flow between neighbouring cells."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int32, Num, UInt32

from ..._graph import Graph, grid_graph
from ..._results import Result, Solution, Status, no_result
from ..._solve import solve_padded
from ...exact import NEGLIGIBLE, Data
from ...methods import Automatic
from ...network import Grid, padded_sizes
from ...runtime.packing import Packed, to_bits
from ...runtime.precision import call_in_float64, own_settings
from ...runtime.reductions import all_of
from ...runtime.stages import stage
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
    padded,
    refuse,
)
from ._ground import Ground, Walls, checked_ground
from ._masses import check_masses, refuse_stack, supplies, warn_of_unequal_totals
from ._stretch import stretch

# Where all steps cost alike, a cell's mass below this share of all that moves cannot show in the
# distance. Leaving it spares the passes that the tails of a blob would take.
_NEGLIGIBLE_MASS = 2.0**-46


class Transport(Result):
    """An optimal way to turn one array of masses into another. Without one, floats are NaN, an
    integer distance is its dtype's largest, and other integers are their dtype's least.

    Attributes:
        distance: The total of mass times distance, and of any penalties.
        flow: For each axis, the net mass that moves from each cell to the next one along it.
            A longer step is laid along the cells that it passes.
        potential: Optimal duals. They fall by the cost of each step that mass takes.
        unmet: With a `penalty`, the mass dropped in each cell: positive from `a`, and negative
            from `b`.
        status: Compares with `Status`.
        stretch: The most by which a path of steps is longer than the straight line, as a factor.
            Where `cost` is uniform, the true distance lies between `distance / stretch` and
            `distance`. It is 1 for `"cityblock"`.
    """

    distance: Num[Array, "*batch"]
    flow: tuple[Num[Array, "..."], ...]
    potential: Num[Array, "..."]
    unmet: Num[Array, "..."]
    status: Int32[Array, "*batch"]
    stretch: float = eqx.field(static=True, default=1.0)
    _may_have_walls: bool = eqx.field(static=True, default=False, repr=False)

    def _describe(self, index: tuple[int, ...]) -> str:
        dtype, status = self.distance.dtype, Status(np.asarray(self.status)[index])
        match status:
            case Status.OPTIMAL:
                return "The plan is optimal, and verified."
            case Status.OVERFLOW:
                remedy = "use larger units" if dtype.itemsize == 8 else "turn on `jax_enable_x64`"
                remedy += ", or pass the masses as floats" if dtype.kind == "i" else ""
                return f"Overflow: the distance does not fit {dtype}; {remedy}."
            case Status.INFEASIBLE if self._may_have_walls:
                return (
                    "Infeasible: walls cut some mass off, or the total masses differ. A region "
                    "that walls enclose, and a cell of a wall, needs as much mass in one array as "
                    "in the other. Open a way, or give {penalty} for dropping mass."
                )
            case Status.INFEASIBLE:
                return (
                    "Infeasible: the total masses differ. Divide each array by its sum, or give "
                    "{penalty} for the mass that is dropped."
                )
            case Status.INVALID_INPUT:
                return (
                    "Invalid input: a mass, a penalty or a cost is negative or NaN, or a mass "
                    "is infinite."
                )
        return f"No distance was verified: the solve ended as {status.name}."


def emd(
    a: ArrayLike,
    b: ArrayLike,
    *,
    penalty: ArrayLike | None = None,
    metric: str = "cityblock",
    spacing: ArrayLike | Sequence[float] | None = None,
    cost: ArrayLike | None = None,
    neighbours: int | None = None,
) -> Num[Array, ""]:
    """The exact earth mover's distance between two arrays of masses.

    It is the least total of mass times distance that turns `a` into `b`. Masses are used as
    given. It works under `jit`, `vmap` and `grad`.

    >>> import jaxflow
    >>> int(jaxflow.emd([[3, 0], [0, 0]], [[0, 1], [0, 2]]))
    5
    >>> round(float(jaxflow.emd([[1, 0], [0, 0]], [[0, 0], [0, 1]], metric="euclidean")), 3)
    1.414

    Args:
        a: Masses, none negative, in one, two or three dimensions. No axis is a batch: use
            `jax.vmap` for a stack of images.
        b: Masses of the same shape and, up to rounding, the same total.
        penalty: The cost of dropping a unit of mass from `a` or from `b`: a scalar, or one for
            each cell. With it the totals may differ.
        metric: `"cityblock"` for steps along the axes, or `"euclidean"` for straight steps to
            `neighbours` cells. `transport` says how far those can exceed the straight line.
        spacing: The size of a cell, 1 by default: a number, or one for each axis. Not traced.
        cost: For each cell, the price of a unit of length in it; `inf` is a wall, which no step
            may cross or squeeze through. A step pays for the part of it that lies in each cell.
        neighbours: For `"euclidean"`: 4, 8, 16 or 32 in a plane, and 6, 18 or 26 in a volume. By
            default 16 and 26. A volume needs it, whatever the metric, if its slices have equal
            totals as a stack of images has, or if a trace hides them.

    Returns:
        A scalar: an integer if the masses and any penalty are, and the other arguments have their
        defaults. Where traced values would have raised, it is NaN or its dtype's largest, and its
        gradient is NaN. Totals that differ get a warning, except inside `jit`, where they cannot
        be read.

    Raises:
        ValueError: The shapes or the totals differ, a value is negative or not finite, or a volume
            may be a stack of images.
        SolveError: Walls cut mass off, or the distance does not fit 64 bits.
    """
    plan = transport(
        a, b, penalty=penalty, metric=metric, spacing=spacing, cost=cost, neighbours=neighbours
    )
    with own_settings():
        return plan.distance if is_traced(plan.status) else plan.check().distance


def transport(
    a: ArrayLike,
    b: ArrayLike,
    *,
    penalty: ArrayLike | None = None,
    metric: str = "cityblock",
    spacing: ArrayLike | Sequence[float] | None = None,
    cost: ArrayLike | None = None,
    neighbours: int | None = None,
) -> Transport:
    """`emd`, with the flow that attains it, its potentials and a status.

    >>> import jaxflow
    >>> plan = jaxflow.transport([3, 0, 0], [0, 1, 1], penalty=5)
    >>> int(plan.distance), plan.flow[0].tolist(), plan.unmet.tolist()
    (8, [2, 1], [1, 0, 0])

    It takes the arguments of `emd`, and raises the same `ValueError`. Every other failure, and
    any failure of traced values, is told by `status`.
    """
    with own_settings():
        first, second = as_real("a", a), as_real("b", b)
        penalties = None if penalty is None else as_real("penalty", penalty)
        check_masses(first, second, penalties)
        ground = checked_ground(first.shape, metric, spacing, neighbours)
        if neighbours is None:
            refuse_stack(first, second)
        if penalties is None:
            warn_of_unequal_totals(first, second)
        terrain, walls = _terrain(cost, first.shape)
        graph = _lattice(ground.grid)
        nodes, arcs = padded_sizes(graph.num_nodes, graph.num_arcs)
        supply, valid = supplies(first, second, ground, walls, nodes, balance=penalties is None)
        unit_steps = metric == "cityblock" and spacing is None and cost is None
        prices, priced = (
            (np.array(1), True) if unit_steps else _prices(ground, terrain, walls, arcs)
        )
        whole = unit_steps and is_integer(first) and is_integer(second)
        if penalties is not None:
            whole &= is_integer(penalties)
            penalties = padded(penalties.ravel(), nodes) if penalties.ndim else penalties
        unlimited = np.array(np.iinfo(np.int64).max)
        parts: Any = prices, supply, unlimited, np.array(0), penalties
        data = Data(*parts)
        negligible = _NEGLIGIBLE_MASS if cost is None and penalty is None else NEGLIGIBLE
        solution = solve_padded(
            graph, data, whole, Automatic(), lossy=not whole, bounded=True, negligible=negligible
        )
        with jax.enable_x64(True) if is_wide(solution.flow) else contextlib.nullcontext():
            *numbers, status = _plan(solution, (valid, priced), walls, ground)
        numbers = undefined_unless(status, numbers, (first, second, penalties, terrain))
        distance, flow, potential, unmet = jax.tree.map(narrowed, numbers)
        excess = 1.0 if metric == "cityblock" else stretch(ground)
        return Transport(distance, flow, potential, unmet, status, excess, cost is not None)


@functools.lru_cache(maxsize=8)
def _lattice(grid: Grid) -> Graph:
    return grid_graph(grid)


def _terrain(cost: Any, shape: tuple[int, ...]) -> tuple[Values, Walls | None]:
    """The cost, as a scalar or for each cell, and its walls if it may have any."""
    terrain = as_real("cost", 1 if cost is None else cost)
    if terrain.shape not in ((), shape):
        raise ValueError(f"cost has shape {terrain.shape}, but a has shape {shape}")
    if not is_at_hand(terrain):
        return terrain, jnp.broadcast_to(terrain == np.inf, shape)
    cells = np.broadcast_to(terrain, shape)
    refuse("cost", cells, ~(cells >= 0), "; a cost is zero or more, or inf for a wall")
    walls = cells == np.inf
    return terrain, walls if walls.any() else None


def _prices(
    ground: Ground, terrain: Values, walls: Walls | None, size: int
) -> tuple[Packed, Bool[Array, ""]]:
    """The arcs' costs in 64 bits and padded to `size`, and whether the terrain is valid."""
    bits, valid = call_in_float64(_price_bits, frozen(terrain), walls, ground=ground, size=size)
    varies = is_traced(terrain) and not is_integer(terrain)
    shadow = _open_prices(terrain, ground, size) if varies else None
    return Packed(bits, np.dtype(np.float64), shadow), valid


@functools.partial(jax.jit, static_argnames=("ground", "size"))
def _open_prices(terrain: Num[Array, "..."], ground: Ground, size: int) -> Num[Array, " size"]:
    """As if walls were free to cross. The derivative in a closed arc's cost is zero anyway."""
    cost = jnp.where(jnp.isfinite(terrain) & (terrain >= 0), terrain, 0).astype(float)
    prices = ground.prices(jnp.broadcast_to(cost, ground.grid.shape))
    return jnp.pad(prices, (0, size - prices.size))


@stage(static=("ground", "size"), light=True)
def _price_bits(
    terrain: Num[Array, "..."], walls: Walls | None, ground: Ground, size: int
) -> tuple[UInt32[Array, "size 2"], Bool[Array, ""]]:
    prices = _open_prices(terrain, ground, size)
    if walls is not None:
        passable = ground.passable(walls)
        prices = jnp.where(jnp.pad(passable, (0, size - passable.size)), prices, jnp.inf)
    return to_bits(prices), all_of((terrain >= 0).ravel())


@functools.partial(jax.jit, static_argnames="ground")
def _plan(
    solution: Solution, valid: tuple[Any, Any], walls: Walls | None, ground: Ground
) -> tuple[Array, tuple[Array, ...], Array, Array, Array]:
    """The arrays of a `Transport`."""
    status = jnp.where(valid[0] & valid[1], solution.status, jnp.int32(Status.INVALID_INPUT))
    shape, dtype = ground.grid.shape, solution.flow.dtype

    def blanked(values: Array, kept: Array | bool = True, cost: bool = False) -> Array:
        return jnp.where(valid[0] & valid[1] & kept, values, no_result(dtype, cost))

    # The difference of two missing flows would pass for one of zero.
    has_flow = all_of(solution.flow != no_result(dtype))
    flow = tuple(blanked(x, has_flow) for x in ground.along_axes(solution.flow, walls))
    potential, unmet = (blanked(x).reshape(shape) for x in (solution.potential, solution.unmet))
    return blanked(solution.objective, cost=True), flow, potential, unmet, status
