"""`jaxflow.Laplacian`: the dynamic Schur complements, with checked input and derivatives."""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int32, PRNGKeyArray, UInt32

from .._graph import Graph, tables_of
from ..runtime.values import Values, is_at_hand, is_traced, leading, padded
from ..tree import SeparatorTree, divergence, drop
from . import _dynamic
from ._checks import (
    PADDING,
    arc_ids,
    check_key,
    check_weights,
    constant,
    finite,
    floats,
    is_weight,
    range_of,
)
from ._components import centred, components
from ._pickles import StoredLaplacian
from ._sparsify import OVERSAMPLING
from ._sweep import sweep

_SIZE_STEP = 16


class _State(NamedTuple):
    """All that an update overwrites."""

    weights: Float[Array, " padded_arcs"]
    numbers: _dynamic.Numbers
    stray: Int32[Array, ""]
    """The first traced id that was out of range, or `PADDING`."""


class _Structure(NamedTuple):
    """All that an update leaves alone."""

    tree: SeparatorTree
    links: _dynamic.Links
    layout: _dynamic.Assembly


class Laplacian(StoredLaplacian, eqx.Module):
    """The weighted Laplacian `L = Bᵀ diag(weights) B`, factored over a graph's separator tree.

    Each tree node keeps its Schur complement, so changing a few weights recomputes only the nodes
    above them. It is a pytree, and computes in JAX's default float type.

    >>> import jaxflow
    >>> lap = jaxflow.Laplacian(jaxflow.Graph([0, 1], [1, 2]), [1.0, 1.0])
    >>> x = lap.reweight([0], [0.25]).solve([1, 0, -1])
    >>> [round(potential, 4) for potential in x.tolist()]
    [3.0, -1.0, -2.0]

    Args:
        graph: The direction of its arcs matters only to `project`.
        weights: A finite conductance, zero or more, for each arc. Zero removes the arc.
        epsilon: If positive, large Schur complements are sampled, and with high probability the
            factored operator lies between `exp(-epsilon) L` and `exp(epsilon) L`.
        key: A `jax.random` key, needed if `epsilon` is positive.
        oversampling: A boundary of b vertices keeps `oversampling · b ln b / δ²` edges, where δ
            is one level's share of `epsilon`.

    Raises:
        ValueError: An argument is malformed. Traced values cannot raise: they make every result
            NaN, and `check` names the cause.
    """

    num_nodes: int = eqx.field(static=True)
    num_arcs: int = eqx.field(static=True)
    epsilon: float = eqx.field(static=True)
    _structure: _Structure
    _state: _State
    # For pickles, which hold no factor.
    _oversampling: float = eqx.field(static=True)
    _seed: UInt32[Array, " 2"]

    def __init__(
        self,
        graph: Graph,
        weights: ArrayLike,
        epsilon: float = 0.0,
        key: PRNGKeyArray | None = None,
        *,
        oversampling: float = OVERSAMPLING,
    ) -> None:
        tables = tables_of(graph, ["tree"])
        self.num_nodes, self.num_arcs = graph.num_nodes, graph.num_arcs
        self.epsilon = constant("epsilon", epsilon)
        if (oversampling := constant("oversampling", oversampling)) == 0:
            raise ValueError("oversampling is 0, but must be positive")
        if self.epsilon > 0:
            check_key(key)
        weights = padded(self._all_weights(weights), tables.tree.num_arcs)
        self._oversampling = oversampling
        self._structure, state, self._seed = _allocate(
            tables.tree, weights, key if self.epsilon else None, self.epsilon, oversampling
        )
        self._state = _update(_replace_weights, True, self._structure, state, weights)

    @property
    def weights(self) -> Float[Array, " arcs"]:
        """The current weight of each arc."""
        return self._state.weights[: self.num_arcs].copy()

    def reweight(
        self, arcs: ArrayLike, new_weights: ArrayLike, *, donate: bool = False
    ) -> "Laplacian":
        """The Laplacian with some weights changed, at the cost of the tree paths above them.

        Args:
            arcs: The ids of the arcs. An id of -1 is padding, and its weight is ignored. Of a
                repeated id the last weight counts.
            new_weights: One for each id, or a scalar for all.
            donate: Outside `jit`, overwrite this Laplacian, which cannot be used again.
                Otherwise such a call begins by copying it.
        """
        arcs = arc_ids(arcs, self.num_arcs)
        if np.ndim(new_weights) == 1 and len(new_weights) != arcs.size:  # type: ignore[arg-type]
            count = len(new_weights)  # type: ignore[arg-type]
            raise ValueError(f"arcs has {arcs.size} entries but new_weights has {count}")
        weights = floats("new_weights", new_weights, arcs.size, "arcs to change")
        if is_at_hand(arcs):
            check_weights("new_weights", weights, np.asarray(arcs) != PADDING)
        # Rounding the count up lets one executable serve all updates of a like size.
        size = _SIZE_STEP
        while size < arcs.size:
            size *= _SIZE_STEP
        if is_at_hand(arcs):
            arcs = np.pad(np.asarray(arcs), (0, size - arcs.size), constant_values=PADDING)
            weights = padded(weights, size)
        elif arcs.size == 0:
            return self
        changes = arcs, weights, self.num_arcs
        return self._with(_update(_change_weights, donate, self._structure, self._state, *changes))

    def with_weights(self, weights: ArrayLike, *, donate: bool = False) -> "Laplacian":
        """The Laplacian with all weights replaced. It is cheaper than building a new one."""
        weights = padded(self._all_weights(weights), self._structure.tree.num_arcs)
        return self._with(_update(_replace_weights, donate, self._structure, self._state, weights))

    def solve(self, demand: ArrayLike) -> Float[Array, " nodes"]:
        """`L⁺ demand`: potentials with zero mean on each component.

        The demand's own mean on each component is ignored, for no potentials can route it.
        """
        return self._on_nodes(_solve, "demand", demand)

    def matvec(self, potential: ArrayLike) -> Float[Array, " nodes"]:
        """`L potential`, from the weights themselves, and so exact whatever `epsilon` is."""
        return self._on_nodes(_matvec, "potential", potential)

    def project(self, vector: ArrayLike) -> Float[Array, " arcs"]:
        """`W^½ B L⁺ Bᵀ W^½ vector`: the orthogonal projection onto the range of `W^½ B`."""
        tree = self._structure.tree
        vector = padded(finite("vector", vector, self.num_arcs, "arcs"), tree.num_arcs)
        return leading(_project(tree, self._state, vector), self.num_arcs)

    def check(self) -> None:
        """Outside a trace, raise `ValueError` if traced input has made the results NaN."""
        if is_traced(self._state.weights) or is_traced(self._state.stray):
            raise ValueError("check needs values: return the Laplacian from jit, and then call it")
        strays = np.asarray(self._state.stray).ravel()
        for stray in strays[strays != PADDING]:
            raise ValueError(f"reweight was given arc {stray}, {range_of(self.num_arcs)}")
        for weights in np.asarray(self._state.weights).reshape(-1, self._state.weights.shape[-1]):
            check_weights("weights", weights)

    def __repr__(self) -> str:
        sizes = f"num_nodes={self.num_nodes}, num_arcs={self.num_arcs}"
        return f"Laplacian({sizes}, epsilon={self.epsilon})"

    def _all_weights(self, weights: ArrayLike) -> Values:
        weights = floats("weights", weights, self.num_arcs, "arcs")
        check_weights("weights", weights)
        return weights

    def _on_nodes(self, function: Any, name: str, values: ArrayLike) -> Float[Array, " nodes"]:
        tree = self._structure.tree
        values = padded(finite(name, values, self.num_nodes, "nodes"), tree.num_nodes)
        return leading(function(tree, self._state, values), self.num_nodes)

    @classmethod
    def _rebuilt(
        cls, graph: Graph, weights: Any, seed: Any, stray: Any, epsilon: float, oversampling: float
    ) -> "Laplacian":
        """As it was pickled, with any bad input that `check` had still to report."""
        lap = cls(graph, 0.0, epsilon, jax.random.key(0), oversampling=oversampling)
        object.__setattr__(lap, "_seed", jnp.array(seed))
        state = lap._state._replace(numbers=lap._state.numbers._replace(seed=jnp.array(seed)))
        weights = padded(floats("weights", weights, lap.num_arcs, "arcs"), state.weights.size)
        state = _update(_replace_weights, True, lap._structure, state, weights)
        return lap._with(state._replace(stray=jnp.array(stray)))

    def _with(self, state: _State) -> "Laplacian":
        changed = copy.copy(self)
        object.__setattr__(changed, "_state", state)
        return changed


