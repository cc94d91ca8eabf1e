"""The least weighted jumps of a phase image, as a flow between residues on the dual grid."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Float64, Int32, Num

from ..._graph import Graph, default_platform
from ..._results import Solution, Status
from ..._solve import solve
from ...methods import (
    WHOLE_COSTS,
    Automatic,
    Lattice,
    Method,
    ShortestPaths,
    is_optimal,
    lattice_paths,
    resolution,
)
from ...runtime.reductions import all_of, any_of, largest, only
from ...runtime.rehearsal import rehearsed
from ...runtime.stages import Flag, either, repeat, stage, tracing
from ...tree import usable_platform
from ._pixels import Image, Pixels, read_pixels

# Past this many pixels the dual grid is too large to be a `Graph` beside the lattice.
_MOST_GRAPH_PIXELS = 2**22
# An interior point method takes as long as this many scans a pixel, and compiling it as these.
_SCANS_PER_PIXEL, _COMPILING_SCANS = 400.0, 2e8
# Breaking ties may take about twice as long as a noisy image does.
_TIE_SCANS_PER_PIXEL = 100.0

_Result = tuple[Float[Array, "height width"], Int32[Array, ""]]
_Found = tuple[Int32[Array, " edges"], Float64[Array, " nodes"]]
"""A flow and its potentials."""


class _Jumps(NamedTuple):
    """The turns to add to the wrapped difference of each pair of neighbours."""

    down: Int32[Array, "height-1 width"]
    across: Int32[Array, "height width-1"]
    status: Int32[Array, ""]


class _Scale(NamedTuple):
    """The edges that are still to be routed. Dearer ones are closed, and keep their flow."""

    lattice: Lattice
    supply: Int32[Array, " nodes"]
    flow: Int32[Array, " edges"]
    optimal: Bool[Array, ""]
    again: Bool[Array, ""]


class _Turn(NamedTuple):
    task: tuple[Lattice, Int32[Array, " nodes"], np.float64]
    """The costs, the supply and the budget of the next search."""
    found: _Found
    tied: Flag
    """Whether the search that breaks ties follows that one."""
    breaks_ties: Flag
    running: Flag


def unwrapped(image: Image, dtype: Any) -> _Result:
    """The unwrapped image and a status. It needs 64-bit types on."""

    def on_graph(method: Method) -> _Result:
        return _integrate(image, _on_graph(image, method), dtype)

    if 1 in image.phase.shape:
        return _integrate(image, None, dtype)  # a line of pixels has no residues
    if not Automatic().starts_locally(usable_platform(default_platform())):
        return on_graph(Automatic())
    # Only 64-bit integers can be too large for the search. For other weights a trace, which has no
    # budget, would compile a second solver that it does not reach.
    falls_back = image.phase.size <= _MOST_GRAPH_PIXELS and (
        not tracing() or _has_long_weights(image)
    )
    budget = np.inf
    if falls_back and not tracing():
        budget = _SCANS_PER_PIXEL * image.phase.size + _COMPILING_SCANS
    result, optimal = _on_lattice(image, np.float64(budget), dtype)
    # A trace would build a separator tree for a branch that is hardly ever taken.
    method = ShortestPaths() if tracing() else Automatic()
    return either(optimal, lambda: result, lambda: on_graph(method)) if falls_back else result


def _has_long_weights(image: Image) -> bool:
    return image.weight.dtype in (np.int64, np.uint64)


@rehearsed
def _on_lattice(image: Image, budget: np.float64, dtype: Any) -> tuple[_Result, Bool[Array, ""]]:
    """Edges too cheap to show in the potentials are routed again, at their own scale."""
    first, tied = _as_lattice(image)

    def at_one_scale(scale: _Scale) -> _Scale:
        lattice, supply = scale.lattice, scale.supply
        flow, potential = _optimal_flow(image, lattice, supply, budget, tied)
        optimal = is_optimal(lattice, supply, flow, potential, _has_long_weights(image))
        merged, optimal, again, below = _merged(lattice, scale.flow, flow, potential, optimal)
        routed = _Scale(lattice, supply, merged, optimal, again)
        return either(again, lambda: _cheaper_than(below, routed), lambda: routed)

    end = repeat(lambda scale: scale.again, at_one_scale, first)
    jumps, optimal = _from_lattice(image, end.flow, end.optimal)
    return _integrate(image, jumps, dtype), optimal


def _optimal_flow(
    image: Image, lattice: Lattice, supply: Int32[Array, " nodes"], budget: np.float64, tied: Flag
) -> _Found:
    """If it is `tied`, the flow that costs nothing is routed again by the shortest ways.

    Any way is optimal, but long ones leave streaks, and set islands many turns apart. The two
    searches are the turns of a loop, so that a trace holds one.
    """
    tie_budget = np.float64(_TIE_SCANS_PER_PIXEL * image.phase.size)

    def search(last: _Turn) -> _Turn:
        flow, potential, finished = lattice_paths(*last.task)
        found = either(
            last.breaks_ties,
            lambda: (_with_free_part(lattice, last.found[0], flow, finished), last.found[1]),
            lambda: (flow, potential),
        )

        def break_ties() -> _Turn:
            task = *_free_part(lattice, flow, image), tie_budget
            return _Turn(task, found, np.False_, np.True_, np.True_)

        return either(last.tied, break_ties, lambda: last._replace(found=found, running=np.False_))

    # Outside `jit` the first turn may differ from the second, and spares two arrays of zeros.
    nothing: Any = None
    if tracing():
        nothing = jnp.zeros(2 * supply.size, np.int32), jnp.zeros(supply.size)
    first = _Turn((lattice, supply, budget), nothing, tied, np.False_, np.True_)
    return repeat(lambda last: last.running, search, first).found


@stage(donate=("last",))
def _merged(
    lattice: Lattice,
    last: Int32[Array, " edges"],
    flow: Int32[Array, " edges"],
    potential: Float64[Array, " nodes"],
    optimal: Bool[Array, ""],
) -> tuple[Int32[Array, " edges"], Bool[Array, ""], Bool[Array, ""], Float64[Array, ""]]:
    """The flow on all edges, whether it holds so far, whether some is in doubt, and below what."""
    is_open, below = jnp.isfinite(lattice.cost), resolution(lattice, flow, potential)
    # A finer scale must close an edge, or it would be this one again.
    optimal &= below <= only(largest(lattice.cost, is_open))
    return jnp.where(is_open, flow, last), optimal, optimal & (below > 0), below


@stage()
def _cheaper_than(cost: Float64[Array, ""], scale: _Scale) -> _Scale:
    cheap = scale.lattice.cost < cost
    return scale._replace(
        lattice=scale.lattice._replace(cost=jnp.where(cheap, scale.lattice.cost, np.inf)),
        supply=scale.lattice.divergence(jnp.where(cheap, scale.flow, 0)),
    )


def _inside(image: Image) -> Bool[Array, "height width"]:
    rows, columns = (lax.broadcasted_iota(np.int32, image.phase.shape, axis) for axis in (0, 1))
    assert image.shape is not None
    return (rows < image.shape[0]) & (columns < image.shape[1])


def _pixels(image: Image) -> Pixels:
    return read_pixels(image, _inside(image))


def _steps(wrapped: Float64[Array, "height width"]) -> list[Int32[Array, "..."]]:
    """The turns that wrap each difference, down the image and across it."""
    return [-jnp.round(jnp.diff(wrapped, axis=axis)).astype(np.int32) for axis in (0, 1)]


def _costs(weight: Num[Array, "height width"]) -> list[Num[Array, "..."]]:
    return [jnp.minimum(weight[:-1], weight[1:]), jnp.minimum(weight[:, :-1], weight[:, 1:])]


def _on_edges(down: Num[Array, "..."], across: Num[Array, "..."]) -> Num[Array, " edges"]:
    """Values for pairs of pixels, on the lattice's edges between them, and zeros on its border."""
    padded = jnp.pad(down, ((1, 1), (0, 1))), jnp.pad(across, ((0, 1), (1, 1)))
    return jnp.stack(padded, 2).ravel()


