"""The ground that mass moves over: what each step costs, and which cells it passes."""

import functools
import itertools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Num, UInt32

from ...network import Grid, Step, checked_grid, regions
from ...runtime.advice import AdviceError, Option
from ...runtime.values import holds_tracer

_METRICS = ("cityblock", "euclidean")
_EUCLIDEAN_NEIGHBOURS = {2: 16, 3: 26}
Walls = Bool[Array | np.ndarray, "*shape"]
# Far beyond this ratio of a cell's sides, the square of the shorter would underflow.
_MOST_OBLONG = 1e100


class Ground(NamedTuple):
    """It is hashable, so that a program can be compiled for it. Its arcs are `Graph.grid`'s."""

    grid: Grid
    spacing: tuple[float, ...]

    def length(self, step: Step) -> float:
        return math.hypot(*(move * size for move, size in zip(step, self.spacing, strict=True)))

    def prices(self, cost: Float[Array, "*shape"]) -> Float[Array, " arcs"]:
        """The integral of `cost` along each arc."""
        parts = [
            sum(
                self.length(step) * share * self._under(cost, step, cell)
                for cell, share in _passage(step).shares
            )
            for step in self.grid.stencil
        ]
        return _both_ways(parts)

    def passable(self, walls: Walls) -> Bool[Array, " arcs"]:
        """A step may graze the corner of a wall, but needs a way round that corner."""
        ways = (self._open_routes(walls, step) for step in self.grid.stencil)
        return _both_ways([functools.reduce(jnp.logical_or, routes) for routes in ways])

    def rooms(self, walls: Walls) -> UInt32[Array, " cells"]:
        """A label for each set of cells that walls enclose. Longer steps join no more of them."""
        cells = jnp.arange(self.grid.size, dtype=jnp.uint32).reshape(self.grid.shape)
        axes = self.grid.stencil[: cells.ndim]

        def ends(image: Any, far: int) -> Array:
            parts = (self._under(image, step, tuple(far * x for x in step)) for step in axes)
            return jnp.concatenate([part.ravel() for part in parts])

        joined = ~(ends(walls, 0) | ends(walls, 1))
        return regions(ends(cells, 0), ends(cells, 1), joined, cells.size)

    def along_axes(
        self, flow: Num[Array, " arcs"], walls: Walls | None
    ) -> tuple[Num[Array, "..."], ...]:
        """The net flow from each cell to the next one along each axis.

        A step through a corner is shared equally among the open routes round it.
        """
        steps, rank = self.grid.stencil, len(self.grid.shape)
        shapes = [tuple(map(len, self.grid.starts(step))) for step in steps]
        forward, backward = jnp.split(flow, 2)
        parts = jnp.split(forward - backward, np.cumsum([*map(math.prod, shapes[:-1])], dtype=int))
        amounts = [*map(jnp.reshape, parts, shapes)]
        fields = amounts[:rank]
        for step, amount in zip(steps[rank:], amounts[rank:], strict=True):
            if not amount.size:
                continue
            routes, first = _passage(step).routes, [x.start for x in self.grid.starts(step)]
            used: Any = [1] * len(routes) if walls is None else self._open_routes(walls, step)
            each = amount / jnp.maximum(sum(1 * x for x in used), 1).astype(amount.dtype)
            for route, is_open in zip(routes, used, strict=True):
                for here, there in itertools.pairwise(route):
                    move = np.subtract(there, here)
                    axis, before = int(np.abs(move).argmax()), first + np.minimum(here, there)
                    after = fields[axis].shape - before - amount.shape
                    laid = int(move.sum()) * is_open * each
                    fields[axis] += jnp.pad(laid, np.stack([before, after], 1))
        return tuple(fields)

    def _under(self, image: Any, step: Step, cell: Step) -> Any:
        """For each place where a step can start, the image at an offset from there."""
        starts = zip(self.grid.starts(step), cell, strict=True)
        return image[tuple(slice(x.start + move, x.start + move + len(x)) for x, move in starts)]

    def _open_routes(self, walls: Walls, step: Step) -> list[Bool[Array, "..."]]:
        return [
            ~functools.reduce(jnp.logical_or, (self._under(walls, step, cell) for cell in route))
            for route in _passage(step).routes
        ]


def checked_ground(shape: tuple[int, ...], metric: Any, spacing: Any, neighbours: Any) -> Ground:
    """The ground from a caller's arguments."""
    if not isinstance(metric, str) or metric not in _METRICS:
        raise ValueError(f'metric must be "cityblock" or "euclidean", not {metric!r}')
    if metric == "euclidean" and neighbours is None:
        neighbours = _EUCLIDEAN_NEIGHBOURS.get(len(shape))
    grid = checked_grid(shape, neighbours)
    if metric == "cityblock" and grid.neighbours != 2 * len(shape):
        raise AdviceError(
            f"the city-block distance steps only along the axes, not to {grid.neighbours} cells",
            Option("metric", "euclidean"),
        )
    if holds_tracer(spacing):
        raise ValueError("spacing is traced, but must be numbers: close over it, or make it static")
    sizes = np.asarray(1 if spacing is None else spacing)
    fits = sizes.dtype.kind in "iuf" and sizes.shape in ((), (len(shape),))
    if not (fits and (np.isfinite(sizes) & (sizes > 0)).all()):
        raise ValueError(
            f"spacing must be a positive, finite number, or one for each axis of shape {shape}, "
            f"not {spacing!r}"
        )
    if float(sizes.max()) > _MOST_OBLONG * float(sizes.min()):
        raise ValueError(
            f"spacing is {spacing!r}, whose sizes differ by over {_MOST_OBLONG:g} times"
        )
    return Ground(grid, tuple(map(float, np.broadcast_to(sizes, len(shape)))))


class _Passage(NamedTuple):
    """The cells between the centres at a step's two ends, as offsets from the first."""

    shares: list[tuple[Step, float]]
    """Each cell that the line runs through, with its share of the line."""
    routes: list[list[Step]]
    """The ways to follow the line from side to side of cells: several if it meets a corner."""


@functools.cache
def _passage(step: Step) -> _Passage:
    crossings: dict[Fraction, list[int]] = {}
    for axis, move in enumerate(step):
        for side in range(abs(move)):
            crossings.setdefault(Fraction(2 * side + 1, 2 * abs(move)), []).append(axis)
    times = sorted(crossings)

    def walk(axes: Any) -> list[Step]:
        def cross(cell: Step, axis: int) -> Step:
            return (*cell[:axis], cell[axis] + (1 if step[axis] > 0 else -1), *cell[axis + 1 :])

        return list(itertools.accumulate(itertools.chain(*axes), cross, initial=(0,) * len(step)))

    orders = itertools.product(*(itertools.permutations(crossings[time]) for time in times))
    cells = [walk(map(crossings.get, times[:count]))[-1] for count in range(len(times) + 1)]
    shares = np.diff([0, *map(float, times), 1]).tolist()
    return _Passage(list(zip(cells, shares, strict=True)), [*map(walk, orders)])


def _both_ways(parts: list[Any]) -> Array:
    return jnp.tile(jnp.concatenate([part.ravel() for part in parts]), 2)
