"""The form that a `Laplacian` has, and its change from `Plain` to `Updatable`.

A loop's carry cannot change its structure, and nothing can be analysed beyond `jit`. So flattening
a plain form builds the updatable one. Only a graph that crossed `jit` without its padded levels
leaves it plain, and then each update is a new factorisation.
"""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from .._graph import Graph, tables_of
from ..runtime.values import Values, as_constants, is_traced, padded
from ..schur import OVERSAMPLING
from ..tree import BuiltTables, SeparatorTree, Tables
from ._operators import Form
from ._plain import Plain
from ._state import State
from ._updatable import updatable


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(eq=False)
class Held:
    form: Form
    state: State
    graph: Graph | None = None
    """A plain form keeps it, to get the tree from."""
    _converted: "Held | None" = dataclasses.field(default=None, init=False)

    @classmethod
    def plain(cls, graph: Graph, weights: Values, ground: Values | None) -> "Held":
        tables = tables_of(graph, ["layout"])
        form = Plain(tables.network, tables.layout)
        ground = None if ground is None else padded(ground, form.network.num_nodes)
        return cls(form, form.factored(padded(weights, form.network.num_arcs), ground), graph)

    @classmethod
    def updatable(
        cls,
        graph: Graph,
        weights: Values,
        ground: Values | None,
        epsilon: float = 0.0,
        oversampling: float = OVERSAMPLING,
        seed: Any = None,
    ) -> "Held":
        tree = _with_tree(graph).tree
        weights = padded(weights, tree.num_arcs)
        form, state = updatable(tree, weights, epsilon, oversampling)
        if ground is not None:
            state = state._replace(ground=jnp.array(padded(ground, tree.num_nodes)))
        if seed is not None:
            state = state._replace(numbers=state.numbers._replace(seed=jnp.array(seed)))
        return cls(form, form.replace(state, weights, donate=True))

    @property
    def tree_source(self) -> Tables | Form:
        """Something whose `tree` is the padded one. Nothing is built until that is asked for."""
        return self.form if self.graph is None else _with_tree(self.graph)

    def with_state(self, state: State) -> "Held":
        return Held(self.form, state, self.graph)

    def for_updates(self) -> "Held":
        """The same Laplacian in the updatable form. It is built once, unless it is traced."""
        if self.graph is None or self._converted is not None or not _has_levels(self.graph):
            return self._converted or self
        graph, (weights, _, stray, ground, definite) = self.graph, self.state

        def converted() -> Held:
            held = Held.updatable(graph, weights, ground)
            return held.with_state(
                held.state._replace(stray=jnp.array(stray), definite=jnp.array(definite))
            )

        if any(map(is_traced, jax.tree.leaves((weights, stray, ground, definite, self.form)))):
            return converted()
        # Anything may flatten a pytree, in a mode other than the one that it was made in.
        with as_constants(), jax.enable_x64(weights.dtype == jnp.float64):
            self._converted = converted()
        return self._converted

    def __deepcopy__(self, memo: dict[int, Any]) -> "Held":
        """The graph is shared: a copy would be analysed again, which a traced one cannot be."""
        return Held(*copy.deepcopy((self.form, self.state), memo), self.graph)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        held = self.for_updates()
        return [(jax.tree_util.GetAttrKey(x), getattr(held, x)) for x in ("form", "state")], None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Form, State]) -> "Held":
        return cls(*children)


def has_traced_arcs(graph: Graph) -> bool:
    """Such a graph was never analysed: it has one dense front for a layout, and no other tree."""
    tables = tables_of(graph, ["layout", "tree"])
    parts = tables.parts if isinstance(tables, BuiltTables) else {}
    return "tree" not in parts and isinstance(parts.get("layout"), SeparatorTree)


def _has_levels(graph: Graph) -> bool:
    tables = _with_tree(graph)
    return not isinstance(tables, BuiltTables) or "tree" in tables.parts


def _with_tree(graph: Graph) -> Tables:
    tables: Any = tables_of(graph, ["layout", "tree"])
    if has_traced_arcs(graph):
        return dataclasses.replace(tables, parts={"tree": tables.layout})
    return tables.only(["tree"])
