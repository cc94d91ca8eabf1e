import collections
import itertools

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import jaxflow
from jaxflow.network import best_arc, build_network, padded_sizes
from jaxflow.runtime import limits
from jaxflow.tree import _ordering, build_trees, dissect
from tests.graphs import multigraph, of_family, path, shuffled, slots_by_front, with_hub

GRAPHS = {
    "tiny": lambda: multigraph(9, 20),
    "multigraph": lambda: multigraph(300, 900),
    "lattice": lambda: of_family("grid", 50),
    "shuffled lattice": lambda: shuffled(*of_family("grid", 50)),
    "mesh": lambda: of_family("mesh", 48),
    "volume": lambda: of_family("volume", 48),
    "hub": lambda: with_hub(*of_family("mesh", 20)),
    "path": lambda: path(3000),
    "star": lambda: (np.zeros(2999, int), np.arange(1, 3000), 3000),
    "no arcs": lambda: (np.zeros(0, int), np.zeros(0, int), 2500),
}


def analyse(tail, head, num_nodes, platform):
    network = build_network(tail, head, *padded_sizes(num_nodes, tail.size))
    return build_trees([network], [dissect(network, num_nodes)], platform)[0]


def fronts_of(tree):
    """The eliminated and boundary nodes of each front, in the order of the schedule."""
    slots = iter(slots_by_front(tree))
    for shape in tree.shapes:
        for _ in range(shape.batches):
            yield [
                [
                    set(nodes[nodes < tree.num_nodes].tolist())
                    for nodes in map(tree.node.take, front)
                ]
                for front in itertools.islice(slots, shape.width)
            ]


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("name", GRAPHS)
def test_boundaries_are_those_of_eliminating_the_fronts(name, platform):
    tail, head, num_nodes = GRAPHS[name]()
    assert_separates(analyse(tail, head, num_nodes, platform), tail, head)


@pytest.mark.parametrize("nodes", [32, 1024, 4096])
def test_trees_of_unlike_graphs_stack(nodes):
    side = int(nodes**0.5) - 1
    graphs = [of_family("grid", side), path(nodes), of_family("mesh", side - 1), path(1)]
    networks = [build_network(tail, head, nodes, 8 * nodes) for tail, head, _ in graphs]
    dissections = [dissect(network, n) for network, (*_, n) in zip(networks, graphs, strict=True)]
    trees = build_trees(networks, dissections, "cpu")
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
    for index, (tail, head, _) in enumerate(graphs):
        assert_separates(jax.tree.map(lambda leaf, i=index: leaf[i], stacked), tail, head)


def assert_separates(tree, tail, head):
    np.testing.assert_array_equal(tree.node[tree.slot], np.arange(tree.num_nodes))
    neighbours = {node: set() for node in range(tree.num_nodes)}
    for a, b in zip(tail.tolist(), head.tolist(), strict=True):
        neighbours[a].add(b)
        neighbours[b].add(a)
    parents, passed = enumerate(tree.parent), collections.defaultdict(set)
    for batch in fronts_of(tree):
        together = set().union(*(eliminated for eliminated, _ in batch))
        for eliminated, boundary in batch:
            assert boundary.isdisjoint(together)
            front, parent = next(parents)
            touched = passed.pop(front, set()).union(*map(neighbours.pop, eliminated))
            assert touched - eliminated == boundary
            for node in boundary:
                neighbours[node] -= eliminated
            passed[parent] |= boundary
    assert not neighbours
    assert not any(passed.values())


@pytest.mark.parametrize("name", ["multigraph", "lattice", "mesh", "star", "no arcs"])
def test_maxima_over_the_arcs_of_each_node(name):
    tree = analyse(*GRAPHS[name](), "cpu")
    n, m, rng = tree.num_nodes, tree.num_arcs, np.random.default_rng(0)
    at_tail, at_head = rng.integers(0, 9, (2, m), np.int32)
    highest = np.zeros(n, int)
    np.maximum.at(highest, np.append(tree.tail, tree.head), np.append(at_tail, at_head))
    best, arc = map(np.asarray, jax.jit(best_arc)(tree, at_tail, at_head))
    np.testing.assert_array_equal(best, highest)
    for node in np.flatnonzero(best):
        ends = (
            (tree.tail[arc[node]], at_tail[arc[node]]),
            (tree.head[arc[node]], at_head[arc[node]]),
        )
        assert (node, best[node]) in ends


def test_components_match_scipy():
    tail, head, num_nodes = multigraph(300, 400)
    tree = analyse(tail, head, num_nodes, "cpu")
    links = sparse.coo_array((np.ones(tail.size), (tail, head)), shape=(num_nodes, num_nodes))
    label = csgraph.connected_components(links, directed=False)[1]
    ours = tree.component[:num_nodes]
    np.testing.assert_array_equal(ours[:, None] == ours, label[:, None] == label)


def test_a_hub_is_lifted_to_the_root():
    tail, head, num_nodes = with_hub(*of_family("mesh", 48))
    *_, last = fronts_of(analyse(tail, head, num_nodes, "cpu"))
    assert any(num_nodes - 1 in eliminated for eliminated, _ in last)


@pytest.mark.parametrize("name", ["grid", "mesh"])
def test_planar_separators_grow_as_the_side(name):
    tree = analyse(*of_family(name, 100), "cpu")
    assert max(len(boundary) for batch in fronts_of(tree) for _, boundary in batch) < 250


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_leaves_round_a_few_hubs_are_not_padded_to_large_fronts(platform):
    tail, head = np.divmod(np.arange(5 * 1995), 5)
    assert analyse(tail + 5, head, 2000, platform).starts.panel[-1] < 500 * 2000


def test_the_highest_fronts_of_a_large_graph_get_a_narrower_class():
    tail, head, num_nodes = of_family("volume", 64)
    tree = analyse(tail, head, num_nodes, "cpu")
    assert tree.shapes[-1].boundary < tree.shapes[-2].boundary
    assert_separates(tree, tail, head)


def test_small_graphs_of_like_size_have_one_shape():
    def shape(*arcs):
        tree = analyse(*arcs, "cpu")
        return jax.tree.structure(tree), tuple(leaf.shape for leaf in jax.tree.leaves(tree))

    assert len({shape(*multigraph(n, 3 * n, n)) for n in range(8, 33)}) == 1
    assert len({shape(*of_family("mesh", side, side)) for side in (14, 15, 16)}) == 1
    assert len({shape(*of_family("grid", side)) for side in range(24, 33)}) == 1


@pytest.mark.parametrize("memory", [2e7, 2e8], ids=["first cut", "whole tree"])
def test_an_expander_that_would_not_fit_is_refused(monkeypatch, memory):
    for module in limits, _ordering:
        monkeypatch.setattr(module, "available_memory", lambda: int(memory))
    tail, head = np.random.default_rng(0).integers(0, 8000, (2, 40_000))
    with pytest.raises(ValueError, match=r"separators.* [MG]i?B"):
        jaxflow.Laplacian(jaxflow.Graph(tail, head), 1.0)