@stage()
def _as_lattice(image: Image) -> tuple[_Scale, Bool[Array, ""]]:
    """A node at each corner of each pixel, its residue, and whether any pixel has no weight."""
    pixels = _pixels(image)
    down, across = _steps(pixels.wrapped)
    supply = jnp.diff(jnp.pad(across, 1), axis=0) - jnp.diff(jnp.pad(down, 1), axis=1)
    cost = _on_edges(*_costs(pixels.weight.astype(float)))
    lattice, yes = Lattice(cost, jnp.int32(supply.shape[1])), jnp.array(True)
    return (
        _Scale(lattice, supply.ravel(), jnp.zeros(cost.size, np.int32), ~yes, yes),
        any_of(((pixels.weight == 0) & _inside(image)).ravel()),
    )


@stage()
def _free_part(
    lattice: Lattice, flow: Int32[Array, " edges"], image: Image
) -> tuple[Lattice, Int32[Array, " nodes"]]:
    free, length = lattice.cost == 0, _on_edges(*_costs(_inside(image).astype(float)))
    supply = lattice.divergence(jnp.where(free, flow, 0))
    return lattice._replace(cost=jnp.where(free, length, np.inf)), supply


@stage()
def _with_free_part(
    lattice: Lattice,
    flow: Int32[Array, " edges"],
    part: Int32[Array, " edges"],
    use: Bool[Array, ""],
) -> Int32[Array, " edges"]:
    return jnp.where(use & (lattice.cost == 0), part, flow)


