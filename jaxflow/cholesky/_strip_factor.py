"""A left-looking Cholesky factorisation over strips, as one CPU kernel.

The Laplacian is `(D - C)(D - C)ᵀ`. A column of `C` holds the conductances from a vertex to the
later ones and to the ground, at its elimination, over the root of their sum. Nothing is ever
subtracted, so each keeps its relative accuracy. The diagonal `D` holds the column sums of `C` in
float64: however `C` was rounded, the product is then a Laplacian, and the sweeps conserve flow.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, DTypeLike, Float, Float64, UInt32

from ..runtime.kernels import Index, add_block, get, kernel, put, read, upward, vectorised, write
from ..tree import GROUP, PANEL, RUN, WIDTH, Strips

_Rows = Float[Array, "rows width"]
_Square = Float[Array, "width width"]
_Lanes = Float64[Array, " width"]
_Places = UInt32[Array, " nodes+width"]
_Flag = Bool[Array, ""] | np.bool_ | bool

# The columns of `Strips.first`.
ROWS, ARCS, UPDATES, DENSE_UPDATES = range(4)
_ZERO, _WIDTH, _PANEL = np.uint32(0), np.uint32(WIDTH), np.uint32(PANEL)
# Rows of a sparse update, or arcs, in one turn. More are no faster, and each compiles on its own.
_PAIR = 2


class StripFactor(NamedTuple):
    conductance: _Rows
    """`C`, in the dtype of the weights."""
    inverse_pivot: Float64[Array, "strips width"]
    """`1 / D`, but zero for the last vertex of a component with no ground."""
    front: _Rows
    """The strip being assembled, and a spare row that is never read. This and the rest are only
    work space, which is kept since fresh memory is dear."""
    panel: Float[Array, "rows panel*width"]
    """The dense updates of a panel."""
    place: _Places
    """Each vertex's row of the front, or of the panel."""


class Span(NamedTuple):
    """Some consecutive strips, and where their rows lie in a storage."""

    start: Index
    stop: Index
    shift: Index
    """What is taken from a row's number to give its place. It may wrap round."""


class Task(NamedTuple):
    """A part of a factorisation: the updates of `sources` are added to `targets`.

    If the two are the same, the targets get their own arcs too, and are eliminated. If not, they
    are left as fronts for a later task.
    """

    sources: Span
    targets: Span
    resumed: _Flag
    """Whether the storage already holds fronts of the targets."""


