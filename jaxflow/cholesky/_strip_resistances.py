"""Selected inversion over strips, as one CPU kernel. `_resistances.py` has the recurrence.

Strips are visited from the last to the first, and the resistances take the factor's own shape.
Each update of the factorisation is run backwards: once a strip's resistances `R` are known, it
adds its terms of `R C` to the rows of each strip that updated it. Only the lower triangle of `R`
is stored, so each of its entries gives two terms.

A row that a strip lacks has a stale place, and spoils some entries. Those lie outside the true
pattern of the factor, so they are only ever multiplied by zero.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64, UInt32

from ..runtime.arrays import add_at, take
from ..runtime.kernels import add_block, downward, get, kernel, put, read, upward, vectorised, write
from ..tree import GROUP, PANEL, RUN, WIDTH, Strips
from ._strip_factor import (
    ARCS,
    DENSE_UPDATES,
    ROWS,
    UPDATES,
    Source,
    StripFactor,
    add_up,
    empty_storage,
    entry,
    span,
    times,
)

_Rows = Float64[Array, "rows width"]
_Square = Float64[Array, "width width"]
_Places = UInt32[Array, " nodes+width"]
_ZERO, _WIDTH, _PANEL = np.uint32(0), np.uint32(WIDTH), np.uint32(PANEL)
_PAIR = 2


class _Work(NamedTuple):
    table: _Rows
    """`R` for the strips that are done, and the terms of `R C` so far for the others."""
    front: _Rows
    """The resistances of one strip, and a spare row of zeros."""
    panel: Float64[Array, "rows panel*width"]
    place: _Places
    panel_place: _Places
    """Kept apart: a write to `place` would not wait for the reads that fill `across`."""
    across: Float64[Array, " edges"]
    to_ground: Float64[Array, "strips width"]


def strip_resistances(
    strips: Strips, factor: StripFactor
) -> tuple[Float64[Array, " arcs"], Float64[Array, " nodes"]]:
    """The resistance across each arc, and from each node to the ground."""
    storage = empty_storage(strips, jnp.float64, strips.row_vertex.size)
    table, to_ground, front, panel, place = storage
    work = _Work(table, front, panel, place, place, jnp.zeros(strips.entry.size), to_ground)
    work = _invert(strips, factor.conductance.astype(float), factor.inverse_pivot, work)
    across = work.across
    if strips.is_paired:
        across = jnp.tile(across.reshape(-1, RUN), 2).ravel()
    across = add_at(jnp.zeros_like(across), strips.arc, across)
    return across, take(work.to_ground.ravel(), strips.vertex)


@kernel
def _invert(strips: Strips, conductance: _Rows, inverse_pivot: _Rows, work: _Work) -> _Work:
    def source_of(updates: Array, index: Array) -> Source:
        return Source(strips, conductance, _ZERO, *(entry(updates, index, k) for k in (0, 1)))

    def visit(strip: Array, work: _Work) -> _Work:
        table, front, panel, place, panel_place, across, to_ground = work
        base, end = span(strips, strip, ROWS)
        root = _root(read(conductance, base, WIDTH), get(inverse_pivot, strip))
        front = _finish(conductance, table, root, base, end, front)

        def store(row: Array, state: tuple[_Rows, _Places]) -> tuple[_Rows, _Places]:
            table, place = state
            for k in range(GROUP):
                place = put(place, get(strips.row_vertex, base + row + k), row + k)
            return write(table, base + row, read(front, row, GROUP)), place

        def pick(edge: Array, across: Array) -> Array:
            packed = get(strips.entry, edge)
            at = get(place, lax.div(packed, _WIDTH)), lax.rem(packed, _WIDTH)
            return write(across, edge, lax.dynamic_slice(front, at, (1, 1))[0])

        def pass_down(index: Array, table: _Rows) -> _Rows:
            return _add_terms(source_of(strips.updates, index), strip * _WIDTH, front, place, table)

        table, place = upward(_ZERO, end - base, store, (table, place), GROUP)
        across = upward(*span(strips, strip, ARCS), pick, across)
        to_ground = write(to_ground, strip, read(front, end - base - 1, 1))
        table = upward(*span(strips, strip, UPDATES), pass_down, table)
        if panel.size:
            dense = lax.lt(*span(strips, strip, DENSE_UPDATES))
            carried = table, panel, panel_place
            table, panel, panel_place = upward(strip, strip + dense, visit_panel, carried)
        return _Work(table, front, panel, place, panel_place, across, to_ground)

    def visit_panel(first: Array, state: tuple[_Rows, _Rows, _Places]) -> Any:
        table, panel, place = state
        base, end = (entry(strips.first, strip, ROWS) for strip in (first, first + PANEL))

        def clear(row: Array, state: tuple[_Rows, _Places]) -> tuple[_Rows, _Places]:
            panel = write(state[0], row - base, jnp.zeros((WIDTH, PANEL * WIDTH)))
            return panel, put(state[1], get(strips.row_vertex, row), row - base)

        def collect(index: Array, panel: _Rows) -> _Rows:
            def copy(row: Array, panel: _Rows) -> _Rows:
                at = get(place, get(strips.row_vertex, row)), index * _WIDTH
                return lax.dynamic_update_slice(panel, read(table, row, WIDTH), at)

            return upward(*span(strips, first + index, ROWS), copy, panel, WIDTH)

        def pass_down(index: Array, table: _Rows) -> _Rows:
            source = source_of(strips.dense_updates, index)
            return _add_dense_terms(source, first * _WIDTH, panel, place, table)

        panel, place = upward(base, end, clear, (panel, place), WIDTH)
        panel = upward(_ZERO, jnp.minimum(_PANEL, end), collect, panel)
        return upward(*span(strips, first, DENSE_UPDATES), pass_down, table), panel, place

    return downward(_ZERO, np.uint32(strips.node.size // WIDTH), visit, work)


def _root(inner: _Square, inverse_pivot: Float64[Array, " width"]) -> _Square:
    """`(D - C)⁻¹` within a strip, by forward substitution."""

    def substitute(k: Array, root: _Square) -> _Square:
        unit = lax.broadcasted_iota(np.uint32, (1, WIDTH), 1) == k
        row = (unit + times(read(inner, k, 1), root)) * get(inverse_pivot, k)
        return write(root, k, vectorised(row))

    return upward(_ZERO, _WIDTH, substitute, jnp.zeros_like(inner))


def _finish(
    conductance: _Rows, table: _Rows, root: _Square, base: Array, end: Array, front: _Rows
) -> _Rows:
    """A strip's resistances, from the `R C` in its rows of the table."""

    def add(row: Array, sums: tuple[_Square, _Rows]) -> tuple[_Square, _Rows]:
        shares, means = (vectorised(times(read(x, row, GROUP), root)) for x in (conductance, table))
        within = sums[0] - add_up(_gaps(shares[k]) * _gaps(means[k]) for k in range(GROUP)) / 2
        shift = sums[1] - add_up(shares[k] * means[k] for k in range(GROUP)) / 2
        return vectorised(within), vectorised(shift)

    def later(row: Array, front: _Rows) -> _Rows:
        return write(front, row - base, vectorised(times(read(table, row, GROUP), root) + shift))

    own = add_up(_gaps(row) ** 2 for row in root), add_up(row[None] ** 2 for row in root)
    within, shift = upward(base + _WIDTH, end, add, tuple(map(vectorised, own)), GROUP)
    rows, lanes = (lax.broadcasted_iota(np.uint32, within.shape, k) for k in (0, 1))
    front = write(front, _ZERO, vectorised(jnp.where(lanes < rows, within, 0)))
    return upward(base + _WIDTH, end, later, front, GROUP)


