import functools

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxflow.cholesky import empty_factor, factorise, sweep
from jaxflow.cholesky._fused import fused_inverse_root
from jaxflow.network import build_network
from jaxflow.runtime import limits
from jaxflow.tree import build_trees, dissect
from tests.graphs import multigraph, of_family, path, shuffled, with_hub
from tests.support.accelerator import as_on_a_gpu, padding

GRAPHS = {
    "no arcs": lambda n: (np.zeros(0, int), np.zeros(0, int), 5),
    "multigraph": lambda n: multigraph(n - 6, 3 * n),
    "lattice": lambda n: of_family("grid", int(n**0.5)),
    "hub": lambda n: with_hub(*of_family("grid", int(n**0.5) - 1)),
    "mesh": lambda n: shuffled(*of_family("mesh", int(n**0.5))),
    "star": lambda n: (np.zeros(n - 1, int), np.arange(1, n), n),
    "clique": lambda n: (*np.triu_indices(int(3 * n**0.5), 1), n),
    "bipartite": lambda n: (*np.divmod(np.arange(6 * (n - 6)), 6) + np.array([[6], [0]]), n),
    "expander": lambda n: (*np.random.default_rng(0).integers(0, min(n, 300), (2, 900)), n),
    "path": path,
}
# One dense front, the shapes that a bucket shares, and shapes fitted to the graphs.
SIZES = 64, 512, 2560
every_graph = pytest.mark.parametrize("name", GRAPHS)
every_size = pytest.mark.parametrize("nodes", SIZES)


def lay_out(graphs, nodes):
    networks = [build_network(tail, head, nodes, 6 * nodes) for tail, head, _ in graphs]
    dissections = [dissect(network, n) for network, (*_, n) in zip(networks, graphs, strict=True)]
    return networks, build_trees(networks, dissections, "gpu")


@functools.cache
def together(nodes):
    """All the graphs in one shape, so that they share a compiled program."""
    networks, layouts = lay_out([make(nodes) for make in GRAPHS.values()], nodes)
    return dict(zip(GRAPHS, zip(networks, layouts, strict=True), strict=True))


@jax.jit
def potentials(levels, weights, ground, demand):
    storage = empty_factor(levels, weights.dtype) + np.nan
    return sweep(levels, factorise(levels, weights, ground, storage), demand)


def laplacian(network, weights, ground):
    weights = np.where(network.tail == network.head, 0, weights)
    links = sparse.coo_array((weights, (network.tail, network.head)), (ground.size,) * 2)
    return (csgraph.laplacian(links + links.T) + sparse.diags_array(ground)).tocsc()


def system(network):
    rng, nodes = np.random.default_rng(1), network.num_nodes
    weights = 10 ** rng.uniform(-3, 3, network.num_arcs)
    return weights, rng.uniform(0.01, 1, nodes), rng.normal(size=nodes)


def check(network, result):
    weights, ground, demand = system(network)
    expected = linalg.spsolve(laplacian(network, weights, ground), demand)
    np.testing.assert_allclose(result, expected, atol=1e-8)


@every_size
@every_graph
def test_sweeps_match_a_sparse_solve(name, nodes):
    network, levels = together(nodes)[name]
    check(network, potentials(levels, *system(network)))


@pytest.mark.parametrize("pivots", [3, 9, 48, 112])
def test_a_gpus_blocks_of_pivots_invert_a_front(pivots):
    rng = np.random.default_rng(4)
    table = 10 ** rng.uniform(-3, 3, (2, pivots, pivots + 1))
    table[1, :, -1] = 0  # no tie to the boundary, so the last pivot is zero
    root = np.asarray(jax.jit(fused_inverse_root)(table))
    for rows, own, size in zip(table, root, (pivots, pivots - 1), strict=True):
        links = np.triu(rows[:, :-1], 1)
        matrix = csgraph.laplacian(links + links.T) + np.diag(rows[:, -1])
        expected = np.pad(np.linalg.inv(matrix[:size, :size]), (0, pivots - size))
        np.testing.assert_allclose(own.T @ own, expected, rtol=1e-8)


def test_a_gpus_factor_keeps_its_accuracy_over_thirty_decades():
    network, levels = together(512)["path"]
    weights = 10 ** np.random.default_rng(3).uniform(-15, 15, network.num_arcs)
    ground, demand = np.zeros((2, 512))
    ground[0], demand[-1] = 1, 1
    result = jax.jit(as_on_a_gpu(potentials.__wrapped__))(levels, weights, ground, demand)
    np.testing.assert_allclose(result, np.cumsum(np.append(1, 1 / weights[:511])), 1e-12)


@pytest.mark.parametrize("name", ["no arcs", "mesh", "star"])
def test_shapes_fitted_to_one_graph(name):
    (network,), (levels,) = lay_out([GRAPHS[name](2560)], 2560)
    check(network, potentials(levels, *system(network)))


@every_size
@every_graph
def test_floating_components_route_a_balanced_demand(name, nodes):
    rng, (network, levels) = np.random.default_rng(2), together(nodes)[name]
    weights = rng.uniform(0.1, 1, network.num_arcs) * (rng.random(network.num_arcs) < 0.4)
    matrix = laplacian(network, weights, np.zeros(nodes))
    demand = matrix @ rng.normal(size=nodes)
    result = np.asarray(potentials(levels, weights, np.zeros(nodes), demand))
    np.testing.assert_allclose(matrix @ result, demand, atol=1e-9)
    assert (result == 0).sum() == csgraph.connected_components(matrix != 0)[0]


@every_size
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_weights_over_thirty_decades_keep_their_relative_accuracy(nodes, dtype, tolerance):
    """Along a path resistances add, which is exact where a sparse solve would fail."""
    network, levels = together(nodes)["path"]
    weights = (10 ** np.random.default_rng(3).uniform(-15, 15, network.num_arcs)).astype(dtype)
    ground, demand = np.zeros((2, nodes))
    ground[0], demand[-1] = 1, 1
    expected = np.cumsum(np.append(1, 1 / weights[: nodes - 1].astype(float)))
    np.testing.assert_allclose(potentials(levels, weights, ground, demand), expected, tolerance)


def test_different_graphs_are_solved_in_one_batch():
    networks = [network for network, _ in together(512).values()]
    members = [(levels, *system(network)) for network, levels in together(512).values()]
    results = jax.vmap(potentials)(*jax.tree.map(lambda *parts: np.stack(parts), *members))
    for network, result in zip(networks, results, strict=True):
        check(network, result)


@pytest.mark.parametrize("nodes", [256, 512, 1024, 2048])
def test_small_graphs_of_one_bucket_share_their_shapes(nodes):
    names = "no arcs", "multigraph", "lattice", "hub", "mesh", "star", "path"
    layouts = [lay_out([GRAPHS[name](nodes)], nodes)[1] for name in names]
    assert len({tuple(map(np.shape, jax.tree.leaves(levels))) for levels in layouts}) == 1
    assert len(set(map(jax.tree.structure, layouts))) == 1


@pytest.mark.parametrize("family", ["grid", "mesh"])
def test_padding_at_most_doubles_the_entries(family):
    assert 1 <= padding(lay_out([of_family(family, 256)], 256**2)[1][0]) <= 2


def test_fronts_too_large_for_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**6)
    with pytest.raises(limits.TooLargeError, match="separators reach"):
        lay_out([GRAPHS["lattice"](2560)], 2560)