def empty_storage(strips: Strips, dtype: DTypeLike, rows: int) -> StripFactor:
    panel_rows = strips.most_panel_rows if strips.dense_updates.size else 0
    return StripFactor(
        jnp.zeros((rows, WIDTH), dtype),
        jnp.zeros((strips.node.size // WIDTH, WIDTH), jnp.float64),
        jnp.zeros((strips.most_rows + 1, WIDTH), dtype),
        jnp.zeros((panel_rows, PANEL * WIDTH), dtype),
        jnp.zeros(strips.node.size + WIDTH, jnp.uint32),
    )


@kernel
def factor_strips(
    strips: Strips,
    weights: Float[Array, " arcs"],
    ground: Float[Array, " nodes"],
    factor: StripFactor,
    task: Task | None = None,
) -> StripFactor:
    """Do a task, or else the whole factorisation. Arcs and nodes are in the strips' own order."""
    whole = Span(_ZERO, np.uint32(strips.node.size // WIDTH), _ZERO)
    sources, targets, resumed = task or Task(whole, whole, np.False_)
    eliminates = (sources.start == targets.start) & (sources.stop == targets.stop)
    lowest, highest = (entry(strips.first, strip, ROWS) for strip in sources[:2])

    def each_update(strip: Array, kind: int, add: Callable[..., _Rows], front: _Rows) -> _Rows:
        """They are listed in the order of their sources."""
        table = strips.updates if kind == UPDATES else strips.dense_updates
        index, end = span(strips, strip, kind)

        def before(row: Array) -> Callable[[Array], Array]:
            return lambda index: (index < end) & (task is None or entry(table, index, 0) < row)

        def turn(state: tuple[Array, _Rows]) -> tuple[Array, _Rows]:
            index, front = state
            return index + 1, add(entry(table, index, 0), entry(table, index, 1), front)

        if task is not None:
            index = lax.while_loop(before(lowest), lambda index: index + 1, index)
        return lax.while_loop(lambda state: before(highest)(state[0]), turn, (index, front))[1]

    def assemble_panel(first: Array, state: tuple[_Rows, _Rows, _Places]) -> Any:
        """Leave the panel's dense updates in the storage of its strips."""
        conductance, panel, place = state
        base, end = (entry(strips.first, strip, ROWS) for strip in (first, first + PANEL))

        def clear(row: Array, state: tuple[_Rows, _Places]) -> tuple[_Rows, _Places]:
            panel, place = state
            place = put(place, get(strips.row_vertex, row), row - base)
            return write(panel, row - base, jnp.zeros((WIDTH, PANEL * WIDTH), panel.dtype)), place

        def add(start: Array, stop: Array, panel: _Rows) -> _Rows:
            source = Source(strips, conductance, sources.shift, start, stop)
            return _add_dense_fill(source, first * _WIDTH, place, panel)

        def hand_over(index: Array, conductance: _Rows) -> _Rows:
            def copy(row: Array, conductance: _Rows) -> _Rows:
                at, row = get(place, get(strips.row_vertex, row)), row - targets.shift
                block = lax.dynamic_slice(panel, (at, index * _WIDTH), (WIDTH, WIDTH))
                block += jnp.where(resumed, read(conductance, row, WIDTH), 0)
                return write(conductance, row, vectorised(block))

            return upward(*span(strips, first + index, ROWS), copy, conductance, WIDTH)

        panel, place = upward(base, end, clear, (panel, place), WIDTH)
        panel = each_update(first, DENSE_UPDATES, add, panel)
        return upward(_ZERO, jnp.minimum(_PANEL, end), hand_over, conductance), panel, place

    def visit(strip: Array, factor: StripFactor) -> StripFactor:
        conductance, inverse_pivot, front, panel, place = factor
        (base, end), own, begun = span(strips, strip, ROWS), strip * _WIDTH, resumed
        height, stored = end - base, base - targets.shift
        if panel.size:
            first = strip - lax.rem(strip, _PANEL)
            dense = lax.lt(*span(strips, first, DENSE_UPDATES))
            carried, begun = (conductance, panel, place), begun | dense
            conductance, panel, place = upward(strip, first + dense, assemble_panel, carried)

        def begin(row: Array, state: tuple[_Rows, _Places]) -> tuple[_Rows, _Places]:
            front, place = state
            for k in range(GROUP):
                place = put(place, get(strips.row_vertex, base + row + k), row + k)
            block = jnp.where(begun, read(conductance, stored + row, GROUP), 0)
            return write(front, row, block), place

        def add_arcs(index: Array, front: _Rows) -> _Rows:
            for k in range(_PAIR):
                at = get(strips.entry, index + k)
                row = get(place, lax.div(at, _WIDTH))
                row = _unless_past(index + k, last_arc, row, front) if k else row
                weight = _weight(strips, weights, index + k).reshape(1, 1)
                front = add_block(front, (row, lax.rem(at, _WIDTH)), weight)
            return front

        def add(start: Array, stop: Array, front: _Rows) -> _Rows:
            source = Source(strips, conductance, sources.shift, start, stop)
            return _add_fill(source, own, place, front)

        def store(row: Array, conductance: _Rows) -> _Rows:
            rows, lanes = (lax.broadcasted_iota(np.uint32, (GROUP, WIDTH), k) for k in (0, 1))
            block = jnp.where(lanes < row + rows, times(read(front, row, GROUP), inverse), 0)
            return write(conductance, stored + row, vectorised(block))

        front, place = upward(_ZERO, height, begin, (front, place), GROUP)
        ties = jnp.where(eliminates, read(ground, own, WIDTH), 0)
        front = add_block(front, (height - 1, _ZERO), ties[None])
        first_arc, last_arc = span(strips, strip, ARCS)
        front = upward(jnp.where(eliminates, first_arc, last_arc), last_arc, add_arcs, front, _PAIR)
        front = each_update(strip, UPDATES, add, front)
        inverse = _eliminate(front, _column_sums(front, _WIDTH, height), eliminates)
        conductance = upward(_ZERO, height, store, conductance, GROUP)
        pivot = _column_sums(conductance, stored, stored + height)
        inverse_pivot = put(inverse_pivot, strip, jnp.where(pivot == 0, 0, 1 / pivot))
        return StripFactor(conductance, inverse_pivot, front, panel, place)

    return upward(targets.start, targets.stop, visit, factor)


class Source(NamedTuple):
    """The rows of an earlier strip that an update takes."""

    strips: Strips
    conductance: _Rows
    shift: Index
    start: Array
    stop: Array

    def vertex(self, row: Array) -> Array:
        return get(self.strips.row_vertex, row)

    def rows(self, row: Array, count: int) -> _Rows:
        return read(self.conductance, row - self.shift, count)

    def facing(self, own: Array, width: int, step: int) -> Float[Array, "_ width"]:
        """Its rows for the `width` vertices from `own`, zero where it has none."""

        def spread(row: Array, rows: _Rows) -> _Rows:
            return write(rows, self.vertex(row) - own, vectorised(self.rows(row, step)))

        zeros = jnp.zeros((width, WIDTH), self.conductance.dtype)
        return self.each_facing(own, width, step, spread, zeros)

    def each_facing(
        self, own: Array, width: int, step: int, body: Callable[[Array, _Rows], _Rows], rows: _Rows
    ) -> _Rows:
        """Fold `body` over the numbers of those rows."""

        def turn(state: tuple[Array, _Rows]) -> tuple[Array, _Rows]:
            return state[0] + step, body(*state)

        return lax.while_loop(lambda x: self.vertex(x[0]) - own < width, turn, (self.start, rows))[
            1
        ]


def _add_fill(source: Source, own: Array, place: _Places, front: _Rows) -> _Rows:
    """Add what an earlier strip's elimination put between its rows and the vertices from `own`.

    A row that the front lacks has a stale place, but then what it adds there is exactly zero.
    """
    square = source.facing(own, WIDTH, 1).T

    def add_rows(row: Array, front: _Rows) -> _Rows:
        for k in range(_PAIR):
            at = get(place, source.vertex(row + k))
            at = _unless_past(row + k, source.stop, at, front) if k else at
            front = add_block(
                front, (at, _ZERO), vectorised(times(source.rows(row + k, 1), square))
            )
        return front

    return upward(source.start, source.stop, add_rows, front, _PAIR)


def _add_dense_fill(source: Source, own: Array, place: _Places, panel: _Rows) -> _Rows:
    """The same for a panel, a block at a time. Most of a large graph's arithmetic is here."""
    wide = source.facing(own, PANEL * WIDTH, WIDTH).T

    def add_rows(row: Array, panel: _Rows) -> _Rows:
        at = get(place, source.vertex(row)), _ZERO
        return add_block(panel, at, times(source.rows(row, WIDTH), wide))

    return upward(source.start, source.stop, add_rows, panel, WIDTH)


def _weight(strips: Strips, weights: Float[Array, " arcs"], edge: Array) -> Float[Array, ""]:
    if not strips.is_paired:
        return get(weights, edge)
    arc = 2 * edge - lax.rem(edge, np.uint32(RUN))
    return get(weights, arc) + get(weights, arc + RUN)


def _unless_past(index: Array, stop: Array, row: Array, front: _Rows) -> Array:
    """The row, or the spare one if a turn has run past the end of its list."""
    return lax.select(index < stop, row, np.uint32(len(front) - 1))


def _eliminate(front: _Rows, outer: _Lanes, wanted: _Flag) -> _Square:
    """The matrix that takes a row of the front to that of `C`. No entry of it is negative.

    The front begins with the conductances within the strip, below its diagonal. Each pivot's row
    is then spent, and holds that of the result instead. The later rows count towards the pivots
    only through `outer`, their sum. If not `wanted`, the result is the identity.
    """

    def pivot(k: Array, state: tuple[_Rows, Array]) -> tuple[_Rows, Array]:
        table, totals = state
        lane = lax.iota(np.uint32, WIDTH)
        table = put(table, k, vectorised((lane == k).astype(table.dtype)))
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        later = jnp.where(lane > k, column[:WIDTH], 0)
        total = _add_in_pairs([*later[1:], column[-1]])
        shares = vectorised(later / jnp.where(total == 0, 1, total))
        return vectorised(table + column[:, None] * shares), put(totals, k, total)

    table = put(vectorised(front[: WIDTH + 1]), _WIDTH, outer)
    start = table, jnp.zeros(WIDTH, table.dtype)
    table, totals = upward(_ZERO, _WIDTH * wanted, pivot, start)
    scale = vectorised(jnp.where(totals == 0, 0, 1 / lax.sqrt(totals)))
    return vectorised(jnp.where(wanted, table[:WIDTH] * scale, np.eye(WIDTH, dtype=table.dtype)))


def _add_in_pairs(terms: list[Array]) -> Array:
    """Not `add_up`, because the next pivot waits for this sum, and a tree of sums ends sooner."""
    half = len(terms) // 2
    return _add_in_pairs(terms[:half]) + _add_in_pairs(terms[half:]) if half else terms[0]


def entry(table: UInt32[Array, "rows columns"], row: Index, column: int) -> Array:
    return lax.dynamic_slice(table, (row, np.uint32(column)), (1, 1)).reshape(())


def span(strips: Strips, strip: Array, part: int) -> tuple[Array, Array]:
    return entry(strips.first, strip, part), entry(strips.first, strip + 1, part)


def add_up(terms: Iterable[Array]) -> Array:
    """Term by term: left to itself, XLA vectorises no small reduction and no small product."""
    return functools.reduce(operator.add, terms)


def times(rows: _Rows, square: Float[Array, "width _"]) -> _Rows:
    """As two sums, so that each multiplication waits for half as many."""
    terms = [rows[:, k : k + 1] * square[k : k + 1] for k in range(len(square))]
    return add_up(terms[::2]) + add_up(terms[1::2])


def _column_sums(rows: _Rows, start: Index, stop: Index) -> _Lanes:
    def add(row: Array, total: _Lanes) -> _Lanes:
        block = read(rows, row, GROUP).astype(jnp.float64)
        return vectorised(total + add_up(block[k] for k in range(GROUP)))

    return upward(start, stop, add, jnp.zeros(WIDTH, jnp.float64), GROUP)
