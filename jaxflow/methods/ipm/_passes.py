"""One pass over the arcs, for formulas that treat each arc alone.

Given whole arrays, XLA makes one loop for each result, and each loop reads all its inputs again.
That suits a GPU, and a small graph. On a CPU, a large graph's arcs are instead kept in blocks that
fit the first cache, and a kernel takes each block through the whole formula. It needs no temporary
as long as the arcs, and so touches no fresh memory.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Float64, UInt32

from ...cholesky import AnyLayout, has_strips
from ...runtime.arrays import add_at
from ...runtime.kernels import add_block, get, kernel, pruned, put, read, upward, write
from ...tree import RUN

BLOCK = 2 * RUN
# From this many arcs on, blocks save a CPU more than they cost to compile.
_BLOCKED_ARCS = 2**17
# Arcs that a turn of the scattering loop takes.
_SCATTERED = 4
_ZERO = np.uint32(0)

Arcs = Float[Array, "*blocks arcs"]
Ends = UInt32[Array, "*blocks edges"]
"""Where arcs are paired, a block has two rows, and these are the ends of the first."""


class Visit(NamedTuple):
    """What a formula makes of some arcs."""

    written: Any = ()
    """New values of the arrays that the pass writes."""
    largest: tuple[Arcs, ...] = ()
    """The pass may replace groups of these by their maxima, or by zero if that is more."""
    summed: tuple[Arcs, ...] = ()
    """The same with sums."""
    flow: Any = None
    """A float64 flow, which the pass replaces by each node's outflow less its inflow."""


def is_large(layout: AnyLayout, arcs: int) -> bool:
    """Whether the arcs should be taken in blocks."""
    return has_strips(layout) and arcs >= _BLOCKED_ARCS


def over_arcs(
    formula: Callable[[Any, Any], Visit],
    fixed: Any,
    written: Any = (),
    *,
    ends: tuple[Ends, Ends],
    outflow: Float64[Array, " nodes"] | None = None,
    group: int = 2**31,
    wanted: Bool[Array, ""] | bool = True,
) -> Visit:
    """`formula(fixed, written)`, for two pytrees of arrays over the arcs.

    `outflow` is the storage for the divergence. A maximum is of `group` arcs at most. If the pass
    is not `wanted` it may be skipped, and its results mean nothing.
    """
    tail, head = ends
    if tail.ndim == 1:
        visit = formula(fixed, written)
        if outflow is None:
            return visit
        return visit._replace(
            flow=add_at(-add_at(jnp.zeros_like(outflow), head, visit.flow), tail, visit.flow)
        )
    return kernel(lambda *args: _in_blocks(formula, group, *args))(
        fixed, written, tail, head, outflow, wanted
    )


def _in_blocks(
    formula: Callable[[Any, Any], Visit],
    group: int,
    fixed: Any,
    written: Any,
    tail: Ends,
    head: Ends,
    outflow: Float64[Array, " nodes"] | None,
    wanted: Bool[Array, ""],
) -> Visit:
    (blocks, edges), rows = tail.shape, -(-len(tail) // group)

    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), (fixed, written))

    def netted(*block: Any) -> Visit:
        visit = formula(*block)
        if visit.flow is None or edges == BLOCK:
            return visit
        return visit._replace(flow=visit.flow[0] - visit.flow[1])

    lean, used, shapes = pruned(netted, *first)

    def at(index: Array, written: Any) -> Visit:
        arrays = itertools.compress(jax.tree.leaves((fixed, written)), used)
        return lean(*(get(array, index) for array in arrays))

    def zeros(shapes: Any, *leading: int) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)

    def turn(index: Array, done: Visit) -> Visit:
        # The branch makes every read come before every write, which can then be in place.
        new = lax.cond(index < blocks, lambda: at(index, done.written), lambda: zeros(shapes))
        row = lax.rem(index, np.uint32(rows))

        def scatter(first: Array, outflow: Array) -> Array:
            for k in range(_SCATTERED):
                flow = read(new.flow, first + k, 1)
                for nodes, value in (tail, flow), (head, -flow):
                    node = lax.dynamic_slice(nodes, (index, first + k), (1, 1)).reshape(())
                    outflow = add_block(outflow, (node,), value)
            return outflow

        def raised(maxima: Array, values: Array) -> Array:
            return put(maxima, row, lax.max(get(maxima, row), values))

        return Visit(
            jax.tree.map(lambda old, new: put(old, index, new), done.written, new.written),
            tuple(map(raised, done.largest, new.largest)),
            tuple(map(lax.add, done.summed, new.summed)),
            None
            if outflow is None
            else upward(_ZERO, np.uint32(edges), scatter, done.flow, _SCATTERED),
        )

    cleared = None if outflow is None else _cleared(outflow)
    start = Visit(written, zeros(shapes.largest, rows), zeros(shapes.summed), cleared)
    return upward(_ZERO, np.uint32(blocks) * wanted, turn, start)


def _cleared(vector: Float64[Array, " nodes"]) -> Float64[Array, " nodes"]:
    """Zeros, in the same storage."""
    zeros = jnp.zeros(min(BLOCK, vector.size), vector.dtype)
    return upward(
        _ZERO, np.uint32(vector.size), lambda k, x: write(x, k, zeros), vector, zeros.size
    )
