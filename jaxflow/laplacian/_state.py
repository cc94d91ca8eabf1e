"""What changes with a `Laplacian`'s weights, and the part of an update that needs no factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from ..network import PaddedNetwork
from ..runtime.arrays import add_at, take
from ..runtime.loops import while_loop
from ..runtime.reductions import all_of
from ..schur import last_of_each
from ._checks import PADDING


class State(NamedTuple):
    """All that an update overwrites."""

    weights: Float[Array, " padded_arcs"]
    numbers: Any
    """The factor, in whichever form the Laplacian has."""
    stray: Int32[Array, ""]
    """The first traced id that was out of range, or `PADDING`."""
    ground: Float[Array, " padded_nodes"] | None = None
    definite: Bool[Array, ""] | bool = True
    """False if negative numbers have left a matrix that cannot be solved with."""


def held_nodes(state: State) -> Bool[Array, " nodes"] | bool:
    return state.ground is not None and state.ground == jnp.inf


def diagonal(network: PaddedNetwork, state: State) -> Float[Array, " nodes+arcs"]:
    """The ground, with zero for a held node, and then the weights."""
    zeros = jnp.zeros_like(state.weights, shape=network.num_nodes)
    ground = zeros if state.ground is None else jnp.where(held_nodes(state), 0, state.ground)
    return jnp.concatenate([ground, state.weights])


def with_diagonal(state: State, both: Float[Array, " nodes+arcs"]) -> State:
    """The inverse of `diagonal`. The same nodes are held."""
    ground, weights = jnp.split(both, [both.size - state.weights.size])
    if state.ground is not None:
        state = state._replace(ground=jnp.where(held_nodes(state), jnp.inf, ground))
    return state._replace(weights=weights)


def without_held(
    network: PaddedNetwork, state: State
) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"]]:
    """The weights and the ground that are factored.

    An arc to a held node becomes a tie to the ground, and the held node a lone pivot of one.
    """
    if state.ground is None:
        return state.weights, jnp.zeros_like(state.weights, shape=network.num_nodes)
    held = state.ground == jnp.inf
    cut = take(held, network.tail) | take(held, network.head)
    ties = jnp.where(cut, state.weights, 0)
    ground = add_at(add_at(state.ground, network.tail, ties), network.head, ties)
    return jnp.where(cut, 0, state.weights), jnp.where(held, 1, ground)


def conductances(values: Float[Array, " size"]) -> Float[Array, " size"]:
    """Derivatives go round the factor, and a bad number stays out of it."""
    return lax.stop_gradient(jnp.where(jnp.isfinite(values), values, 0))


@jax.jit
def with_all(state: State, weights: Float[Array, " arcs"]) -> State:
    """The state with all weights replaced, and its factor as it was."""
    return state._replace(weights=jnp.copy(weights), stray=jnp.full_like(state.stray, PADDING))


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
    return state._replace(weights=changed, stray=stray), arcs


def validity(state: State) -> Float[Array, ""]:
    """One, or NaN after bad input. As a factor it reaches the derivatives too."""
    valid = all_of(jnp.isfinite(state.weights)) & (state.stray == PADDING) & state.definite
    if state.ground is not None:
        valid &= all_of(state.ground > -jnp.inf)
    return jnp.where(valid, 1, jnp.nan).astype(state.weights.dtype)


def only_if(wanted: Bool[Array, ""], compute: Callable[[], Array], otherwise: Array) -> Array:
    """A loop of one turn or none, since under `vmap` a `cond` would always compute."""

    def turn(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return compute(), jnp.zeros_like(state[1])

    start = jnp.where(wanted, jnp.zeros_like(otherwise), otherwise), wanted
    return while_loop(lambda state: state[1], turn, start)[0]
