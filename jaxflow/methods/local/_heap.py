"""A binary heap for use inside a kernel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex128, Float64, Int32

from ...runtime.kernels import Index, after, get, peek, put


class Heap(NamedTuple):
    """Items by least key. An entry is `key + item·i`, so that one move shifts both."""

    entries: Complex128[Array, " capacity"]
    """The root is at 1, and the children of `k` are at `2k` and `2k + 1`."""
    size: Int32[Array, ""]

    @classmethod
    def empty(cls, capacity: int) -> "Heap":
        return cls(jnp.zeros(capacity + 2, complex), jnp.int32(0))

    def least_key(self) -> Float64[Array, ""]:
        """Meaningless if the heap is empty."""
        return get(self.entries, 1).real

    def item(self, index: Index) -> Int32[Array, ""]:
        """The items in no order, from zero."""
        return get(self.entries, index + 1).imag.astype(np.int32)

    def push(self, key: Float64[Array, ""], item: Int32[Array, ""]) -> "Heap":
        def rise(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            entries, hole, above = state
            entries = put(entries, hole, above)
            return entries, hole >> 1, get(entries, hole >> 2)

        size = self.size + 1
        entries, hole, _ = lax.while_loop(
            lambda state: (state[1] > 1) & (state[2].real > key),
            rise,
            (self.entries, size, get(self.entries, size >> 1)),
        )
        return Heap(put(entries, hole, lax.complex(key, item.astype(float))), size)

    def pop(self) -> tuple["Heap", Float64[Array, ""], Int32[Array, ""]]:
        """The heap without its least entry, and that entry's key and item."""
        top, last = (
            peek(self.entries, lax.min(self.size, np.int32(1))),
            peek(self.entries, self.size),
        )
        size = self.size - 1

        def with_lesser_child(entries: Array, hole: Array) -> tuple[Array, ...]:
            left, right = get(entries, 2 * hole), get(entries, 2 * hole + 1)
            second = (2 * hole < size) & (right.real < left.real)
            return entries, hole, 2 * hole + second, lax.select(second, right, left)

        entries, hole, _, _ = lax.while_loop(
            lambda state: (state[2] <= size) & (state[3].real < last.real),
            lambda state: with_lesser_child(put(state[0], state[1], state[3]), state[2]),
            with_lesser_child(self.entries, after(top.imag, np.int32(1))),
        )
        return Heap(put(entries, hole, last), size), top.real, top.imag.astype(np.int32)
