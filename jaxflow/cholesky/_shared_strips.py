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

from ..runtime.kernels import add_block, kernel, read, upward, vectorised, write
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

_NOTHING = Span(np.uint32(0), np.uint32(0), np.uint32(0))


class Shared(NamedTuple):
    """Strips and their parts. Nodes and arcs are in the order of elimination."""

    strips: Strips
    sharing: Sharing


class Factors(NamedTuple):
    """Each core's storage."""

    parts: tuple[StripFactor, ...]
    vectors: list[_Padded]
    """The work space of a sweep, which replaces the entries."""


def empty_factor(layout: Shared, dtype: DTypeLike) -> Factors:
    strips, (_, root, rows) = layout
    work = dict.fromkeys(range(root.cores), lambda: _empty(strips, np.dtype(dtype), rows))
    parts, vectors = zip(*side_by_side(work), strict=True)
    return Factors(parts, list(vectors))


def factorise(
    layout: Shared, weights: Float[Array, " arcs"], ground: Float[Array, " nodes"], storage: Factors
) -> Factors:
    """The ground must have the dtype of the weights."""
    factors = list(storage.parts)

    def run(core: int, task: Task) -> None:
        factors[core] = _factor(layout.strips, weights, ground, factors[core], task)

    _eliminate(factors, run, layout.sharing.root, 0, ())
    return storage._replace(parts=tuple(factors))


# The recursions are not nested functions, whose cycles would keep the arrays until a collection.
def _eliminate(
    factors: list[StripFactor],
    run: Callable[[int, Task], None],
    part: Part,
    core: int,
    above: tuple[Part, ...],
) -> None:
    if part.halves:
        _both(part, core, lambda half, k: _eliminate(factors, run, half, k, (part, *above)))
        first, second = factors[core], factors[core + part.halves[0].cores]
        rows = np.uint32(part.halves[0].offset)
        factors[core] = first._replace(
            conductance=_add_fronts(first.conductance, second.conductance, rows)
        )
    for target in part, *above:
        run(core, Task(_span(part), _span(target), np.bool_(len(part.halves))))


def sweep(layout: Shared, storage: Factors, demand: _Vector) -> _Vector:
    """The potentials are written over the demand."""
    root, walk = layout.sharing.root, _Sweep(layout, *storage)
    walk.forward(root, 0, demand, root.stop)
    walk.backward(root, 0)
    return _unpadded(storage.vectors[0], demand)


class _Sweep(NamedTuple):
    layout: Shared
    factors: tuple[StripFactor, ...]
    vectors: list[_Padded]

    def forward(self, part: Part, core: int, demand: _Vector, stop: int) -> None:
        """From `stop` on, this core gathers from zero what it sends to the parts above."""

        def below(half: Part, own: int) -> None:
            self.forward(half, own, demand, stop if own == core else part.start)

        if part.halves:
            _both(part, core, below)
            other = core + part.halves[0].cores
            self._carry(core, other, part.start, self.layout.sharing.root.stop, adds=True)
        else:
            self.vectors[core] = _filled(self.vectors[core], demand, np.uint32(stop))
        self._substitute(core, _span(part), _NOTHING)

    def backward(self, part: Part, core: int) -> None:
        self._substitute(core, _NOTHING, _span(part))
        if part.halves:
            other = core + part.halves[0].cores
            self._carry(other, core, part.start, self.layout.sharing.root.stop)
            _both(part, core, self.backward)
            self._carry(core, other, part.halves[1].earliest, part.start)

    def _substitute(self, core: int, forward: Span, backward: Span) -> None:
        own = self.factors[core], self.vectors[core]
        self.vectors[core] = _sweep(self.layout.strips, *own, forward, backward)

    def _carry(self, target: int, source: int, start: int, stop: int, adds: bool = False) -> None:
        stretch = np.uint32(start), np.uint32(stop), np.bool_(adds)
        self.vectors[target] = _carry(self.vectors[target], self.vectors[source], *stretch)


def _both(part: Part, core: int, work: Callable[[Part, int], _Result]) -> list[_Result]:
    first, second = part.halves
    other = core + first.cores
    return side_by_side({core: lambda: work(first, core), other: lambda: work(second, other)})


def _span(part: Part) -> Span:
    return Span(*map(np.uint32, (part.start // WIDTH, part.stop // WIDTH, part.shift % 2**32)))


@stage(static=("dtype", "rows"), light=True)
def _empty(strips: Strips, dtype: np.dtype, rows: int) -> tuple[StripFactor, _Padded]:
    return empty_storage(strips, dtype, rows), jnp.zeros(strips.node.size + WIDTH, float)


_factor = stage(donate=("factor",))(factor_strips)
_sweep = stage(donate=("vector",))(sweep_strips)


@stage(donate=("first",))
@kernel
def _add_fronts(first: _Rows, second: _Rows, rows: _Number) -> _Rows:
    def add(row: Array, first: _Rows) -> _Rows:
        return add_block(first, (row, np.uint32(0)), vectorised(read(second, row, GROUP)))

    return upward(np.uint32(0), rows, add, first, GROUP)


@stage(donate=("vector",))
@kernel
def _filled(vector: _Padded, demand: _Vector, stop: _Number) -> _Padded:
    """The demand before `stop`, and then zeros."""

    def block(vertex: Array, vector: _Padded) -> _Padded:
        return write(vector, vertex, jnp.where(vertex < stop, read(demand, vertex, WIDTH), 0))

    return upward(np.uint32(0), np.uint32(vector.size), block, vector, WIDTH)


@stage(donate=("spare",), light=True)
def _unpadded(vector: _Padded, spare: _Vector) -> _Vector:
    return vector[:-WIDTH]


@stage(donate=("target",))
@kernel
def _carry(
    target: _Padded, source: _Padded, start: _Number, stop: _Number, adds: np.bool_
) -> _Padded:
    """Copy or add a stretch of one core's vector to another's."""

    def block(vertex: Array, target: _Padded) -> _Padded:
        kept = jnp.where(adds, read(target, vertex, WIDTH), 0)
        return write(target, vertex, kept + read(source, vertex, WIDTH))

    return upward(start, stop, block, target, WIDTH)
