import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from jaxflow.network import build_network
from jaxflow.network._forest import route_on_forest, span
from jaxflow.runtime.groups import group_maxima, group_sums
from tests.graphs import multigraph, of_family, path, shuffled
from tests.support.accelerator import as_on_a_gpu

NODES, ARCS = 1024, 6144
GRAPHS = {
    "path": lambda: path(NODES),
    "shuffled path": lambda: shuffled(*path(NODES)),
    "star": lambda: (np.zeros(NODES - 1, int), np.arange(1, NODES), NODES),
    "multigraph": lambda: multigraph(1000, 1500),
    "mesh": lambda: of_family("mesh", 32),
}


def spanned(network, weight, wanted, excess):
    forest = span(network, weight > 0, weight, wanted)
    return forest, route_on_forest(network, forest, excess)


@pytest.fixture(scope="module", params=["scatter", "sort"])
def compiled(request):
    function = as_on_a_gpu(spanned) if request.param == "sort" else spanned
    return jax.jit(function)


def case(name):
    rng, network = np.random.default_rng(0), build_network(*GRAPHS[name]()[:2], NODES, ARCS)
    weight = (rng.permutation(ARCS) + 1.0) * (rng.random(ARCS) < (1 if "path" in name else 0.7))
    return network, weight, rng.integers(-9, 9, ARCS) * 1.0, rng.integers(-9, 9, NODES) * 1.0


@pytest.mark.parametrize("name", GRAPHS)
def test_the_heaviest_forest_carries_potentials_and_excess(name, compiled):
    network, weight, wanted, excess = arguments = case(name)
    (root, arcs, shift), flow = jax.device_get(compiled(*arguments))
    tail, head, arcs = network.tail, network.head, arcs[arcs >= 0]
    heaviest = np.zeros((NODES, NODES))
    np.maximum.at(heaviest, (tail, head), weight * (tail != head))
    best = csgraph.minimum_spanning_tree(sparse.csr_array(-np.maximum(heaviest, heaviest.T)))
    assert weight[arcs].sum() == -best.sum()
    np.testing.assert_array_equal(shift[tail[arcs]] - shift[head[arcs]], wanted[arcs])
    assert not np.delete(flow, arcs).any()
    kept = excess - np.bincount(tail, flow, NODES) + np.bincount(head, flow, NODES)
    np.testing.assert_array_equal(kept, np.bincount(root, excess, NODES))


@pytest.mark.parametrize("size", [1, 2, 64, 1000])
def test_sorted_groups_match_numpy(size, precision):
    rng = np.random.default_rng(size)
    group, values = rng.geometric(0.6, size) - 1, rng.integers(-99, 99, (size, 2))
    sums, maxima = np.zeros((30, 2), int), np.full(30, -5)
    np.add.at(sums, group, values)
    np.maximum.at(maxima, group, values[:, 0])

    def both():
        return group_sums(group, values, 30), group_maxima(group, values[:, 0], 30, -5)

    np.testing.assert_equal(jax.device_get(jax.jit(as_on_a_gpu(both))()), (sums, maxima))