@stage()
def _from_lattice(
    image: Image, flow: Int32[Array, " edges"], optimal: Bool[Array, ""]
) -> tuple[_Jumps, Bool[Array, ""]]:
    if _has_long_weights(image):
        optimal &= all_of(image.weight.ravel() < WHOLE_COSTS)
    height, width = image.phase.shape
    flow = flow.reshape(height + 1, width + 1, 2)
    status = jnp.where(optimal, jnp.int32(Status.OPTIMAL), jnp.int32(Status.NOT_CONVERGED))
    return _Jumps(flow[1:-1, :-1, 0], -flow[:-1, 1:-1, 1], status), optimal


def _on_graph(image: Image, method: Method) -> _Jumps:
    shape = image.phase.shape
    return _from_arcs(solve(_dual_grid(*shape), *_as_arcs(image), method=method), shape)


@functools.lru_cache(maxsize=8)
def _dual_grid(height: int, width: int) -> Graph:
    """A node in each square of four pixels and one outside, with arcs across each pixel pair."""
    outside = (height - 1) * (width - 1)
    faces = np.full((height + 1, width + 1), outside)
    faces[1:-1, 1:-1] = np.arange(outside).reshape(height - 1, width - 1)
    tail = np.concatenate([faces[1:-1, :-1].ravel(), faces[1:, 1:-1].ravel()])
    head = np.concatenate([faces[1:-1, 1:].ravel(), faces[:-1, 1:-1].ravel()])
    return Graph(np.concatenate([tail, head]), np.concatenate([head, tail]), outside + 1)


@stage()
def _as_arcs(image: Image) -> tuple[Num[Array, " arcs"], Num[Array, " nodes"]]:
    pixels = _pixels(image)
    down, across = _steps(pixels.wrapped)
    supply = (jnp.diff(across, axis=0) - jnp.diff(down, axis=1)).ravel()
    cost = jnp.concatenate([part.ravel() for part in 2 * _costs(pixels.weight)])
    return cost, jnp.append(supply, -supply.sum())


@stage(static=("shape",))
def _from_arcs(solution: Solution, shape: tuple[int, ...]) -> _Jumps:
    height, width = shape
    forward, backward = solution.flow.astype(np.int32).reshape(2, -1)
    down, across = jnp.split(forward - backward, [(height - 1) * width])
    return _Jumps(down.reshape(-1, width), across.reshape(height, -1), solution.status)


@stage(static=("dtype",))
def _integrate(image: Image, jumps: _Jumps | None, dtype: Any) -> _Result:
    pixels = _pixels(image)
    absent = (pixels.masked | image.empty).ravel()
    if jumps is None:
        turns, status = _along_line(pixels.wrapped.ravel(), absent), jnp.int32(Status.OPTIMAL)
    else:
        # No residue is left, so any path gives the same turns: across the first row, then down.
        down, across = _steps(pixels.wrapped)
        top = _running_sums(jnp.int32(0), across[0] + jumps.across[0])
        turns, status = _running_sums(top, down + jumps.down), jumps.status
    added = turns.ravel() - pixels.given.ravel()
    added = (added - added[jnp.argmin(absent)]).reshape(image.phase.shape)
    status = jnp.where(pixels.valid, status, jnp.int32(Status.INVALID_INPUT))
    result = image.phase.astype(float) + image.period * added
    return jnp.where(pixels.masked | (status != Status.OPTIMAL), jnp.nan, result).astype(
        dtype
    ), status


def _along_line(
    wrapped: Float64[Array, " size"], absent: Bool[Array, " size"]
) -> Float64[Array, " size"]:
    """The turns of a signal, in which the samples on either side of a gap are neighbours."""

    def step(last: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        turns = jnp.round(last - sample[0])
        return jnp.where(sample[1], last, sample[0] + turns), turns

    return lax.scan(step, jnp.zeros(()), (wrapped, absent))[1]


def _running_sums(
    first: Int32[Array, "*row"], steps: Int32[Array, "rows *row"]
) -> Int32[Array, "rows+1 *row"]:
    """One pass on a CPU, where `cumsum` takes several and is slow to compile."""
    steps = jnp.concatenate([first[None], steps])
    if jax.default_backend() != "cpu":
        return jnp.cumsum(steps, 0, np.int32)
    return lax.scan(lambda total, step: (total + step,) * 2, jnp.zeros_like(first), steps)[1]
