"""Arrays that a kernel reads and writes in program order, as an imperative language would.

XLA writes in place only if every earlier read is an ancestor of the write. `Memory` remembers the
reads and adds those dependencies, through a test that XLA must keep and that LLVM then removes.

Entering a loop stores a pointer to each array that it uses, even if it never turns. So a few
writes that change nothing are cheaper than a `when` around them.
"""

import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float64, Int32, Shaped

from .kernels import Index, get, put
from .loops import while_loop

Id = Int32[Array, ""]
Real = Float64[Array, ""]
# A plain 0 would make the counter of a loop 64 bits wide.
FIRST, ONE = cast(Id, np.int32(0)), cast(Id, np.int32(1))


def _never(value: Any) -> Bool[Array, ""]:
    """False, though only LLVM can tell."""
    if value.dtype.kind in "fc":
        value = lax.bitcast_convert_type(value.real, f"i{value.real.dtype.itemsize}")
    elif value.dtype.kind == "b":
        value = lax.convert_element_type(value, np.int32)
    return lax.eq(lax.bitwise_or(value, value.dtype.type(1)), value.dtype.type(0))


def at(vector: "Shaped[Array, ' size'] | Cells", index: Index) -> Shaped[Array, ""]:
    """An entry, or out of range the last one. XLA chooses when it is read.

    This is cheaper than `cells[index]`. It is in place so long as the loop's body does not write
    the vector later, or the value goes only into that write or into the test that leads to it.
    """
    array = vector.array if isinstance(vector, Cells) else vector
    # An unsigned index is cheaper to clamp.
    return get(array, lax.convert_element_type(index, np.uint32))


class Cells:
    """A vector that is read and written one scalar at a time. Index -1 is the last entry."""

    def __init__(self, array: Shaped[Array, " size"]) -> None:
        self.array = array
        self.reads: list[Shaped[Array, ""]] = []
        """The values that the next write must wait for."""

    def __getitem__(self, index: Index) -> Shaped[Array, ""]:
        return read_cells(lambda index, array: at(array, index), index, self)

    def __setitem__(self, index: Index, value: ArrayLike) -> None:
        for earlier in self.reads:
            index = lax.select(_never(earlier), np.int32(0), index)
        self.array = put(self.array, lax.convert_element_type(index, np.uint32), value)
        self.reads = []

    def add_at(self, indices: Sequence[Index], change: ArrayLike) -> None:
        """Add to several different entries, all of which are read at once."""

        def read(array: Array) -> list[Array]:
            return [at(array, index) + change for index in indices]

        zeros = [np.zeros((), self.array.dtype)] * len(indices)
        values = lax.cond(_never(indices[0]), lambda _: zeros, read, self.array)
        self.reads.append(values[0])
        for index, value in zip(indices, values, strict=True):
            self[index] = value


def read_cells(function: Callable[..., Array], index: Index, *cells: Cells) -> Shaped[Array, ""]:
    """`function(index, *arrays)`, a scalar of the first array's dtype, computed here and now.

    Outside a conditional, XLA would repeat the reads later, in each fusion that uses the result.
    """
    zero = np.zeros((), cells[0].array.dtype)
    value = lax.cond(_never(index), lambda *_: zero, function, index, *(x.array for x in cells))
    for vector in cells:
        vector.reads.append(value)
    return value


class Memory:
    """The vectors and variables of one kernel, and control flow whose bodies may write to them.

    Make them all before the first loop that uses any.
    """

    def __init__(self) -> None:
        self._cells: list[Cells] = []
        self._variables: list[SimpleNamespace] = []

    def hold(self, array: Shaped[Array, " size"]) -> Cells:
        self._cells.append(Cells(array))
        return self._cells[-1]

    def variables(self, **values: ArrayLike) -> Any:
        """Scalars, as attributes that may be assigned to. Each must keep its dtype."""
        self._variables.append(SimpleNamespace(**values))
        return self._variables[-1]

    def loop(self, go: ArrayLike, body: Callable[..., tuple[Any, ...]], *values: Any) -> Any:
        """`while go: go, *values = body(*values)`, and then the values."""

        def turn(state: Any) -> Any:
            self._load(state[2])
            go, *values = body(*state[1])
            return go, values, self._contents()

        earlier = {id(value): value for cells in self._cells for value in cells.reads}
        go = functools.reduce(lax.bitwise_or, map(_never, earlier.values()), go)
        start = go, list(values), self._contents()
        done, results, contents = while_loop(lambda state: state[0], turn, start)
        # The loop as a whole counts as a read.
        self._load(contents, done)
        return results

    def each(self, start: Index, stop: Index, body: Callable[..., Any], *values: Any) -> Any:
        """`for index in range(start, stop): values = body(index, *values)`."""

        def turn(index: Array, *values: Any) -> tuple[Any, ...]:
            return index + 1 < stop, index + 1, *(body(index, *values) or ())

        return self.loop(start < stop, turn, start, *values)[1:]

    def repeat(self, condition: Callable[[], ArrayLike], body: Callable[[], None]) -> None:
        """`while condition(): body()`."""

        def turn() -> tuple[ArrayLike]:
            body()
            return (condition(),)

        self.loop(condition(), turn)

    def when(self, condition: ArrayLike, body: Callable[[], None]) -> None:
        """`if condition: body()`."""

        def once() -> tuple[bool]:
            body()
            return (False,)

        self.loop(condition, once)

    def _contents(self) -> tuple[list[Array], list[dict[str, Any]]]:
        return [cells.array for cells in self._cells], [dict(vars(x)) for x in self._variables]

    def _load(self, contents: tuple[list[Array], list[dict[str, Any]]], *reads: Any) -> None:
        for cells, array in zip(self._cells, contents[0], strict=True):
            cells.array, cells.reads = array, list(reads)
        for variables, values in zip(self._variables, contents[1], strict=True):
            vars(variables).update(values)
