"""The form of a `Laplacian` that keeps each Schur complement, and recomputes only some paths."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from ..network import PaddedNetwork
from ..runtime.arrays import take
from ..runtime.values import Values, is_traced
from ..schur import (
    Assembly,
    DynamicSchur,
    Links,
    Numbers,
    allocate,
    level_inverse_pivots,
    level_resistances,
    refresh,
    reweight,
    sweep,
)
from ..tree import SeparatorTree
from ._checks import PADDING
from ._state import State, conductances, with_all, with_some, without_held


class Updatable(NamedTuple):
    """The tables of that form, which an update leaves alone."""

    tree: SeparatorTree
    links: Links
    layout: Assembly

    @property
    def network(self) -> PaddedNetwork:
        return PaddedNetwork(self.tree.tail, self.tree.head, self.tree.component)

    @property
    def is_sampled(self) -> bool:
        return any(map(self.layout.is_sampled, range(len(self.tree.classes))))

    def replace(self, state: State, weights: Values, donate: bool) -> State:
        return _update(_replace, donate, self, state, weights)

    def change(
        self, state: State, arcs: Values, weights: Values, num_arcs: int, donate: bool
    ) -> State:
        return _update(_change, donate, self, state, arcs, weights, num_arcs)

    def sweep(self, numbers: Numbers, demand: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        return sweep(self.tree, numbers.factor.astype(demand.dtype), demand)

    def inverse_pivots(self, state: State) -> Float[Array, " nodes"]:
        return level_inverse_pivots(self.tree, state.numbers.factor)

    def resistances(self, state: State) -> tuple[Float[Array, " arcs"], Float[Array, " nodes"]]:
        return level_resistances(self.tree, self.links, state.numbers.factor, holds_shares=False)


@partial(jax.jit, static_argnums=(2, 3))
def updatable(
    tree: SeparatorTree,
    like: Float[Array, " arcs"],
    epsilon: float,
    oversampling: float,
) -> tuple[Updatable, State]:
    """The form with all weights zero, and a seed of zero."""
    schur = allocate(tree, like, epsilon, None, oversampling)
    state = State(jnp.zeros_like(like), schur.numbers, jnp.int32(PADDING), None, jnp.array(True))
    # A tree of its own, so that donating the Laplacian spares the graph.
    return Updatable(_copied(tree), schur.links, schur.layout), state


@jax.jit
def _copied(arrays: Any) -> Any:
    """New buffers, which can be donated without harm to the old."""
    return jax.tree.map(jnp.copy, arrays)


def _schur(form: Updatable, state: State) -> DynamicSchur:
    return DynamicSchur(form.links, form.layout, lax.stop_gradient(state.numbers))


def _replace(form: Updatable, state: State, weights: Float[Array, " arcs"]) -> State:
    factored = without_held(form.network, state._replace(weights=weights))
    schur = refresh(form.tree, _schur(form, state), *map(conductances, factored))
    return with_all(state._replace(numbers=schur.numbers), weights)


def _change(
    form: Updatable,
    state: State,
    arcs: Int32[Array, " changes"],
    weights: Float[Array, " changes"],
    num_arcs: int,
) -> State:
    changed, arcs = with_some(state._replace(numbers=None), arcs, weights, num_arcs)
    if state.ground is not None:
        # An arc to a held node is part of its other end's tie to the ground.
        tree, known = form.tree, jnp.maximum(arcs, 0)
        ties = (
            tree.num_arcs + take(end, known).astype(jnp.int32) for end in (tree.tail, tree.head)
        )
        arcs = jnp.where(arcs == PADDING, PADDING, jnp.stack([arcs, *ties])).ravel()
        weights = take(jnp.concatenate(without_held(form.network, changed)), jnp.maximum(arcs, 0))
    schur = reweight(form.tree, _schur(form, state), arcs, conductances(weights))
    return changed._replace(numbers=schur.numbers)


def _update(
    function: Callable[..., State], donate: bool, form: Updatable, state: State, *args: Any
) -> State:
    """Outside a trace, one executable that works in place serves with and without `donate`."""
    if any(map(is_traced, jax.tree.leaves((form, state, args)))):
        return _compiled(function, False)(form, state, *args)
    return _compiled(function, True)(form, state if donate else _copied(state), *args)


@cache
def _compiled(function: Callable[..., State], in_place: bool) -> Any:
    return jax.jit(function, donate_argnums=(1,) if in_place else ())
