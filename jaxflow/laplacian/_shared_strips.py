"""The factorisation and the sweeps over strips on several cores, as functions made of stages.

The two halves of a part are eliminated side by side, each in the storage of its own first core,
and each leaves there its updates of all the parts above it. These are added up in the first
half's storage, where the part itself is then eliminated. The order of the sums is fixed, so the
results do not depend on which core is quicker.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, Float64, UInt32

from ..runtime.kernels import add_block, kernel, read, upward, vectorised
from ..runtime.stages import stage
from ..runtime.threads import side_by_side
from ..tree import GROUP, WIDTH, Part, Sharing, Strips
from ._strip_factor import Span, StripFactor, Task, empty_storage, factor_strips
from ._strip_sweeps import sweep_strips

_Result = TypeVar("_Result")
_Vector = Float64[Array, " nodes"]
_Padded = Float64[Array, " nodes+width"]
_Rows = Float[Array, "rows width"]
_Number = UInt32[Array, ""] | np.uint32
Factors = tuple[StripFactor, ...]

_NOTHING = Span(np.uint32(0), np.uint32(0), np.uint32(0))


class Shared(NamedTuple):
    """Strips and their parts. Nodes and arcs are in the order of elimination."""

    strips: Strips
    sharing: Sharing


def empty_factor(layout: Shared, dtype: DTypeLike) -> Factors:
    strips, (_, root, rows) = layout
    work = dict.fromkeys(range(root.cores), lambda: _empty(strips, np.dtype(dtype), rows))
    return tuple(side_by_side(work))


def factorise(
    layout: Shared, weights: Float[Array, " arcs"], ground: Float[Array, " nodes"], storage: Factors
) -> Factors:
    """The ground must have the dtype of the weights."""
    factors = list(storage)

    def eliminate(part: Part, core: int, above: tuple[Part, ...]) -> None:
        if part.halves:
            _both(part, core, lambda half, core: eliminate(half, core, (part, *above)))
            first, second = factors[core], factors[core + part.halves[0].cores]
            rows = np.uint32(part.halves[0].offset)
            factors[core] = first._replace(
                conductance=_add_fronts(first.conductance, second.conductance, rows)
            )
        for target in part, *above:
            task = Task(_span(part), _span(target), np.bool_(len(part.halves)))
            factors[core] = _factor(layout.strips, weights, ground, factors[core], task)

    eliminate(layout.sharing.root, 0, ())
    return tuple(factors)


def sweep(layout: Shared, factors: Factors, demand: _Vector) -> _Vector:
    strips, root = layout.strips, layout.sharing.root

    def in_halves(
        go: Callable[[Part, int, _Padded], _Padded], part: Part, core: int, vector: _Padded
    ) -> _Padded:
        if not part.halves:
            return vector
        # Going forwards, the second half gathers from zero what it sends to the parts above.
        adds, stop = np.bool_(go is forward), np.uint32(part.start)
        copy = _copied(vector, stop, adds)
        first, second = _both(
            part, core, lambda half, k: go(half, k, vector if k == core else copy)
        )
        return _joined(first, second, np.uint32(part.halves[1].earliest), stop, adds)

    def forward(part: Part, core: int, vector: _Padded) -> _Padded:
        vector = in_halves(forward, part, core, vector)
        return _sweep(strips, factors[core], vector, _span(part), _NOTHING)

    def backward(part: Part, core: int, vector: _Padded) -> _Padded:
        vector = _sweep(strips, factors[core], vector, _NOTHING, _span(part))
        return in_halves(backward, part, core, vector)

    return _unpadded(backward(root, 0, forward(root, 0, _padded(demand))))


def _both(part: Part, core: int, work: Callable[[Part, int], _Result]) -> list[_Result]:
    first, second = part.halves
    other = core + first.cores
    return side_by_side({core: lambda: work(first, core), other: lambda: work(second, other)})


def _span(part: Part) -> Span:
    return Span(*map(np.uint32, (part.start // WIDTH, part.stop // WIDTH, part.shift % 2**32)))


_empty = stage(static=("dtype", "rows"), light=True)(empty_storage)
_factor = stage(donate=("factor",))(factor_strips)
_sweep = stage(donate=("vector",))(sweep_strips)


@stage(donate=("first",))
@kernel
def _add_fronts(first: _Rows, second: _Rows, rows: _Number) -> _Rows:
    def add(row: Array, first: _Rows) -> _Rows:
        return add_block(first, (row, np.uint32(0)), vectorised(read(second, row, GROUP)))

    return upward(np.uint32(0), rows, add, first, GROUP)


@stage(light=True)
def _padded(demand: _Vector) -> _Padded:
    return jnp.concatenate([demand, jnp.zeros(WIDTH, demand.dtype)])


@stage(light=True)
def _unpadded(vector: _Padded) -> _Vector:
    return vector[:-WIDTH]


@stage(light=True)
def _copied(vector: _Padded, stop: _Number, cut: np.bool_) -> _Padded:
    return jnp.where(cut & (jnp.arange(vector.size, dtype=np.uint32) >= stop), 0, vector)


@stage(donate=("first",), light=True)
def _joined(
    first: _Padded, second: _Padded, middle: _Number, stop: _Number, adds: np.bool_
) -> _Padded:
    vertex = jnp.arange(first.size, dtype=np.uint32)
    above = first + jnp.where(adds, second, 0)
    return jnp.where(vertex < middle, first, jnp.where(vertex < stop, second, above))
