"""A pickled `Laplacian` holds what it was made from, and is factored again when it is opened."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._graph import Graph
from ..runtime.old_pickles import State
from ..runtime.pickles import Versioned
from ._checks import floats


class StoredLaplacian(Versioned):
    """Each array of the state has the leading axes of a batch, if this came from `vmap`."""

    def _stored(self: Any) -> State:
        network, state, arcs = self._structure.network, self._state, self.num_arcs
        tail, head, weights, seed, stray, ground = jax.device_get(
            (network.tail, network.head, state.weights, self._seed, state.stray, state.ground)
        )
        return {
            "num_nodes": self.num_nodes,
            "tail": tail[..., :arcs],
            "head": head[..., :arcs],
            "weights": weights[..., :arcs],
            "ground": None if ground is None else ground[..., : self.num_nodes],
            "epsilon": self.epsilon,
            "oversampling": self._oversampling,
            "seed": seed,
            "stray": stray,
        }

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
            restored = factored(member(()), *arrays)
        else:
            graphs = Graph.stack([member(index) for index in np.ndindex(batch)])
            rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(batch) :]), arrays)
            flat = jax.lax.map(lambda row: factored(*row), (graphs, *rows))
            restored = jax.tree.map(lambda x: jnp.reshape(x, batch + x.shape[1:]), flat)
        vars(self).update(vars(restored))
