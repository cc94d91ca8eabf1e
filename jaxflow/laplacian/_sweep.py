"""The two sweeps of the block Cholesky factor over the separator tree (Section 4.1)."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from ..runtime.arrays import add_at, take
from ..tree import SeparatorTree, SizeClass
from ._eliminate import product

_State = TypeVar("_State")
_Walk = tuple[Int32[Array, ""], Any]
_Span = tuple[Int32[Array, ""], tuple[int, ...]]
Root = Float[Array, "width f f"]
Coupling = Float[Array, "width b f"]
Inside = Float[Array, "width f *vectors"]
Boundary = Float[Array, "width b *vectors"]


def condense(root: Root, coupling: Coupling, demand: Inside) -> tuple[Inside, Boundary]:
    """Forward substitution in some fronts: `root @ demand`, and the demand that they pass up."""
    kept = product(root, demand, 2, 1)
    return kept, product(coupling, kept, 2, 1)


def extend(root: Root, coupling: Coupling, kept: Inside, boundary: Boundary) -> Inside:
    """The transpose of `condense`: the potentials inside some fronts, from their boundaries'."""

    def transposed(matrix: Array, values: Array) -> Array:
        # Contracting the middle axis of the left operand is several times slower.
        if values.ndim == 2:
            return product(values, matrix, 1, 1)
        return product(matrix.mT, values, 2, 1)

    return transposed(root, kept + transposed(coupling, boundary))


def sweep(
    tree: SeparatorTree, factor: Float[Array, " entries"], demand: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    """The potentials that route a demand. A component with no ground has its last node at zero."""

    def panels(fronts: SizeClass, batch: Array) -> tuple[Root, Coupling]:
        inner, outer = _blocks(fronts, batch)
        return _read(factor, *inner), _read(factor, *outer)

    def up(fronts: SizeClass, batch: Array, vector: Array) -> Array:
        start, shape = _slots(fronts, batch)
        kept, passed = condense(*panels(fronts, batch), _read(vector, start, shape))
        return add_at(_write(vector, start, kept), _row(fronts.boundary, batch), passed)

    def down(fronts: SizeClass, batch: Array, vector: Array) -> Array:
        start, shape = _slots(fronts, batch)
        kept, boundary = _read(vector, start, shape), take(vector, _row(fronts.boundary, batch))
        return _write(vector, start, extend(*panels(fronts, batch), kept, boundary))

    condensed = _walk(tree, up, take(jnp.pad(demand, (0, 1)), tree.node))
    return take(_walk(tree, down, condensed.at[-1].set(0), downward=True), tree.slot)


def _walk(
    tree: SeparatorTree,
    visit: Callable[[SizeClass, Int32[Array, ""], _State], _State],
    state: _State,
    downward: bool = False,
) -> _State:
    """Visit every batch, level by level."""

    if len(tree.classes) == 1 and tree.classes[0].boundary.shape[0] == 1:
        return visit(tree.classes[0], jnp.int32(0), state)

    def kind(walk: _Walk) -> Array:
        return _row(tree.schedule, walk[0])[0]

    def is_at(k: int, walk: _Walk) -> Array:
        return kind(walk) == k

    def step(fronts: SizeClass, walk: _Walk) -> _Walk:
        cursor, state = walk
        return cursor + (-1 if downward else 1), visit(
            fronts, _row(tree.schedule, cursor)[1], state
        )

    # A loop for each class updates the state in place, where `lax.switch` would copy it.
    def level(walk: _Walk) -> _Walk:
        for k, fronts in list(enumerate(tree.classes))[:: -1 if downward else 1]:
            walk = lax.while_loop(partial(is_at, k), partial(step, fronts), walk)
        return walk

    start = tree.num_batches if downward else jnp.int32(1)
    return lax.while_loop(lambda walk: kind(walk) >= 0, level, (start, state))[1]


def _blocks(fronts: SizeClass, batch: Array) -> tuple[_Span, _Span]:
    count, width, b = fronts.boundary.shape
    f = fronts.eliminated
    inner = fronts.first_entry + batch * (width * f * f)
    outer = fronts.first_entry + count * width * f * f + batch * (width * b * f)
    return (inner, (width, f, f)), (outer, (width, b, f))


def _slots(fronts: SizeClass, batch: Array) -> _Span:
    shape = fronts.width, fronts.eliminated
    return fronts.first_slot + batch * math.prod(shape), shape


def _row(table: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _read(flat: Array, start: Array, shape: tuple[int, ...]) -> Array:
    values = lax.dynamic_slice(flat, [start], [math.prod(shape)], allow_negative_indices=False)
    return values.reshape(shape)


def _write(flat: Array, start: Array, values: Array) -> Array:
    return lax.dynamic_update_slice(flat, values.ravel(), [start], allow_negative_indices=False)