@partial(jax.jit, static_argnums=(3, 4))
def _allocate(
    tree: SeparatorTree,
    weights: Float[Array, " arcs"],
    key: PRNGKeyArray | None,
    epsilon: float,
    oversampling: float,
) -> tuple[_Structure, _State, UInt32[Array, " 2"]]:
    schur = _dynamic.allocate(tree, weights, epsilon, key, oversampling)
    # A tree of its own, so that donating the Laplacian spares the graph.
    tree = jax.tree.map(jnp.copy, tree)
    state = _State(jnp.zeros_like(weights), schur.numbers, jnp.int32(PADDING))
    return _Structure(tree, schur.links, schur.layout), state, jnp.copy(schur.numbers.seed)


def _conductances(weights: Float[Array, " size"]) -> Float[Array, " size"]:
    """Derivatives go round the factor, and a bad weight stays out of it."""
    return lax.stop_gradient(jnp.where(is_weight(weights), weights, 0))


def _replace_weights(
    structure: _Structure, state: _State, weights: Float[Array, " arcs"]
) -> _State:
    tree, links, layout = structure
    schur = _dynamic.DynamicSchur(links, layout, lax.stop_gradient(state.numbers))
    ground = jnp.zeros_like(weights, shape=tree.num_nodes)
    schur = _dynamic.refresh(tree, schur, _conductances(weights), ground)
    return _State(jnp.copy(weights), schur.numbers, jnp.full_like(state.stray, PADDING))


