"""What a graph takes with it when it is an argument of `jit`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial import Delaunay, KDTree

import jaxflow
from tests.support.reference import incidence


def mesh(rng, nodes):
    """Inside a fixed triangle, every triangulation has the same number of edges."""
    points = np.vstack([rng.random((nodes - 3, 2)), [[-9, -9], [9, -9], [0, 9]]])
    return jaxflow.Graph.mesh(Delaunay(points).simplices)


def neighbours(rng, nodes):
    points = rng.normal(size=(nodes, 3))
    near = KDTree(points).query(points, 9)[1][:, 1:]
    return jaxflow.Graph(np.arange(nodes).repeat(8), near.ravel())


def any_shape(rng, nodes):
    """From a thin band to a random graph."""
    tail, reach = np.arange(nodes).repeat(6), int(nodes ** rng.uniform(0.2, 1))
    return jaxflow.Graph(tail, (tail + rng.integers(reach, size=tail.size)) % nodes, nodes)


@pytest.mark.parametrize(
    ("make", "nodes"),
    [(mesh, 300), (mesh, 12_000), (neighbours, 1000), (neighbours, 3000), (any_shape, 900)],
)
def test_graphs_of_one_size_share_a_trace(make, nodes):
    rng, traces = np.random.default_rng(0), []
    read = jax.jit(lambda graph: traces.append(graph.num_arcs))
    for _ in range(8):
        read.trace(make(rng, nodes))
    assert len(traces) == 1


def test_a_shared_program_solves_each_graph():
    rng = np.random.default_rng(1)
    demand, ground = rng.normal(size=200), rng.uniform(1, 2, 200)
    solve = jax.jit(lambda graph: jaxflow.Laplacian(graph, 1.0, ground=ground).solve(demand))
    for graph in (any_shape(rng, 200) for _ in range(4)):
        matrix = incidence(200, np.asarray(graph.tail), np.asarray(graph.head))
        expected = np.linalg.solve((matrix @ matrix.T).toarray() + np.diag(ground), demand)
        np.testing.assert_allclose(solve(graph), expected, rtol=1e-9)


def test_a_laplacian_is_reweighted_without_the_levels():
    graph, demand = jaxflow.Graph([0, 1, 2], [1, 2, 0]), jnp.array([1.0, -1, 0])

    @jax.jit
    def resistances(graph, weights):
        def step(lap, weight):
            lap = lap.reweight(jnp.array([0]), weight)
            return lap, lap.solve(demand) @ demand

        return jax.lax.scan(step, jaxflow.Laplacian(graph, 1.0), weights)

    lap, found = resistances(graph, jnp.array([1.5, 3.5]))
    np.testing.assert_allclose(found, [1 / 2, 1 / 4])  # beside two resistors in series
    lap = pickle.loads(pickle.dumps(lap.reweight([0], [7.5], donate=True)))
    np.testing.assert_allclose(lap.solve(demand) @ demand, 1 / 8)


NEED_LEVELS = {
    "robust": lambda graph: jaxflow.solve(graph, 1, [1, 0, -1], method=jaxflow.RobustPath()).flow,
    "epsilon": lambda graph: jaxflow.Laplacian(graph, 1.0, 0.5, jax.random.key(0)).solve(0.0),
    "hessian": lambda graph: jax.hessian(lambda w: jaxflow.Laplacian(graph, w).logdet())(1.0),
}


@pytest.mark.parametrize("use", NEED_LEVELS.values(), ids=NEED_LEVELS)
def test_the_levels_must_be_asked_for(use):
    graph = jaxflow.Graph([0, 1], [1, 2])
    with pytest.raises(ValueError, match=r"graph\.with_levels\(\)"):
        jax.eval_shape(use, graph)
    for asked in (
        jax.device_put(graph).with_levels(),
        pickle.loads(pickle.dumps(graph.with_levels())),
    ):
        assert asked == graph and jax.eval_shape(use, asked).dtype.kind in "if"
