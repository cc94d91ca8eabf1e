"""The log determinant, and the effective resistances that are its gradient.

`logdet` is read from the pivots, its gradient comes by selected inversion, and its Hessian is the
forward derivative of a factorisation and an inversion. That last runs on the padded tree, whatever
the layout: the tangent of a CPU kernel could not work in place.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from ..network import PaddedNetwork
from ..runtime.arrays import take
from ..schur import (
    allocate,
    level_resistances,
    refresh,
)
from ..tree import SeparatorTree, Tables
from ._null_space import NullSpace
from ._operators import Form, potentials
from ._state import State, diagonal, validity, with_diagonal, without_held

_Arcs = Float[Array, " arcs"]
_Nodes = Float[Array, " nodes"]
_Both = Float[Array, " nodes+arcs"]
WithTree = Tables | Form
"""Its `tree` is asked for only by a second derivative."""


@jax.custom_jvp
def logdet(form: Form, source: WithTree, state: State) -> Float[Array, ""]:
    return _logdet(form, state)


@logdet.defjvp
def _logdet_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return logdet(*primals), _inner(_gradient(*primals), tangents[2].weights, tangents[2].ground)


def across_arcs(form: Form, source: WithTree, state: State) -> _Arcs:
    return _or_infinite(form.network, state, _gradient(form, source, state))


@jax.jit
def between(
    form: Form, state: State, u: Int32[Array, " pairs"], v: Int32[Array, " pairs"], num_nodes: int
) -> Float[Array, " pairs"]:
    """A solve for each pair. All potentials lie between its two nodes', so nothing cancels."""

    @jax.checkpoint
    def one(pair: Int32[Array, " 2"]) -> Array:
        demand = jnp.zeros_like(state.weights, shape=form.network.num_nodes)
        x = potentials(form, state, demand.at[pair[0]].add(1).at[pair[1]].add(-1))
        return x[pair[0]] - x[pair[1]]

    pairs = jnp.stack([u, v], 1)
    known = ((pairs >= 0) & (pairs < num_nodes)).all(1)
    pairs = jnp.where(known[:, None], pairs, 0)
    joined = NullSpace.of(form.network, state).joins(*pairs.T)
    return jnp.where(joined, lax.map(one, pairs), jnp.inf) * jnp.where(
        known, validity(state), jnp.nan
    )


@jax.jit
def _logdet(form: Form, state: State) -> Float[Array, ""]:
    """The zero pivots are those of one node in each floating component. A held node's is one."""
    inverse = form.inverse_pivots(state)
    return -2 * jnp.log(jnp.where(inverse > 0, inverse, 1)).sum() * validity(state)


@jax.jit
def _inner(gradient: _Both, weights: _Arcs, ground: _Nodes | None) -> Float[Array, ""]:
    nodes = gradient.size - weights.size
    by_ground = 0 if ground is None else (gradient[:nodes] * ground).sum()
    return (gradient[nodes:] * weights).sum() + by_ground


@jax.jit
def _or_infinite(network: PaddedNetwork, state: State, gradient: _Both) -> _Arcs:
    joined = NullSpace.of(network, state).joins(network.tail, network.head)
    return jnp.where(joined, gradient[network.num_nodes :], jnp.inf * validity(state))


@jax.custom_jvp
def _gradient(form: Form, source: WithTree, state: State) -> _Both:
    """The resistances to the ground and across the arcs, but zero where they are infinite."""
    return _finished(form.network, state._replace(numbers=None), *form.resistances(state))


@_gradient.defjvp
def _gradient_jvp(primals: Any, tangents: Any) -> tuple[_Both, _Both]:
    form, source, state = primals
    change = tangents[2].weights, tangents[2].ground
    return _gradient(*primals), _times_hessian(source.tree, state._replace(numbers=None), *change)


@jax.jit
def _finished(network: PaddedNetwork, state: State, across: _Arcs, to_ground: _Nodes) -> _Both:
    return _where_finite(network, state, _with_held(network, state, across, to_ground))


@jax.jit
def _times_hessian(
    tree: SeparatorTree, state: State, weights: _Arcs, ground: _Nodes | None
) -> _Both:
    network, state = PaddedNetwork(tree.tail, tree.head, tree.component), _final(state)

    def gradient(both: _Both) -> _Both:
        conductances = without_held(network, with_diagonal(state, both))
        schur = refresh(tree, allocate(tree, both), *conductances)
        found = level_resistances(tree, schur.links, schur.factor, holds_shares=False)
        return _with_held(network, state, *found)

    def times(_: Any, change: _Both) -> _Both:
        finite = partial(_where_finite, network, state)
        return finite(jax.jvp(gradient, (diagonal(network, state),), (finite(change),))[1])

    # This only tells JAX that the map is its own transpose.
    ground = jnp.zeros_like(weights, shape=tree.num_nodes) if ground is None else ground
    change = jnp.concatenate([ground, weights])
    return lax.custom_linear_solve(lambda x: x, change, times, symmetric=True)


@jax.custom_jvp
def _final(state: State) -> State:
    return state


@_final.defjvp
def _final_jvp(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError("logdet has two derivatives, and resistance() has one")


def _with_held(network: PaddedNetwork, state: State, across: _Arcs, to_ground: _Nodes) -> _Both:
    """A held node is the ground itself, though the factor has it apart."""
    if state.ground is not None:
        held, ends = state.ground == jnp.inf, (network.tail, network.head)
        to_ground = jnp.where(held, 0, to_ground)
        tail, head = (take(to_ground, end) for end in ends)
        across = jnp.where(take(held, ends[0]) | take(held, ends[1]), tail + head, across)
    return jnp.concatenate([to_ground, across])


def _where_finite(network: PaddedNetwork, state: State, both: _Both) -> _Both:
    null = NullSpace.of(network, state)
    finite = jnp.concatenate([~null.floating, null.joins(network.tail, network.head)])
    return jnp.where(finite, both, 0) * validity(state)
