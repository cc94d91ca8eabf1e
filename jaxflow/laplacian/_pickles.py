"""A pickled `Laplacian` holds what it was made from, and is factored again when it is opened."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import Graph
from ..runtime.pickles import State, Versioned
from ..schur import sampling_density
from ._checks import floats


class StoredLaplacian(Versioned):
    """Each array of the state has the leading axes of a batch, if this came from `vmap`."""

    def _stored(self: Any) -> State:
        unused = np.zeros((*self._state.stray.shape, 2), np.uint32)
        attributes = vars(self) | {"_structure": self._structure, "_state": self._state}
        return _inputs(attributes, unused if self._seed is None else self._seed, self._oversampling)

    @classmethod
    def _upgraded(cls, attributes: State) -> State:
        # Version 0.1 kept neither its first seed nor its oversampling: the next seed serves.
        seed = attributes["_state"].numbers.seed
        return _inputs(attributes, seed, _oversampling(attributes))

    def _restore(self: Any, state: State) -> None:
        batch, epsilon, arcs = state["stray"].shape, state["epsilon"], state["tail"].shape[-1]
        vars(self).update(
            num_nodes=state["num_nodes"],
            num_arcs=arcs,
            epsilon=epsilon,
            _oversampling=state["oversampling"],
        )

        def member(index: tuple[int, ...]) -> Graph:
            return Graph(state["tail"][index], state["head"][index], state["num_nodes"])

        def factored(graph: Graph, weights: Any, seed: Any, stray: Any, ground: Any) -> Any:
            weights, seed = (
                floats("weights", weights, arcs, "arcs"),
                jnp.array(seed) if epsilon else None,
            )
            lap = copy.copy(self)
            if ground is not None:
                ground = floats("ground", ground, self.num_nodes, "nodes")
            lap._build(graph, weights, ground, seed)
            return lap._with(lap._state._replace(stray=jnp.array(stray)))

        arrays = [state.get(name) for name in ("weights", "seed", "stray", "ground")]
        if not batch:
            whole = factored(member(()), *arrays)
        else:
            graphs = Graph.stack([member(index) for index in np.ndindex(batch)])
            rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), arrays)
            flat = jax.lax.map(lambda row: factored(*row), (graphs, *rows))
            whole = jax.tree.map(lambda x: jnp.reshape(x, batch + x.shape[1:]), flat)
        vars(self).update(vars(whole))


def _inputs(attributes: State, seed: Any, oversampling: float) -> State:
    form, state, arcs = attributes["_structure"], attributes["_state"], attributes["num_arcs"]
    tail, head, weights, seed, stray, ground = jax.device_get(
        (form.network.tail, form.network.head, state.weights, seed, state.stray, state.ground)
    )
    return {
        "num_nodes": attributes["num_nodes"],
        "tail": tail[..., :arcs],
        "head": head[..., :arcs],
        "weights": weights[..., :arcs],
        "ground": None if ground is None else ground[..., : attributes["num_nodes"]],
        "epsilon": attributes["epsilon"],
        "oversampling": oversampling,
        "seed": seed,
        "stray": stray,
    }


def _oversampling(attributes: State) -> float:
    """The greatest constant that explains how many edges version 0.1 kept of each boundary."""
    if not (epsilon := attributes["epsilon"]):
        return 1.0  # unused
    tree, links, layout = attributes["_structure"]
    size, kept = (
        np.asarray(vars(x)[name], float)
        for x, name in ((links, "boundary_size"), (layout, "length"))
    )
    sampled = kept < size * (size - 1) / 2
    # A boundary of b keeps density · b ln b edges, so a density of b keeps them all.
    density = np.min(
        kept[sampled] / (size * np.log(np.maximum(size, 1)))[sampled], initial=size.max()
    )
    return float(density / sampling_density(epsilon, vars(tree)["height"], 1.0))
