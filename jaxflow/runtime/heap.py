"""A binary heap for use inside a kernel."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .memory import FIRST, ONE, Id, Memory, Real, at


class Heap:
    """Items by least key. An entry is `key + item·i`, so that one move shifts both."""

    def __init__(self, memory: Memory, capacity: int) -> None:
        self._memory, self._now = memory, memory.variables(size=FIRST)
        # The root is at 1, and the children of `k` are at `2k` and `2k + 1`.
        self._entries = memory.hold(jnp.zeros(capacity + 2, complex))

    @property
    def size(self) -> Id:
        return self._now.size

    def clear(self, when: Any = None) -> None:
        self._now.size = FIRST if when is None else lax.select(when, FIRST, self.size)

    def least_key(self) -> Real:
        """Meaningless if the heap is empty."""
        return at(self._entries, ONE).real

    def item(self, index: Id) -> Id:
        """The items in no order, from zero."""
        return at(self._entries, index + 1).imag.astype(np.int32)

    def push(self, key: Real, item: Id) -> None:
        entries = self._entries

        def below(hole: Id) -> Any:
            above = at(entries, hole >> 1)
            return (hole > 1) & (above.real > key), hole, above

        def rise(hole: Id, above: Array) -> Any:
            entries[hole] = above
            return below(hole >> 1)

        self._now.size += 1
        go, *place = below(self.size)
        hole, _ = self._memory.loop(go, rise, *place)
        entries[hole] = lax.complex(key, item.astype(float))

    def pop(self) -> tuple[Real, Id]:
        """Remove the least entry, and give its key and its item."""
        entries = self._entries
        # An index that is not a constant, or XLA would see through the read.
        top, last = entries[lax.min(self.size, ONE)], entries[self.size]
        size = self._now.size = self.size - 1

        def above(hole: Id) -> Any:
            left, right = at(entries, 2 * hole), at(entries, 2 * hole + 1)
            second = (2 * hole < size) & (right.real < left.real)
            child, lesser = 2 * hole + second, lax.select(second, right, left)
            return (child <= size) & (lesser.real < last.real), hole, child, lesser

        def sink(hole: Id, child: Id, lesser: Array) -> Any:
            entries[hole] = lesser
            return above(child)

        go, *place = above(ONE)
        hole, *_ = self._memory.loop(go, sink, *place)
        entries[hole] = last
        return top.real, top.imag.astype(np.int32)
