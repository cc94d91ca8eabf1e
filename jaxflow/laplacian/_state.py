"""What changes with a `Laplacian`'s weights, and the part of an update that needs no factor."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from ..runtime.reductions import all_of
from ._checks import PADDING, is_weight
from ._dynamic import last_of_each


class State(NamedTuple):
    """All that an update overwrites."""

    weights: Float[Array, " padded_arcs"]
    numbers: Any
    """The factor, in whichever form the Laplacian has."""
    stray: Int32[Array, ""]
    """The first traced id that was out of range, or `PADDING`."""


def conductances(weights: Float[Array, " size"]) -> Float[Array, " size"]:
    """Derivatives go round the factor, and a bad weight stays out of it."""
    return lax.stop_gradient(jnp.where(is_weight(weights), weights, 0))


@jax.jit
def with_all(state: State, weights: Float[Array, " arcs"]) -> State:
    """The state with all weights replaced, and its factor as it was."""
    return State(jnp.copy(weights), state.numbers, jnp.full_like(state.stray, PADDING))


@jax.jit
def with_some(
    state: State, arcs: Int32[Array, " changes"], weights: Float[Array, " changes"], num_arcs: int
) -> tuple[State, Int32[Array, " changes"]]:
    """The same for some weights, and the ids that count, with `PADDING` for the others."""
    outside = (arcs < PADDING) | (arcs >= num_arcs)
    first = arcs[lax.argmax(outside, 0, jnp.int32)]
    stray = jnp.where(outside.any() & (state.stray == PADDING), first, state.stray)
    arcs = last_of_each(jnp.where(outside, PADDING, arcs))
    changed = state.weights.at[arcs].set(weights, mode="drop", wrap_negative_indices=False)
    return State(changed, state.numbers, stray), arcs


def validity(state: State) -> Float[Array, ""]:
    """One, or NaN after bad input. As a factor it reaches the derivatives too."""
    valid = all_of(is_weight(state.weights)) & (state.stray == PADDING)
    return jnp.where(valid, 1, jnp.nan).astype(state.weights.dtype)
