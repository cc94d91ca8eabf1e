"""A left-looking Cholesky factorisation over strips, and its sweeps, as two CPU kernels.

The Laplacian is `(D - C)(D - C)ᵀ`. A column of `C` holds the conductances from a vertex to the
later ones and to the ground, at its elimination, over the root of their sum. Nothing is ever
subtracted, so each keeps its relative accuracy. The diagonal `D` holds the column sums of `C` in
float64: however `C` was rounded, the product is then a Laplacian, and the sweeps conserve flow.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike, Float, Float64, UInt32

from ..runtime.arrays import take
from ..runtime.kernels import (
    Index,
    add_block,
    downward,
    get,
    kernel,
    put,
    read,
    upward,
    vectorised,
    write,
)
from ..tree import GROUP, WIDTH, Strips

_Rows = Float[Array, "rows width"]
_Square = Float[Array, "width width"]
_Lanes = Float64[Array, " width"]
_Vector = Float64[Array, " nodes"]
_Places = UInt32[Array, " nodes+1"]

# The columns of `Strips.first`.
_ROWS, _ARCS, _UPDATES = range(3)
_ZERO, _WIDTH = np.uint32(0), np.uint32(WIDTH)
# Rows of an update in one turn. More are no faster, and each compiles on its own.
_PAIR = 2


class StripFactor(NamedTuple):
    conductance: _Rows
    """`C`, in the dtype of the weights."""
    inverse_pivot: Float64[Array, "strips width"]
    """`1 / D`, but zero for the last vertex of a component with no ground."""


class _State(NamedTuple):
    factor: StripFactor
    front: _Rows
    """The strip being assembled, and at the end a spare row that is never read."""
    place: _Places
    """Each vertex's row of the front: the spare one, once it is eliminated."""


