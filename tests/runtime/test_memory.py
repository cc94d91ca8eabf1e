"""A kernel's memory behaves as an imperative program's would, and is written in place."""

import jax
import numpy as np
import pytest

from jaxflow.runtime.kernels import kernel
from jaxflow.runtime.memory import Memory
from tests.support.compiled import copies_in_loops


@kernel
def insertion_sort(keys):
    """The keys in order of their real parts, and the number of swaps."""
    memory = Memory()
    cells, now = memory.hold(keys), memory.variables(place=np.int32(0), swaps=np.int32(0))

    def is_early():
        here, before = (cells[now.place - k].astype(complex).real for k in (0, 1))
        return (now.place > 0) & (here < before)

    def swap():
        cells[now.place], cells[now.place - 1] = cells[now.place - 1], cells[now.place]
        now.place, now.swaps = now.place - 1, now.swaps + 1

    def insert(index):
        now.place = index
        memory.repeat(is_early, swap)

    memory.each(np.int32(1), np.int32(keys.size), insert)
    return cells.array, now.swaps


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float64, np.complex128])
def test_reads_and_writes_keep_their_order_with_no_copy(dtype):
    keys = np.random.default_rng(0).integers(0, 5, 1000).astype(dtype)
    compiled = jax.jit(insertion_sort).lower(keys).compile()
    ordered, swaps = compiled(keys)
    np.testing.assert_array_equal(ordered, np.sort(keys))
    assert swaps == np.triu(keys.real[:, None] > keys.real).sum()
    assert copies_in_loops(compiled.as_text()) == []
