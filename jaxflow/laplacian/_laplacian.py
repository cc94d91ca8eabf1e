"""`jaxflow.Laplacian`: checked input, for either of its two forms."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from .._graph import Graph, platform_of
from ..runtime.precision import has_float64
from ..runtime.stages import tracing
from ..runtime.values import Values, is_at_hand, is_traced, leading, padded
from . import _operators
from ._checks import (
    PADDING,
    arc_ids,
    check_weights,
    checked_key,
    constant,
    finite,
    range_of,
    unflushed,
)
from ._held import Held
from ._operators import Form
from ._pickles import StoredLaplacian
from ._sparsify import OVERSAMPLING
from ._state import State, validity
from ._updatable import Updatable

_SIZE_STEP = 16
# Pickles from version 0.1 name these two classes here.
_State, _Structure = State, Updatable


class Laplacian(StoredLaplacian, eqx.Module):
    """The weighted Laplacian `L = Bᵀ diag(weights) B`, factored over a graph's separator tree.

    It is a pytree, its solves are differentiable, and its results have JAX's default float type.
    With `reweight(..., donate=True)`, changing a few weights recomputes only the tree nodes above
    them.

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
    _held: Held
    # For pickles, which hold no factor.
    _oversampling: float = eqx.field(static=True)
    _seed: UInt32[Array, " 2"] | None

    def __init__(
        self,
        graph: Graph,
        weights: ArrayLike,
        epsilon: float = 0.0,
        key: PRNGKeyArray | None = None,
        *,
        oversampling: float = OVERSAMPLING,
    ) -> None:
        platform_of(graph)
        self.num_nodes, self.num_arcs = graph.num_nodes, graph.num_arcs
        self.epsilon = constant("epsilon", epsilon)
        if (oversampling := constant("oversampling", oversampling)) == 0:
            raise ValueError("oversampling is 0, but must be positive")
        self._oversampling, seed = oversampling, None
        if self.epsilon > 0:
            seed = jax.random.bits(checked_key(key), (2,), jnp.uint32)
        self._build(graph, self._all_weights(weights), seed)

    @property
    def weights(self) -> Float[Array, " arcs"]:
        """The current weight of each arc."""
        return self._state.weights[: self.num_arcs].copy()

    def reweight(
        self, arcs: ArrayLike, new_weights: ArrayLike, *, donate: bool = False
    ) -> "Laplacian":
        """The Laplacian with some weights changed.

        Args:
            arcs: The ids of the arcs. An id of -1 is padding, and its weight is ignored. Of a
                repeated id the last weight counts.
            new_weights: One for each id, or a scalar for all.
            donate: Outside `jit`, overwrite this Laplacian, which cannot be used again.
                The first such call builds the structure for updates.
        """
        arcs = arc_ids(arcs, self.num_arcs)
        if np.ndim(new_weights) == 1 and len(new_weights) != arcs.size:  # type: ignore[arg-type]
            count = len(new_weights)  # type: ignore[arg-type]
            raise ValueError(f"arcs has {arcs.size} entries but new_weights has {count}")
        weights = unflushed("new_weights", new_weights, arcs.size, "arcs to change")
        if is_at_hand(arcs):
            check_weights("new_weights", weights, np.asarray(arcs) != PADDING)
        if arcs.size == 0 and (donate or not is_at_hand(arcs)):
            return self
        # Rounding the count up lets one executable serve all updates of a like size.
        size = _SIZE_STEP
        while size < arcs.size:
            size *= _SIZE_STEP
        if is_at_hand(arcs):
            arcs = np.pad(np.asarray(arcs), (0, size - arcs.size), constant_values=PADDING)
            weights = padded(weights, size)
        # An update that must first copy the structure is slower than a plain factorisation.
        held = self._held.for_updates() if donate and not tracing() else self._held
        return self._with(held.form.change(held.state, arcs, weights, self.num_arcs, donate), held)

    def with_weights(self, weights: ArrayLike, *, donate: bool = False) -> "Laplacian":
        """The Laplacian with all weights replaced. It is cheaper than building a new one."""
        weights = padded(self._all_weights(weights), self._structure.network.num_arcs)
        return self._with(self._structure.replace(self._state, weights, donate))

    def solve(self, demand: ArrayLike) -> Float[Array, " nodes"]:
        """`L⁺ demand`: potentials with zero mean on each component.

        The demand's own mean on each component is ignored, for no potentials can route it.
        """
        return self._on_nodes(_operators.solve, "demand", demand)

    def matvec(self, potential: ArrayLike) -> Float[Array, " nodes"]:
        """`L potential`, from the weights themselves, and so exact whatever `epsilon` is."""
        return self._on_nodes(_operators.matvec, "potential", potential)

    def project(self, vector: ArrayLike) -> Float[Array, " arcs"]:
        """`W^½ B L⁺ Bᵀ W^½ vector`: the orthogonal projection onto the range of `W^½ B`."""
        form = self._structure
        vector = padded(finite("vector", vector, self.num_arcs, "arcs"), form.network.num_arcs)
        projected = _operators.project(form, self._state, vector)
        spoilt = is_at_hand(projected) and np.isnan(np.asarray(projected)).any()
        if spoilt and validity(self._state) == 1:
            raise ValueError(
                "the weights span too many decades for project: float64 cannot hold the drops "
                "across the heaviest arcs beside those across the lightest"
            )
        return leading(projected, self.num_arcs)

    def check(self) -> None:
        """Outside a trace, raise `ValueError` if traced input has made the results NaN."""
        if is_traced(self._state.weights) or is_traced(self._state.stray):
            raise ValueError("check needs values: return the Laplacian from jit, and then call it")
        strays = np.asarray(self._state.stray).ravel()
        for stray in strays[strays != PADDING]:
            raise ValueError(f"reweight was given arc {stray}, {range_of(self.num_arcs)}")
        for weights in np.asarray(self._state.weights).reshape(-1, self._state.weights.shape[-1]):
            check_weights("weights", weights)

    def __getattribute__(self, name: str) -> Any:
        """A public method is a pytree, as in any module. Equinox would flatten `self` for it."""
        found = object.__getattribute__(self, name)
        if name.startswith("_") or not inspect.ismethod(found):
            return found
        method = jax.tree_util.Partial(found.__func__, self)
        vars(method).update(__name__=name, __doc__=found.__doc__)
        return method

    def __repr__(self) -> str:
        sizes = f"num_nodes={self.num_nodes}, num_arcs={self.num_arcs}"
        return f"Laplacian({sizes}, epsilon={self.epsilon})"

    def _all_weights(self, weights: ArrayLike) -> Values:
        weights = unflushed("weights", weights, self.num_arcs, "arcs")
        check_weights("weights", weights)
        return weights

    def _on_nodes(
        self, function: Callable[..., Array], name: str, values: ArrayLike
    ) -> Float[Array, " nodes"]:
        form = self._structure
        values = padded(finite(name, values, self.num_nodes, "nodes"), form.network.num_nodes)
        return leading(function(form, self._state, values), self.num_nodes)

    @property
    def _structure(self) -> Form:
        return self._held.form

    @property
    def _state(self) -> State:
        return self._held.state

    def _build(self, graph: Graph, weights: Values, seed: Any) -> None:
        """Fill in a Laplacian that nobody else holds yet. The weights are not checked."""
        # The plain form sweeps in float64.
        if self.epsilon > 0 or not has_float64(jax.default_backend()):
            held = Held.updatable(graph, weights, self.epsilon, self._oversampling, seed)
        else:
            held = Held.plain(graph, weights)
        # Equinox would flatten a value that is assigned to a field.
        vars(self).update(_held=held, _seed=seed)

    def _with(self, state: State, held: Held | None = None) -> "Laplacian":
        changed = copy.copy(self)
        vars(changed).update(_held=(held or self._held).with_state(state))
        return changed
