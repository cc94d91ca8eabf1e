"""`jaxflow.Laplacian`: checked input, for either of its two forms."""

import copy
import inspect
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int32, PRNGKeyArray, UInt32

from .._graph import Graph, is_ragged, platform_of, tables_of
from ..runtime.old_pickles import Relic
from ..runtime.precision import has_float64
from ..runtime.stages import tracing
from ..runtime.values import Values, is_at_hand, is_traced, leading, padded
from ..schur import OVERSAMPLING
from . import _determinant, _operators
from ._checks import (
    PADDING,
    arc_ids,
    check_ground,
    check_weights,
    checked_key,
    constant,
    finite,
    node_pairs,
    range_of,
    refuse_negative,
    unflushed,
)
from ._definite import judged
from ._held import Held, has_traced_arcs
from ._matrices import split_matrix
from ._null_space import components
from ._operators import Form
from ._pickles import StoredLaplacian
from ._state import State, validity

_SIZE_STEP = 16
# Pickles from version 0.1 name these two classes here.
_State = _Structure = Relic


class Laplacian(StoredLaplacian, eqx.Module):
    """The matrix `A = Bᵀ diag(weights) B + diag(ground)`, factored over a graph's separator tree.

    It is a pytree, its results are differentiable, and they have JAX's default float type. With
    `reweight(..., donate=True)`, changing a few weights recomputes only the tree nodes above them.

    >>> import jaxflow
    >>> lap = jaxflow.Laplacian(jaxflow.Graph([0, 1], [1, 2]), [1.0, 1.0])
    >>> x = lap.reweight([0], [0.25]).solve([1, 0, -1])
    >>> [round(potential, 4) for potential in x.tolist()]
    [3.0, -1.0, -2.0]

    Args:
        graph: The direction of its arcs matters only to `project`.
        weights: A finite conductance for each arc. Zero removes the arc. If `epsilon` is zero,
            some may be negative, so long as the matrix stays positive semidefinite.
        epsilon: If positive, large Schur complements are sampled, and with high probability the
            factored operator lies between `exp(-epsilon) L` and `exp(epsilon) L`.
        key: A `jax.random` key, needed if `epsilon` is positive.
        oversampling: A boundary of b vertices keeps `oversampling · b ln b / δ²` edges, where δ
            is one level's share of `epsilon`.
        ground: The conductance from each node to a ground, or a scalar for all. `inf` holds a node
            at the `level` that `solve` is given.

    Raises:
        ValueError: An argument is malformed, or the matrix is not positive semidefinite. Traced
            values cannot raise: they make every result NaN, and `check` names the cause.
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
        ground: ArrayLike = 0.0,
    ) -> None:
        platform_of(graph)
        self.num_nodes, self.num_arcs = graph.num_nodes, graph.num_arcs
        self.epsilon = constant("epsilon", epsilon)
        if (oversampling := constant("oversampling", oversampling)) == 0:
            raise ValueError("oversampling is 0, but must be positive")
        self._oversampling, seed = oversampling, None
        if self.epsilon > 0:
            seed = jax.random.bits(checked_key(key), (2,), jnp.uint32)
        self._build(graph, self._all_weights(weights), _checked_ground(graph, ground), seed)
        self._if_definite()

    @classmethod
    def from_sparse(cls, matrix: Any, *, platform: str | None = None) -> "Laplacian":
        """A symmetric positive semidefinite matrix, factored.

        There is an arc from `i` to `j` for each stored entry with `i < j`, sorted by those nodes.
        Its weight is minus the entry, and `ground` is the row sums. A sum that is no more than the
        rounding of its row counts as zero.

        >>> import jaxflow, scipy.sparse
        >>> matrix = scipy.sparse.csr_array([[2.0, 1.0], [1.0, 3.0]])
        >>> jaxflow.Laplacian.from_sparse(matrix).solve([4, 7]).round(4).tolist()
        [1.0, 2.0]

        Args:
            matrix: A SciPy sparse array or matrix, a JAX `BCOO` or `BCSR`, or a dense array, with
                both triangles. The `data` of a JAX one may be traced, but not its indices.
            platform: As for `Graph`.
        """
        tail, head, weights, ground = split_matrix(matrix)
        return cls(Graph(tail, head, ground.size, platform=platform), weights, ground=ground)

    @property
    def components(self) -> Int32[Array, " nodes"]:
        """A label for each node, from 0. It is equal where arcs of non-zero weight join them.

        Where bad traced input makes the other results NaN, it is the least int32.
        """
        return leading(components(self._structure.network, self._state), self.num_nodes)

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
        state = held.form.change(held.state, arcs, weights, self.num_arcs, donate)
        return self._updated(state, held)

    def with_weights(self, weights: ArrayLike, *, donate: bool = False) -> "Laplacian":
        """The Laplacian with all weights replaced. It is cheaper than building a new one."""
        weights = padded(self._all_weights(weights), self._structure.network.num_arcs)
        return self._updated(self._structure.replace(self._state, weights, donate))

    def solve(self, demand: ArrayLike, level: ArrayLike = 0.0) -> Float[Array, " nodes"]:
        """The potentials `x` with `L x + ground * (x - level) = demand`.

        On a component with no ground they have zero mean, and the demand's own mean is ignored,
        for no potentials can route it.

        >>> import jaxflow, numpy as np
        >>> path = jaxflow.Graph([0, 1], [1, 2])
        >>> lap = jaxflow.Laplacian(path, [1.0, 3.0], ground=[np.inf, 0, np.inf])
        >>> lap.solve(0, level=[0, 0, 8]).tolist()
        [0.0, 6.0, 8.0]

        Args:
            demand: The current that enters at each node. It is ignored at a held node.
            level: The ground's potential at each node. A held node takes exactly that value. Where
                `ground` is zero it is ignored, and may be NaN.
        """
        ground, tied = self._state.ground, np.zeros(self.num_nodes, bool)
        if ground is not None and is_at_hand(ground):
            tied = np.asarray(ground)[: self.num_nodes] != 0
        demand, level = self._on_nodes("demand", demand), self._on_nodes("level", level, tied)
        return leading(
            _operators.solve(self._structure, self._state, demand, level), self.num_nodes
        )

    def matvec(self, potential: ArrayLike) -> Float[Array, " nodes"]:
        """`A potential`, from the weights themselves, and so exact whatever `epsilon` is.

        At a held node it is `L potential`, the current that the node sends into its arcs.
        """
        potential = self._on_nodes("potential", potential)
        return leading(_operators.matvec(self._structure, self._state, potential), self.num_nodes)

    def project(self, vector: ArrayLike) -> Float[Array, " arcs"]:
        """`W^½ B A⁺ Bᵀ W^½ vector`: with no ground, the projection onto the range of `W^½ B`.

        With one, the ties count as further arcs, whose entries are zero in `vector` and are left
        out of the result. No weight may be negative.
        """
        form = self._structure
        vector = padded(finite("vector", vector, self.num_arcs, "arcs"), form.network.num_arcs)
        projected = _operators.project(form, self._state, vector)
        spoilt = is_at_hand(projected) and np.isnan(np.asarray(projected)).any()
        if spoilt and validity(self._state) == 1:
            refuse_negative({"weights": np.asarray(self.weights)}, "; project needs its root")
            raise ValueError(
                "the weights span too many decades for project: float64 cannot hold the drops "
                "across the heaviest arcs beside those across the lightest"
            )
        return leading(projected, self.num_arcs)

    def resistance(
        self, u: ArrayLike | None = None, v: ArrayLike | None = None
    ) -> Float[Array, "*pairs"]:
        """The effective resistance between nodes `u[k]` and `v[k]`, or else across every arc.

        It is `inf` where neither arcs nor the ground join the two. Each pair costs a solve, but
        all the arcs together cost only a few factorisations.

        >>> import jaxflow
        >>> lap = jaxflow.Laplacian(jaxflow.Graph([0, 1], [1, 2], 4), [1.0, 0.25])
        >>> lap.resistance().tolist(), lap.resistance(0, [2, 3]).round(4).tolist()
        ([1.0, 4.0], [5.0, inf])
        """
        form, state = self._structure, self._state
        if u is None and v is None:
            found = _determinant.across_arcs(form, self._held.tree_source, state)
            return leading(found, self.num_arcs)
        u, v = node_pairs(u, v, self.num_nodes)
        found = _determinant.between(form, state, u.ravel(), v.ravel(), self.num_nodes)
        return found.reshape(u.shape)

    def logdet(self) -> Float[Array, ""]:
        """`log det A`, without the held nodes and one node of each component with no ground.

        Its gradient in the weights is `resistance()`, and in the ground the diagonal of `A⁻¹`.
        With no ground, it is the logarithm of the weighted number of spanning forests.

        >>> import jaxflow, numpy as np
        >>> triangle = jaxflow.Laplacian(jaxflow.Graph([0, 1, 2], [1, 2, 0]), 1.0)
        >>> round(float(np.exp(triangle.logdet())))
        3
        """
        return _determinant.logdet(self._structure, self._held.tree_source, self._state)

    def check(self) -> None:
        """Outside a trace, raise `ValueError` if traced input has made the results NaN."""
        state = self._state._replace(numbers=None)
        if any(map(is_traced, state)):
            raise ValueError("check needs values: return the Laplacian from jit, and then call it")
        network = self._structure.network
        state, tail, head = jax.device_get((state, network.tail, network.head))
        # A graph with a traced id out of range is all loops at node 0.
        blank = np.broadcast_to(~(tail | head)[..., : self.num_arcs].any(-1), state.stray.shape)
        for index in np.ndindex(state.stray.shape):
            weights, _, stray, ground, definite = jax.tree.map(itemgetter(index), state)
            if stray != PADDING:
                raise ValueError(f"reweight was given arc {stray}, {range_of(self.num_arcs)}")
            check_weights("weights", weights)
            if ground is not None:
                if blank[index] and self.num_arcs and np.isnan(ground[: self.num_nodes]).all():
                    raise ValueError(f"a tail or a head is not in 0 … {self.num_nodes - 1}")
                check_ground(ground)
            if not definite:
                refuse_negative({"weights": weights, "ground": ground}, self._why_refused())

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

    def _on_nodes(self, name: str, values: ArrayLike, used: np.ndarray | bool = True) -> Values:
        values = finite(name, values, self.num_nodes, "nodes", used)
        return padded(values, self._structure.network.num_nodes)

    def _why_refused(self) -> str:
        if self.epsilon > 0:
            return "; it may be negative only if epsilon is zero"
        dtype = self._state.weights.dtype
        return (
            f", and the matrix is not positive semidefinite, or to the precision of {dtype} it has "
            "a null vector that is not constant on each component. A positive ground may mend it"
            + ("" if dtype == np.float64 else ", or jax_enable_x64")
        )

    def _updated(self, state: State, held: Held | None = None) -> "Laplacian":
        held = held or self._held
        return self._with(judged(held.form, state, self.epsilon == 0), held)._if_definite()

    def _if_definite(self) -> "Laplacian":
        state = self._state._replace(numbers=None)
        if all(map(is_at_hand, jax.tree.leaves(state))) and not jax.device_get(state.definite):
            self.check()
        return self

    @property
    def _structure(self) -> Form:
        return self._held.form

    @property
    def _state(self) -> State:
        return self._held.state

    def _build(self, graph: Graph, weights: Values, ground: Values | None, seed: Any) -> None:
        """Fill in a Laplacian that nobody else holds yet. The weights are not checked."""
        # The plain form sweeps in float64.
        if self.epsilon > 0 or not has_float64(jax.default_backend()):
            held = Held.updatable(graph, weights, ground, self.epsilon, self._oversampling, seed)
        else:
            held = Held.plain(graph, weights, ground)
        held = held.with_state(judged(held.form, held.state, self.epsilon == 0))
        # Equinox would flatten a value that is assigned to a field.
        vars(self).update(_held=held, _seed=seed)

    def _with(self, state: State, held: Held | None = None) -> "Laplacian":
        changed = copy.copy(self)
        vars(changed).update(_held=(held or self._held).with_state(state))
        return changed


def _checked_ground(graph: Graph, ground: ArrayLike) -> Values | None:
    """None for a plain zero, which spares every call the passes that a ground needs."""
    if isinstance(ground, int | float) and ground == 0 and not has_traced_arcs(graph):
        return None
    values = unflushed("ground", ground, graph.num_nodes, "nodes")
    if is_ragged(graph):
        values = jnp.where(jnp.arange(graph.num_nodes) < tables_of(graph, []).counts[0], values, 0)
    check_ground(values)
    if has_traced_arcs(graph):
        # This marks an id out of range, in the one array that no update replaces.
        values = jnp.where(tables_of(graph, []).counts[1] < 0, jnp.nan, values)
    return values
