import numpy as np
import pytest
from scipy.spatial import Delaunay

from jaxflow.network import build_network, padded_sizes
from jaxflow.runtime import limits
from jaxflow.tree import RUN, WIDTH, Analysis, Dissection, build_strips, dissect
from tests.graphs import multigraph, of_family, path, shuffled, with_hub

GRAPHS = {
    "multigraph": lambda: multigraph(250, 900),
    "lattice": lambda: of_family("grid", 20),
    "hub": lambda: with_hub(*of_family("grid", 14)),
    "mesh": lambda: shuffled(*of_family("mesh", 20)),
    "volume": lambda: of_family("volume", 20),
}


def analysed(tail, head, nodes):
    network = build_network(tail, head, *padded_sizes(nodes, tail.size))
    return network, dissect(network, nodes)


def shapes(graph):
    return tuple(part.shape for part in build_strips(*analysed(*graph))[0])


def filled(network, vertex):
    """Which later vertices each is joined to when it is eliminated, by playing that out."""
    joined = np.zeros((network.num_nodes,) * 2, bool)
    joined[vertex[network.tail], vertex[network.head]] = True
    joined = np.triu(joined | joined.T, 1)
    for row in joined:
        joined[row] |= np.triu(np.outer(row, row), 1)[row]
    return joined


@pytest.mark.parametrize("name", GRAPHS)
def test_a_dissection_counts_the_fill(name):
    network, dissection = analysed(*GRAPHS[name]())
    joined = filled(network, dissection.rank)
    np.testing.assert_array_equal(dissection.boundary, joined.sum(1))
    parent = np.where(joined.any(1), joined.argmax(1), len(joined))
    np.testing.assert_array_equal(dissection.parent, parent)


@pytest.mark.parametrize("name", GRAPHS)
def test_rows_are_those_of_the_fill(name):
    network, dissection = analysed(*GRAPHS[name]())
    (strips, _), nodes = build_strips(network, dissection), network.num_nodes
    needed = filled(network, strips.vertex) | np.eye(nodes, dtype=bool)
    needed = needed.reshape(-1, WIDTH, nodes).any(1)
    heights = np.diff(strips.first[:, 0])
    held = np.zeros((len(needed), nodes + WIDTH), bool)
    held[np.repeat(np.arange(len(needed)), heights), strips.row_vertex[: heights.sum()]] = True
    np.testing.assert_array_equal(held[:, :nodes], needed)
    assert held[:, -1].all()


def test_a_strip_whose_columns_share_no_rows_fits_the_bound():
    """Leaves with hubs of their own lie side by side, under one root."""
    size = 100
    spokes = np.repeat(np.arange(WIDTH), size), WIDTH + np.arange(WIDTH * size)
    network = build_network(*spokes, 4096, 4096)
    nodes = np.arange(4096)
    parent = np.maximum(nodes + 1, WIDTH)
    subtree = np.where(nodes < WIDTH, 1, nodes + 1)
    tail, head = spokes
    strips, _ = build_strips(network, Dissection(nodes, parent, subtree, 0 * nodes, tail, head))
    assert WIDTH * size < np.diff(strips.first[:, 0]).max() <= strips.most_rows < 4096


def test_separators_numbered_along_their_length_take_fewer_updates(monkeypatch):
    network, dissection = analysed(*of_family("mesh", 100))
    along = build_strips(network, dissection)[0].first[-1, 2]
    unchanged = np.arange(network.num_nodes)
    monkeypatch.setattr("jaxflow.tree._strips.order_separators", lambda _: unchanged)
    assert along < 0.9 * build_strips(network, dissection)[0].first[-1, 2]


def test_strips_that_end_with_subtrees_take_fewer_updates(monkeypatch):
    network, dissection = analysed(*of_family("mesh", 100))
    along = build_strips(network, dissection)[0].first[-1, 2]
    monkeypatch.setattr("jaxflow.tree._parts._along_subtrees", lambda _, vertices: vertices)
    assert along < 0.95 * build_strips(network, dissection)[0].first[-1, 2]


@pytest.mark.parametrize("name", GRAPHS)
def test_the_order_of_the_strips_adds_no_fill(name):
    network, dissection = analysed(*GRAPHS[name]())
    vertex = build_strips(network, dissection)[0].vertex
    assert filled(network, vertex).sum() == dissection.boundary.sum()