def empty_factor(strips: Strips, dtype: DTypeLike) -> StripFactor:
    return StripFactor(
        jnp.zeros((strips.row_vertex.size, WIDTH), dtype),
        jnp.zeros((strips.node.size // WIDTH, WIDTH), jnp.float64),
    )


def factorise(
    strips: Strips,
    weights: Float[Array, " arcs"],
    ground: Float[Array, " nodes"],
    storage: StripFactor | None = None,
) -> StripFactor:
    """Factor `Bᵀ diag(weights) B + diag(ground)`, over `storage` if that is given."""
    state = _State(
        empty_factor(strips, weights.dtype) if storage is None else storage,
        jnp.zeros((strips.most_rows + 1, WIDTH), weights.dtype),
        jnp.zeros(ground.size + 1, jnp.uint32),
    )
    return _factorise(strips, weights, take(ground, strips.node).astype(weights.dtype), state)


def sweep(strips: Strips, factor: StripFactor, demand: _Vector) -> _Vector:
    """The potentials that route a demand. A component with no ground has its last node at zero."""
    return take(_sweep(strips, factor, jnp.pad(take(demand, strips.node), (0, 1))), strips.vertex)


@kernel
def _factorise(strips: Strips, weights: Array, ground: Array, state: _State) -> StripFactor:
    def visit(strip: Array, state: _State) -> _State:
        (conductance, inverse_pivot), front, place = state
        (base, end), own = _span(strips, strip, _ROWS), strip * _WIDTH
        height = end - base

        def clear(row: Array, state: tuple[_Rows, _Places]) -> tuple[_Rows, _Places]:
            front, place = state
            for k in range(GROUP):
                place = put(place, get(strips.row_vertex, base + row + k), row + k)
            return write(front, row, jnp.zeros((GROUP, WIDTH), front.dtype)), place

        def add_arc(index: Array, front: _Rows) -> _Rows:
            arc, entry = _entry(strips.arcs, index, 0), _entry(strips.arcs, index, 1)
            at = get(place, lax.div(entry, _WIDTH)), lax.rem(entry, _WIDTH)
            return add_block(front, at, get(weights, arc).reshape(1, 1))

        def add_update(index: Array, front: _Rows) -> _Rows:
            start, stop = _entry(strips.updates, index, 0), _entry(strips.updates, index, 1)
            return _add_fill(strips, conductance, start, stop, own, place, front)

        def store(row: Array, conductance: _Rows) -> _Rows:
            rows, lanes = (lax.broadcasted_iota(np.uint32, (GROUP, WIDTH), k) for k in (0, 1))
            block = jnp.where(lanes < row + rows, _times(read(front, row, GROUP), inverse), 0)
            return write(conductance, base + row, vectorised(block))

        place = write(place, own - _WIDTH, jnp.full(WIDTH, strips.most_rows, np.uint32))
        front, place = upward(_ZERO, height, clear, (front, place), GROUP)
        front = put(front, height - 1, read(ground, own, WIDTH))
        front = upward(*_span(strips, strip, _ARCS), add_arc, front)
        front = upward(*_span(strips, strip, _UPDATES), add_update, front)
        inverse = _eliminate(front[:WIDTH], _column_sums(front, _WIDTH, height))
        conductance = upward(_ZERO, height, store, conductance, GROUP)
        pivot = _column_sums(conductance, base, end)
        inverse_pivot = put(inverse_pivot, strip, jnp.where(pivot == 0, 0, 1 / pivot))
        return _State(StripFactor(conductance, inverse_pivot), front, place)

    return upward(_ZERO, np.uint32(ground.size // WIDTH), visit, state).factor


def _add_fill(
    strips: Strips,
    conductance: _Rows,
    start: Array,
    stop: Array,
    own: Array,
    place: _Places,
    front: _Rows,
) -> _Rows:
    """Add what an earlier strip's elimination put between its rows and the vertices from `own`.

    A row that the front lacks has a stale place, but then what it adds there is exactly zero.
    """

    def lane(row: Array) -> Array:
        return get(strips.row_vertex, row) - own

    def spread(state: tuple[Array, _Square]) -> tuple[Array, _Square]:
        row, square = state
        return row + 1, put(square, lane(row), vectorised(get(conductance, row)))

    def add_rows(row: Array, front: _Rows) -> _Rows:
        for k in range(_PAIR):
            fill = vectorised(_times(read(conductance, row + k, 1), square))
            front = add_block(front, (get(place, get(strips.row_vertex, row + k)), _ZERO), fill)
        return front

    empty = jnp.zeros((WIDTH, WIDTH), front.dtype)
    square = lax.while_loop(lambda state: lane(state[0]) < _WIDTH, spread, (start, empty))[1].T
    return upward(start - lax.rem(start, np.uint32(_PAIR)), stop, add_rows, front, _PAIR)


def _eliminate(inner: _Square, outer: _Lanes) -> _Square:
    """The matrix that takes a row of the front to that of `C`. No entry of it is negative.

    `inner` holds the conductances within the strip, below its diagonal. The later rows count
    towards the pivots only through `outer`, their sum.
    """
    identity = np.eye(WIDTH, dtype=inner.dtype)

    def pivot(k: Array, table: _Rows) -> _Rows:
        lane = lax.iota(np.uint32, WIDTH)
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        later = jnp.where(lane > k, column[:WIDTH], 0)
        total = later.sum() + column[-1]
        scale = jnp.where(total == 0, 0, 1 / lax.sqrt(total))
        column = column[:, None] * scale
        return vectorised(jnp.where(lane == k, column, table + column * (later * scale)))

    table = jnp.concatenate([inner, identity, outer.astype(inner.dtype)[None]])
    return upward(_ZERO, _WIDTH, pivot, table)[WIDTH:-1]


@kernel
def _sweep(strips: Strips, factor: StripFactor, vector: _Vector) -> _Vector:
    """Solve in the order of elimination, with one more entry for the ground."""
    conductance, inverse_pivot = factor

    def forward(strip: Array, vector: _Vector) -> _Vector:
        base, middle, end = _extent(strips, strip)
        scale = get(inverse_pivot, strip)

        def substitute(k: Array, own: _Lanes) -> _Lanes:
            column = lax.dynamic_slice(conductance, (base, k), (WIDTH, 1))[:, 0]
            return vectorised(own + column * (get(own, k) * get(scale, k)))

        def push(row: Array, vector: _Vector) -> _Vector:
            flows = (read(conductance, row, GROUP) * own).sum(1)
            for k in range(GROUP):
                vector = add_block(vector, (get(strips.row_vertex, row + k),), flows[k : k + 1])
            return vector

        own = read(vector, strip * _WIDTH, WIDTH)
        own = upward(_ZERO, middle - base - 1, substitute, own) * scale
        return upward(middle, end, push, write(vector, strip * _WIDTH, own), GROUP)

    def backward(strip: Array, vector: _Vector) -> _Vector:
        base, middle, end = _extent(strips, strip)
        scale = get(inverse_pivot, strip)

        def pull(row: Array, own: _Lanes) -> _Lanes:
            block, later = read(conductance, row, GROUP), read(strips.row_vertex, row, GROUP)
            return vectorised(own + _sum(block[k] * get(vector, later[k]) for k in range(GROUP)))

        def substitute(row: Array, own: _Lanes) -> _Lanes:
            potential = get(own, row - base) * get(scale, row - base)
            return vectorised(own + get(conductance, row) * potential)

        own = downward(middle, end, pull, read(vector, strip * _WIDTH, WIDTH), GROUP)
        return write(vector, strip * _WIDTH, downward(base + 1, middle, substitute, own) * scale)

    count = np.uint32(len(inverse_pivot))
    vector = upward(_ZERO, count, forward, vector)
    return downward(_ZERO, count, backward, put(vector, vector.size - 1, 0))


def _entry(table: UInt32[Array, "rows columns"], row: Array, column: int) -> Array:
    return lax.dynamic_slice(table, (row, np.uint32(column)), (1, 1)).reshape(())


def _span(strips: Strips, strip: Array, part: int) -> tuple[Array, Array]:
    return _entry(strips.first, strip, part), _entry(strips.first, strip + 1, part)


def _extent(strips: Strips, strip: Array) -> tuple[Array, Array, Array]:
    """Where a strip's own rows begin and end, and where its later ones end."""
    base, end = _span(strips, strip, _ROWS)
    # The minimum hides a constant trip count, which LLVM would unroll at great length.
    return base, jnp.minimum(base + _WIDTH, end), end


def _sum(terms: Iterable[Array]) -> Array:
    """Term by term: XLA vectorises neither a small reduction nor a small product."""
    return functools.reduce(operator.add, terms)


def _times(rows: _Rows, square: _Square) -> _Rows:
    return _sum(rows[:, k : k + 1] * square[k : k + 1] for k in range(WIDTH))


def _column_sums(rows: _Rows, start: Index, stop: Index) -> _Lanes:
    def add(row: Array, total: _Lanes) -> _Lanes:
        block = read(rows, row, GROUP).astype(jnp.float64)
        return vectorised(total + _sum(block[k] for k in range(GROUP)))

    return upward(start, stop, add, jnp.zeros(WIDTH, jnp.float64), GROUP)
