"""Forward and backward substitution over strips, as one CPU kernel."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float64

from ..runtime.kernels import add_block, downward, get, kernel, put, read, upward, vectorised, write
from ..tree import GROUP, WIDTH, Strips
from ._strip_factor import ROWS, Span, StripFactor, add_up, span

_Lanes = Float64[Array, " width"]
_Vector = Float64[Array, " nodes+width"]
_WIDTH = np.uint32(WIDTH)


@kernel
def sweep_strips(
    strips: Strips, factor: StripFactor, vector: _Vector, forward: Span, backward: Span
) -> _Vector:
    """Substitute forwards over some strips and then backwards over some, in place.

    The vector is in the order of elimination, and ends with the ground's block.
    """
    conductance, inverse_pivot = factor[:2]

    def go_forward(strip: Array, vector: _Vector) -> _Vector:
        base, end = span(strips, strip, ROWS)
        inner, scale = read(conductance, base - forward.shift, WIDTH), get(inverse_pivot, strip)
        given = read(vector, strip * _WIDTH, WIDTH)
        own: list[Array] = []
        for k in range(WIDTH):
            own.append(add_up([given[k], *(inner[k, j] * own[j] for j in range(k))]) * scale[k])

        def push(row: Array, vector: _Vector) -> _Vector:
            # With `vectorised` inside it, LLVM sums a whole row at a time.
            flows = vectorised(read(conductance, row - forward.shift, GROUP) * lanes).sum(1)
            for k in range(GROUP):
                vector = add_block(vector, (get(strips.row_vertex, row + k),), flows[k : k + 1])
            return vector

        lanes = jnp.stack(own)
        return upward(base + _WIDTH, end, push, write(vector, strip * _WIDTH, lanes), GROUP)

    def go_backward(strip: Array, vector: _Vector) -> _Vector:
        base, end = span(strips, strip, ROWS)

        def pull(state: tuple[Array, _Lanes]) -> tuple[Array, _Lanes]:
            row, own = state[0] - GROUP, state[1]
            block = read(conductance, row - backward.shift, GROUP)
            later = read(strips.row_vertex, row, GROUP)
            return row, vectorised(
                own + add_up(block[k] * get(vector, later[k]) for k in range(GROUP))
            )

        start = end, read(vector, strip * _WIDTH, WIDTH)
        middle, given = lax.while_loop(lambda state: state[0] > base + _WIDTH, pull, start)
        # Read only now, so that the addresses keep falling and the processor fetches ahead.
        inner = read(conductance, middle - _WIDTH - backward.shift, WIDTH)
        scale = get(inverse_pivot, strip)
        own: dict[int, Array] = {}
        for k in reversed(range(WIDTH)):
            own[k] = add_up([given[k], *(inner[j, k] * own[j] for j in own)]) * scale[k]
        return write(vector, strip * _WIDTH, jnp.stack([own[k] for k in range(WIDTH)]))

    vector = upward(forward.start, forward.stop, go_forward, vector)
    return downward(backward.start, backward.stop, go_backward, put(vector, vector.size - 1, 0))
