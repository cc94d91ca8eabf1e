"""The form of a `Laplacian` that keeps only a factor, in the layout that the solver uses.

Every change of weights factors it afresh. The layouts hold some of a factor in float64, and sweep
in float64, whatever the weights' dtype.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..runtime.precision import call_in_float64, map_in_float64
from ..runtime.stages import stage
from ..runtime.values import Values, is_traced
from ..tree import Layout, PaddedNetwork
from ._checks import PADDING
from ._layouts import Factor, factorise, sweep
from ._state import State, conductances, with_all, with_some


class Plain(NamedTuple):
    """The tables of that form, which an update leaves alone."""

    network: PaddedNetwork
    layout: Layout

    def factored(self, weights: Values) -> State:
        return self.replace(State(weights, None, np.int32(PADDING)), weights, False)  # type: ignore[arg-type]

    def replace(self, state: State, weights: Values, donate: bool) -> State:
        return self._factored(with_all(state._replace(numbers=None), weights))

    def change(
        self, state: State, arcs: Values, weights: Values, num_arcs: int, donate: bool
    ) -> State:
        return self._factored(with_some(state._replace(numbers=None), arcs, weights, num_arcs)[0])

    def sweep(self, numbers: Factor, demand: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        return map_in_float64(_sweep, self.layout, numbers, demand)

    def _factored(self, state: State) -> State:
        weights = lax.stop_gradient(state.weights) if is_traced(state.weights) else state.weights
        return state._replace(numbers=call_in_float64(_factorise, self, weights))


class _Bits(NamedTuple):
    """A float64 array in a form that JAX's 32-bit mode leaves alone. It stays on its device."""

    words: UInt32[Array, "*shape 2"]


@stage()
def _factorise(form: Plain, weights: Float[Array, " arcs"]) -> Factor:
    ground = jnp.zeros_like(weights, shape=form.network.num_nodes)
    factor = factorise(form.layout, conductances(weights), ground)
    return factor if weights.dtype == jnp.float64 else jax.tree.map(_to_bits, factor)


@stage()
def _sweep(
    layout: Layout, factor: Factor, demand: Float[Array, " nodes"]
) -> Float[Array, " nodes"]:
    return sweep(layout, _from_bits(factor), demand.astype(jnp.float64)).astype(demand.dtype)


def _to_bits(array: Array) -> Array | _Bits:
    wide = array.dtype == jnp.float64
    return _Bits(lax.bitcast_convert_type(array, jnp.uint32)) if wide else array


def _from_bits(factor: Factor) -> Factor:
    def is_bits(node: Any) -> bool:
        return isinstance(node, _Bits)

    def restore(node: Any) -> Array:
        return lax.bitcast_convert_type(node.words, jnp.float64) if is_bits(node) else node

    return jax.tree.map(restore, factor, is_leaf=is_bits)