def test_arcs_are_paired_only_if_each_has_an_opposite(as_if_large):
    as_if_large(1)
    tail, head, nodes = multigraph(250, 450)
    order = np.random.default_rng(0).permutation(2 * tail.size)
    tail, head = np.append(tail, head)[order], np.append(head, tail)[order]
    network, dissection = analysed(tail, head, nodes)
    strips = build_strips(network, dissection)[0]
    np.testing.assert_array_equal(np.sort(strips.arc), np.arange(network.num_arcs))
    one, other = strips.arc.reshape(-1, 2, RUN).swapaxes(0, 1)
    loops = network.tail == network.head
    opposite = (network.tail[one] == network.head[other]) & (
        network.head[one] == network.tail[other]
    )
    assert strips.is_paired and np.where(loops[one], loops[other], opposite).all()
    # As many arcs rise as fall round this cycle, but none has an opposite.
    one_way = np.append(tail, [0, 2, 1, 3]), np.append(head, [2, 1, 3, 0]), nodes
    assert not build_strips(*analysed(*one_way))[0].is_paired


def test_a_stack_may_mix_graphs_that_pair_with_those_that_do_not(as_if_large):
    as_if_large(1)
    tail, head, nodes = of_family("grid", 10)
    graphs = [(tail, head, nodes), (tail[1:], head[1:], nodes)]
    layout = Analysis(graphs, padded_sizes(nodes, tail.size), "cpu", stacked=True).layout
    assert not layout.is_paired


def test_meshes_of_like_size_have_one_shape():
    def mesh(rng):
        corners = Delaunay(rng.random((rng.integers(3000, 3301), 2))).simplices
        return corners.ravel(), np.roll(corners, 1, 1).ravel(), int(corners.max()) + 1

    assert len({shapes(mesh(np.random.default_rng(seed))) for seed in range(20)}) == 1


def test_small_graphs_of_one_bucket_have_one_shape():
    graphs = multigraph(150, 900), path(256), of_family("grid", 15), of_family("crossing", 12)
    assert len({shapes(graph) for graph in graphs}) == 1


def test_peeling_low_degrees_adds_little_fill(monkeypatch):
    tail, head, nodes = shuffled(*of_family("mesh", 50))
    kept = (tail < head) & (np.random.default_rng(0).random(tail.size) < 0.5)
    plain = analysed(tail[kept], head[kept], nodes)[1]
    monkeypatch.setattr("jaxflow.tree._ordering._PEELED_NODES", 100)
    peeled = analysed(tail[kept], head[kept], nodes)[1]
    np.testing.assert_array_equal(np.sort(peeled.rank), np.sort(plain.rank))
    assert (peeled.rank != plain.rank).any()
    assert peeled.boundary.sum() <= 1.05 * plain.boundary.sum()


@pytest.mark.parametrize("arcs", [1, 10_000, 39_999])
def test_a_large_forest_is_peeled_to_a_shallow_tree(arcs):
    tail = 2 * np.arange(arcs) if arcs < 20_000 else np.arange(arcs)
    dissection = analysed(tail, tail + 1, 40_000)[1]
    depth = np.zeros(dissection.parent.size + 1, int)
    for vertex, parent in reversed(list(enumerate(dissection.parent))):
        depth[vertex] = depth[parent] + 1
    assert depth.max() <= 3 * np.log2(40_000)


def test_strips_that_would_not_fit_are_refused(monkeypatch):
    network, dissection = analysed(*of_family("volume", 100))
    monkeypatch.setattr(limits, "available_memory", lambda: 300 * network.num_arcs + 10**6)
    with pytest.raises(limits.TooLargeError, match=r"separators reach .* of memory"):
        build_strips(network, dissection)


def test_strips_beyond_32_bit_indices_are_refused(monkeypatch):
    network, dissection = analysed(*path(2**17))
    monkeypatch.setattr(limits, "available_memory", lambda: 2**60)
    dense = dissection._replace(boundary=np.arange(2**17)[::-1])
    with pytest.raises(limits.TooLargeError, match=r"the limit is 2\*\*31"):
        build_strips(network, dense)
