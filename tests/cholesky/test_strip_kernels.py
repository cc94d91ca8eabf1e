import functools

import jax
import numpy as np
import pytest

from jaxflow.cholesky import empty_factor, factorise, sweep
from jaxflow.network import build_network
from jaxflow.runtime._compat import kernels_given_up
from jaxflow.tree import build_strips, dissect
from jaxflow.tree._strips import pad_alike
from tests.graphs import multigraph, of_family, path, shuffled, with_hub
from tests.support.compiled import copies_in_loops
from tests.support.star_mesh import by_star_mesh, conductances, spoilt

NODES, ARCS = 256, 4096
GRAPHS = {
    "no arcs": lambda: (np.zeros(0, int), np.zeros(0, int), 5),
    "multigraph": lambda: multigraph(250, 900),
    "lattice": lambda: of_family("grid", 16),
    "hub": lambda: with_hub(*of_family("grid", 14)),
    "mesh": lambda: shuffled(*of_family("mesh", 15)),
    "star": lambda: (np.zeros(200, int), np.arange(1, 201), 201),
    "clique": lambda: (*np.triu_indices(90, 1), 90),
    "bipartite": lambda: (*np.divmod(np.arange(6 * 200), 6) + np.array([[6], [0]]), 206),
    "expander": lambda: (*np.random.default_rng(0).integers(0, 256, (2, 3000)), 256),
    "path": lambda: path(256),
}


@functools.cache
def laid_out(name):
    tail, head, nodes = GRAPHS[name]()
    network = build_network(tail, head, NODES, ARCS)
    return network, build_strips(network, dissect(network, nodes))[0]


@jax.jit
def potentials(strips, weights, ground, demand):
    """Over storage that is full of NaN, none of which may be read."""
    storage = jax.tree.map(spoilt, empty_factor(strips, weights.dtype))
    return sweep(strips, factorise(strips, weights, ground, storage), demand)


def laplacian(network, weights, ground):
    matrix = conductances(network, weights)
    return np.diag(matrix.sum(1) + ground) - matrix


@pytest.mark.parametrize("name", GRAPHS)
def test_sweeps_match_a_dense_solve(name):
    rng = np.random.default_rng(1)
    network, strips = laid_out(name)
    weights = 10 ** rng.uniform(-3, 3, ARCS)
    ground, demand = rng.uniform(0.01, 1, NODES), rng.normal(size=NODES)
    expected = np.linalg.solve(laplacian(network, weights, ground), demand)
    np.testing.assert_allclose(potentials(strips, weights, ground, demand), expected, atol=1e-9)


@pytest.mark.parametrize("name", GRAPHS)
def test_floating_components_route_a_balanced_demand(name):
    rng = np.random.default_rng(2)
    network, strips = laid_out(name)
    weights, ground = rng.uniform(0.1, 1, ARCS) * (rng.random(ARCS) < 0.4), np.zeros(NODES)
    matrix = laplacian(network, weights, ground)
    demand = matrix @ rng.normal(size=NODES)
    result = np.asarray(potentials(strips, weights, ground, demand))
    np.testing.assert_allclose(matrix @ result, demand, atol=1e-10)
    assert (result == 0).sum() == NODES - np.linalg.matrix_rank(matrix)


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_weights_over_thirty_decades_keep_their_relative_accuracy(name, dtype, tolerance):
    rng = np.random.default_rng(3)
    network, strips = laid_out(name)
    weights = (10 ** rng.uniform(-15, 15, ARCS) * (rng.random(ARCS) < 0.9)).astype(dtype)
    ground, demand = 10 ** rng.uniform(-18, -12, NODES), rng.random(NODES)
    expected = by_star_mesh(conductances(network, weights), ground, demand)
    result = potentials(strips, weights, ground, demand)
    np.testing.assert_allclose(result, expected, rtol=tolerance)


def test_a_float32_factor_is_exactly_that_of_a_laplacian():
    """With one node tied to the ground, what flows in there lifts all nodes alike."""
    network, strips = laid_out("lattice")
    weights = (10 ** np.random.default_rng(4).uniform(-7, 7, ARCS)).astype(np.float32)
    last = np.arange(NODES) == strips.node[-1]
    result = potentials(strips, weights, 1.0 * last, 1.0 * last)
    np.testing.assert_allclose(result, result[0], rtol=1e-13)
    np.testing.assert_allclose(result, 1, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_loop_copies_a_large_array(dtype):
    vector = np.ones(NODES)
    lowered = potentials.lower(laid_out("mesh")[1], np.ones(ARCS, dtype), vector, vector)
    compiled = lowered.compile()
    assert copies_in_loops(compiled.as_text(), least=NODES) == []
    assert kernels_given_up(compiled) == []


def test_strips_padded_for_a_stack_give_the_same_potentials():
    sparse, dense = (laid_out(name)[1] for name in ("path", "expander"))
    padded, other = pad_alike([sparse, dense])
    assert list(map(np.shape, padded)) == list(map(np.shape, other)) != list(map(np.shape, sparse))
    rng = np.random.default_rng(5)
    data = rng.random(ARCS), rng.random(NODES), rng.normal(size=NODES)
    np.testing.assert_allclose(potentials(padded, *data), potentials(sparse, *data), rtol=1e-13)
