"""Visiting the batches of the padded tree in order, in counted loops."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int32

from ..runtime.kernels import get, read, write
from ..tree import SeparatorTree, SizeClass

_State = TypeVar("_State")


class Block(NamedTuple):
    """A batch's part of a flat array."""

    start: Int32[Array, ""]
    shape: tuple[int, ...]

    def read(self, flat: Array) -> Array:
        return read(flat, self.start, math.prod(self.shape)).reshape(self.shape)

    def write(self, flat: Array, values: Array) -> Array:
        return write(flat, self.start, values.ravel())


class Batch(NamedTuple):
    tables: SizeClass
    """This batch's row of them."""
    panels: Block
    updates: Block
    slots: Block

    @property
    def eliminated(self) -> int:
        return self.tables.shape.eliminated


def visit_batches(
    tree: SeparatorTree,
    visit: Callable[[Batch, _State], _State],
    state: _State,
    downward: bool = False,
) -> _State:
    """Fold `visit` over all batches, children first, or parents first if `downward`."""
    starts = tree.starts

    def run(kind: int, state: _State) -> _State:
        batches, width, f, b, _ = tree.classes[kind].shape

        def step(turn: Array, state: _State) -> _State:
            number = batches - 1 - turn if downward else turn

            def block(first: Any, *shape: int) -> Block:
                return Block(int(first[kind]) + number * math.prod(shape), shape)

            batch = Batch(
                jax.tree.map(lambda table: get(table, number), tree.classes[kind]),
                block(starts.panel, width, f + b, f),
                block(starts.update, width, b, b),
                block(starts.slot, width, f + b),
            )
            return visit(batch, state)

        return lax.fori_loop(jnp.int32(0), jnp.int32(batches), step, state)

    for kind in range(len(tree.classes))[:: -1 if downward else 1]:
        state = run(kind, state)
    return state
