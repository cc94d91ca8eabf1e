"""The form of a `Laplacian` that keeps only a factor, in the layout that the solver uses.

Every change of weights factors it afresh. The layouts hold some of a factor in float64, and sweep
in float64, whatever the weights' dtype.
"""

from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float, UInt32

from ..cholesky import Factor, factorise, strip_resistances, sweep
from ..network import PaddedNetwork
from ..runtime.arrays import take
from ..runtime.packing import from_bits, to_bits
from ..runtime.precision import call_in_float64, map_in_float64
from ..runtime.stages import stage
from ..runtime.values import Values, frozen
from ..schur import level_inverse_pivots, level_resistances, link
from ..tree import NO_LEVELS, Layout, Strips
from ._checks import PADDING
from ._state import State, conductances, with_all, with_some, without_held


class Plain(NamedTuple):
    """The tables of that form, which an update leaves alone."""

    network: PaddedNetwork
    layout: Layout

    @property
    def tree(self) -> NoReturn:
        raise ValueError(NO_LEVELS)

    def factored(self, weights: Values, ground: Values | None) -> State:
        state = State(weights, None, np.int32(PADDING), ground)  # type: ignore[arg-type]
        return self.replace(state, weights, False)

    def replace(self, state: State, weights: Values, donate: bool) -> State:
        return self._factored(with_all(state._replace(numbers=None), weights))

    def change(
        self, state: State, arcs: Values, weights: Values, num_arcs: int, donate: bool
    ) -> State:
        return self._factored(with_some(state._replace(numbers=None), arcs, weights, num_arcs)[0])

    def sweep(self, numbers: Factor, demand: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        return map_in_float64(_sweep, self.layout, numbers, demand)

    def inverse_pivots(self, state: State) -> Float[Array, " nodes"]:
        """The inverse root of each node's pivot. It is zero or NaN where that is not positive."""
        like = jnp.zeros_like(state.weights, shape=self.network.num_nodes)
        return map_in_float64(_inverse_pivots, self.layout, state.numbers, like)

    def resistances(self, state: State) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"]]:
        return call_in_float64(_resistances, self.layout, state.numbers, dtype=state.weights.dtype)

    def _factored(self, state: State) -> State:
        return state._replace(
            numbers=call_in_float64(_factorise, self, jax.tree.map(frozen, state))
        )


class _Bits(NamedTuple):
    """A float64 array of a factor. A `Packed` one would go by the host between stages."""

    words: UInt32[Array, "*shape 2"]


@stage()
def _factorise(form: Plain, state: State) -> Factor:
    factor = factorise(form.layout, *map(conductances, without_held(form.network, state)))
    return factor if state.weights.dtype == jnp.float64 else jax.tree.map(_to_bits, factor)


@stage()
def _sweep(
    layout: Layout, factor: Factor, demand: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    return sweep(layout, _from_bits(factor), demand.astype(jnp.float64)).astype(demand.dtype)


def _inverse_pivots(
    layout: Layout, factor: Factor, like: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    factor = _from_bits(factor)
    if isinstance(layout, Strips):
        return take(factor.inverse_pivot.ravel(), layout.vertex).astype(like.dtype)
    return level_inverse_pivots(layout, factor).astype(like.dtype)


@stage(static=("dtype",))
def _resistances(layout: Layout, factor: Factor, dtype: DTypeLike) -> tuple[Array, Array]:
    if isinstance(layout, Strips):
        across, to_ground = strip_resistances(layout, _from_bits(factor))
    else:
        across, to_ground = level_resistances(layout, link(layout), _from_bits(factor), True)
    return across.astype(dtype), to_ground.astype(dtype)


def _to_bits(array: Array) -> Array | _Bits:
    wide = array.dtype == jnp.float64
    return _Bits(to_bits(array)) if wide else array


def _from_bits(factor: Factor) -> Factor:
    def is_bits(node: Any) -> bool:
        return isinstance(node, _Bits)

    def restore(node: Any) -> Array:
        return from_bits(node.words) if is_bits(node) else node

    return jax.tree.map(restore, factor, is_leaf=is_bits)
