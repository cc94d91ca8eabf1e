"""Whether a matrix with negative weights, or a negative ground, can be solved with.

It can if it is positive definite but for a constant on each floating component. With no negative
number that always holds, and nothing here runs but one pass over the weights.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..network import divergence, drop
from ..runtime.reductions import any_of
from ..runtime.values import is_at_hand
from ..schur import iota
from ._null_space import NullSpace
from ._operators import Form, noise
from ._state import State, only_if, without_held

# A matrix counts as singular if rounding its negative terms could move a solve by this share.
_SINGULAR = 1e-2


def judged(form: Form, state: State, may_be_negative: bool) -> State:
    """The state, with `definite` set for its weights and its factor."""
    definite = _has_no_negative(state.weights, state.ground)
    if may_be_negative and not is_at_hand(definite):
        definite = only_if(~definite, partial(_is_definite, form, state), definite)
    elif may_be_negative and not jax.device_get(definite):
        definite = _is_definite(form, state)
    return state._replace(definite=definite)


@jax.jit
def _has_no_negative(
    weights: Float[Array, " arcs"], ground: Float[Array, " nodes"] | None
) -> Bool[Array, ""]:
    return ~(any_of(weights < 0) | (ground is not None and any_of(ground < 0)))


@jax.jit
def _is_definite(form: Form, state: State) -> Bool[Array, ""]:
    """Each floating component has one pivot of exactly zero, and all others must be positive.

    A pivot that should be zero may be rounded up. So with N the negative terms of the matrix A,
    negated, one turn of the power method estimates the largest eigenvalue of `A⁺ N`.
    """
    network, state = form.network, lax.stop_gradient(state)
    null, inverse_pivots = NullSpace.of(network, state), form.inverse_pivots(state)
    zeros = null.floating & (null.lowest() == iota(network.num_nodes))
    positive = (inverse_pivots > 0).sum() + zeros.sum() == network.num_nodes

    arcs, ties = (jnp.sqrt(jnp.maximum(-x, 0)) for x in without_held(network, state))
    demand = divergence(network, noise(arcs)) + noise(ties)
    x = form.sweep(state.numbers, demand)
    negative = ((arcs * drop(network, x)) ** 2).sum() + ((ties * x) ** 2).sum()
    return positive & (jnp.finfo(x.dtype).eps * negative <= _SINGULAR * (demand * x).sum())
