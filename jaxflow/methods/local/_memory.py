"""Arrays that a kernel reads and writes in program order, as an imperative language would.

XLA writes in place only if every earlier read is an ancestor of the write. `Memory` remembers the
reads and adds those dependencies, through a test that XLA must keep and that LLVM then removes.

Entering a loop stores a pointer to each array that it uses, even if it never turns. So a few
writes that change nothing are cheaper than a `when` around them.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int32, Integer

from ...runtime.kernels import Index, get, put


def _never(value: Any) -> Bool[Array, ""]:
    """False, though only LLVM can tell."""
    return lax.eq(lax.bitwise_or(value, value.dtype.type(1)), value.dtype.type(0))


def at(array: Integer[Array, " size"], index: Index) -> Integer[Array, ""]:
    """`get`, with an unsigned index, which is cheaper to clamp. Out of range, the last entry."""
    return get(array, lax.convert_element_type(index, np.uint32))


class Cells:
    """A vector of integers, indexed by one scalar at a time. Index -1 is the last entry."""

    def __init__(self, array: Integer[Array, " size"]) -> None:
        self.array = array
        self.reads: list[Integer[Array, ""]] = []

    def __getitem__(self, index: Index) -> Integer[Array, ""]:
        return read(lambda index, array: at(array, index), index, self)

    def __setitem__(self, index: Index, value: ArrayLike) -> None:
        for earlier in self.reads:
            index = lax.select(_never(earlier), np.int32(0), index)
        self.array = put(self.array, lax.convert_element_type(index, np.uint32), value)
        self.reads = []


def read(function: Callable[..., Array], index: Index, *cells: Cells) -> Integer[Array, ""]:
    """`function(index, *arrays)`, an integer of the first array's dtype, computed here and now.

    Outside a conditional, XLA would repeat the reads later, in each fusion that uses the result.
    """
    zero = np.zeros((), cells[0].array.dtype)
    value = lax.cond(_never(index), lambda *_: zero, function, index, *(x.array for x in cells))
    for vector in cells:
        vector.reads.append(value)
    return value


class Memory:
    """The vectors of one kernel, and control flow whose bodies may write to them."""

    def __init__(self) -> None:
        self._cells: list[Cells] = []

    def hold(self, array: Integer[Array, " size"]) -> Cells:
        self._cells.append(Cells(array))
        return self._cells[-1]

    def loop(self, go: ArrayLike, body: Callable[..., tuple[Any, ...]], *values: Any) -> Any:
        """`while go: go, *values = body(*values)`, and then the values."""

        def turn(state: Any) -> Any:
            self._load(state[2])
            go, *values = body(*state[1])
            return go, values, [cells.array for cells in self._cells]

        reads = {id(value): value for cells in self._cells for value in cells.reads}
        go = functools.reduce(lax.bitwise_or, map(_never, reads.values()), go)
        start = go, list(values), [cells.array for cells in self._cells]
        done, results, arrays = lax.while_loop(lambda state: state[0], turn, start)
        # The loop as a whole counts as a read.
        self._load(arrays, lax.convert_element_type(done, np.int32))
        return results

    def each(self, start: Index, stop: Index, body: Callable[..., Any], *values: Any) -> Any:
        """`for index in range(start, stop): values = body(index, *values)`."""

        def turn(index: Array, *values: Any) -> tuple[Any, ...]:
            return index + 1 < stop, index + 1, *(body(index, *values) or ())

        return self.loop(start < stop, turn, start, *values)[1:]

    def when(self, condition: ArrayLike, body: Callable[[], None]) -> None:
        def once() -> tuple[bool]:
            body()
            return (False,)

        self.loop(condition, once)

    def _load(self, arrays: list[Array], *reads: Int32[Array, ""]) -> None:
        for cells, array in zip(self._cells, arrays, strict=True):
            cells.array, cells.reads = array, list(reads)