def _change_weights(
    structure: _Structure,
    state: _State,
    arcs: Int32[Array, " changes"],
    weights: Float[Array, " changes"],
    num_arcs: int,
) -> _State:
    tree, links, layout = structure
    outside = (arcs < PADDING) | (arcs >= num_arcs)
    first = arcs[lax.argmax(outside, 0, jnp.int32)]
    stray = jnp.where(outside.any() & (state.stray == PADDING), first, state.stray)
    arcs = _dynamic.last_of_each(jnp.where(outside, PADDING, arcs))
    schur = _dynamic.DynamicSchur(links, layout, lax.stop_gradient(state.numbers))
    schur = _dynamic.reweight(tree, schur, arcs, _conductances(weights))
    changed = state.weights.at[arcs].set(weights, mode="drop", wrap_negative_indices=False)
    return _State(changed, schur.numbers, stray)


def _update(
    function: Callable[..., _State], donate: bool, structure: _Structure, state: _State, *args: Any
) -> _State:
    """Outside a trace, one executable that works in place serves with and without `donate`."""
    if any(map(is_traced, jax.tree.leaves((structure, state, args)))):
        return _compiled(function, False)(structure, state, *args)
    return _compiled(function, True)(structure, state if donate else _copy(state), *args)


@cache
def _compiled(function: Callable[..., _State], in_place: bool) -> Any:
    return jax.jit(function, donate_argnums=(1,) if in_place else ())


@jax.jit
def _copy(state: _State) -> _State:
    return jax.tree.map(jnp.copy, state)


def _scale(state: _State) -> Float[Array, ""]:
    """One, or NaN after bad input. As a factor it reaches the derivatives too."""
    valid: Bool[Array, ""] = is_weight(state.weights).all() & (state.stray == PADDING)
    return jnp.where(valid, 1, jnp.nan).astype(state.weights.dtype)


def _product(tree: SeparatorTree, state: _State, potential: Array) -> Array:
    return divergence(tree, state.weights * drop(tree, potential))


@jax.jit
def _matvec(tree: SeparatorTree, state: _State, potential: Array) -> Array:
    return _product(tree, state, potential) * _scale(state)


@jax.jit
def _solve(tree: SeparatorTree, state: _State, demand: Array) -> Array:
    label, factor = components(tree, state.weights > 0), lax.stop_gradient(state.numbers.factor)

    def inverse(_: Any, demand: Array) -> Array:
        return centred(label, sweep(tree, factor, centred(label, demand)))

    product = partial(_product, tree, state)
    return lax.custom_linear_solve(product, demand, inverse, symmetric=True) * _scale(state)


@jax.jit
def _project(tree: SeparatorTree, state: _State, vector: Array) -> Array:
    # The root has no derivative at zero, and must not spoil those of the other arcs.
    present = state.weights > 0
    root = jnp.where(present, jnp.sqrt(jnp.where(present, state.weights, 1)), 0)
    return root * drop(tree, _solve(tree, state, divergence(tree, root * vector)))