def _gaps(lanes: Float64[Array, " width"]) -> _Square:
    return lanes[:, None] - lanes


def _add_terms(source: Source, own: Array, front: _Rows, place: _Places, table: _Rows) -> _Rows:
    """Add to an earlier strip's `R C` the terms with a vertex among the `WIDTH` from `own`."""
    facing = source.facing(own, WIDTH, 1)

    def add_rows(first: Array, state: tuple[_Rows, _Square]) -> tuple[_Rows, _Square]:
        table, mirrored = state
        for row in first, first + 1:
            at = get(place, source.vertex(row))
            known = read(front, lax.select(row < source.start, np.uint32(len(front) - 1), at), 1)
            table = add_block(table, (row, _ZERO), vectorised(times(known, facing)))
            mirrored += known.T * source.rows(row, 1)
        return table, vectorised(mirrored)

    def add_mirrored(row: Array, table: _Rows) -> _Rows:
        terms = read(mirrored, source.vertex(row) - own, 1)
        return add_block(table, (row, _ZERO), vectorised(terms))

    first, zeros = source.start - lax.rem(source.start, np.uint32(_PAIR)), jnp.zeros_like(facing)
    table, mirrored = upward(first, source.stop, add_rows, (table, zeros), _PAIR)
    return source.each_facing(own, WIDTH, 1, add_mirrored, table)


def _add_dense_terms(
    source: Source, own: Array, panel: _Rows, place: _Places, table: _Rows
) -> _Rows:
    """The same for a panel, a block at a time."""
    facing = source.facing(own, PANEL * WIDTH, WIDTH)

    def add_rows(row: Array, state: tuple[_Rows, _Rows]) -> tuple[_Rows, _Rows]:
        known = read(panel, get(place, source.vertex(row)), WIDTH)
        table = add_block(state[0], (row, _ZERO), vectorised(times(known, facing)))
        return table, state[1] + times(source.rows(row, WIDTH).T, known)

    def add_mirrored(row: Array, table: _Rows) -> _Rows:
        terms = lax.dynamic_slice(mirrored, (_ZERO, source.vertex(row) - own), (WIDTH, WIDTH))
        return add_block(table, (row, _ZERO), terms.T)

    start = table, jnp.zeros_like(facing.T)
    table, mirrored = upward(source.start, source.stop, add_rows, start, WIDTH)
    return source.each_facing(own, PANEL * WIDTH, WIDTH, add_mirrored, table)
