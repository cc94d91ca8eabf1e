"""The least weighted jumps of a phase on any graph, as the potentials of a circulation.

An arc's jumps are `abs(turns[head] - turns[tail] - wraps)`. The least sum of these, weighted, is
dual to the cheapest circulation at a cost of `-wraps`, with each flow within its weight of zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Float64, Int32

from ..._optimum import exact_optimum
from ..._results import Solution, Status
from ...exact import Data
from ...methods import Method
from ...network import PaddedNetwork, drop, regions
from ...runtime.arrays import take
from ...runtime.reductions import any_of, largest, only
from ...runtime.rehearsal import rehearsed
from ...runtime.stages import repeat, stage
from ...tree import Tables
from ._pixels import Image, Pixels, read_pixels

# A flow on arcs of capacity 1 is slow to round, for few of them keep any room. Small weights are
# therefore multiplied by this, which changes no potential.
_ROOM, _SMALL_WEIGHT = 2**10, 2**20
_Counts = Int32[Array, " 2"]


class _Round(NamedTuple):
    turns: Float64[Array, " nodes"]
    """To be added to the wrapped phase."""
    status: Int32[Array, ""]
    first: Bool[Array, ""]
    running: Bool[Array, ""]


@rehearsed
def unwrapped_nodes(
    tables: Tables, image: Image, *, method: Method, dtype: Any
) -> tuple[Float[Array, " nodes"], Int32[Array, ""]]:
    """The unwrapped phase and a status. It needs 64-bit types on.

    Any turns are optimal at a node of no weight, so a second round gives such nodes the fewest
    jumps. The rounds are a loop, so that a trace holds one solver.
    """
    network, counts = tables.network, tables.counts
    pixels, start = _begin(counts, image)
    wide = np.dtype(np.float64)

    def one_round(last: _Round) -> _Round:
        data = _circulation(network, counts, pixels, last)
        solution, _ = exact_optimum(
            tables, data, None, method=method, dtype=wide, geometry=False, lossy=True, bounded=True
        )
        return _advance(pixels, last, solution)

    found = repeat(lambda last: last.running, one_round, start)
    return _finish(network, counts, image, pixels, found, dtype)


@stage(light=True)
def _begin(counts: _Counts, image: Image) -> tuple[Pixels, _Round]:
    pixels, yes = read_pixels(image, jnp.arange(image.phase.size) < counts[0]), jnp.array(True)
    return pixels, _Round(jnp.zeros_like(pixels.wrapped), jnp.int32(Status.OPTIMAL), yes, yes)


@stage(light=True)
def _circulation(network: PaddedNetwork, counts: _Counts, pixels: Pixels, last: _Round) -> Data:
    """In the second round no arc with a weight may change, and each other jump costs 1."""
    weight = jnp.minimum(take(pixels.weight, network.tail), take(pixels.weight, network.head))
    jumps = -jnp.round(drop(network, pixels.wrapped)) - drop(network, last.turns)
    free = (weight == 0) & _has_ends(network, ~pixels.masked)
    # More than all the free arcs together can pull. Integer weights stay integers, and so exact.
    firm = jnp.where(weight > 0, counts[1].astype(jnp.int64) + 1, free) * _ROOM
    weight = weight.astype(float if jnp.issubdtype(weight.dtype, jnp.floating) else jnp.int64)
    weight *= jnp.where(only(largest(weight.astype(float))) < _SMALL_WEIGHT, _ROOM, 1)
    limit = jnp.where(last.first, weight, firm)
    cost = jnp.where(last.first | free, jumps, 0)
    return Data(cost, jnp.zeros(()), limit, -limit)


@stage(light=True)
def _advance(pixels: Pixels, last: _Round, solution: Solution) -> _Round:
    """Whole costs give whole potentials."""
    again = last.first & (solution.status == Status.OPTIMAL)
    again &= any_of((pixels.weight == 0) & ~pixels.masked)
    return _Round(last.turns + solution.potential, solution.status, jnp.array(False), again)


@stage(static=("dtype",), light=True)
def _finish(
    network: PaddedNetwork,
    counts: _Counts,
    image: Image,
    pixels: Pixels,
    found: _Round,
    dtype: Any,
) -> tuple[Float[Array, " nodes"], Int32[Array, ""]]:
    """On each island that masks leave, the first node with data keeps its phase."""
    size, added = network.num_nodes, found.turns - pixels.given
    nodes = jnp.arange(size, dtype=jnp.uint32)
    island = regions(network.tail, network.head, _has_ends(network, ~pixels.masked), size)
    candidates = jnp.where(image.empty, nodes + size, nodes)
    first = jnp.full_like(nodes, 2 * size).at[island].min(candidates) % size
    result = image.phase.astype(float) + image.period * (added - take(added, take(first, island)))
    status = jnp.where(pixels.valid, found.status, jnp.int32(Status.INVALID_INPUT))
    result = jnp.where(pixels.masked | (status != Status.OPTIMAL), jnp.nan, result)
    return jnp.where(nodes < counts[0], result, 0).astype(dtype), status


def _has_ends(network: PaddedNetwork, among: Bool[Array, " nodes"]) -> Bool[Array, " arcs"]:
    return take(among, network.tail) & take(among, network.head)
