"""The dense top of the strips, and their parts on several cores."""

import functools

import jax
import numpy as np
import pytest

from jaxflow.cholesky import empty_factor, factorise, renumbered, sweep
from jaxflow.network import build_network
from jaxflow.tree import build_strips, dissect
from jaxflow.tree._strips import pad_alike
from tests.graphs import of_family, path, with_hub
from tests.support.compiled import copies_in_loops
from tests.support.star_mesh import by_star_mesh, conductances, spoilt

pytestmark = pytest.mark.thorough

NODES, ARCS = 4096, 2**15


def cliques():
    """Two that do not touch, so that nothing separates them."""
    tail, head = np.triu_indices(176, 1)
    return np.append(tail, tail + 176), np.append(head, head + 176), 352


GRAPHS = {
    "volume": lambda: of_family("volume", 58),
    "volume with a hub": lambda: with_hub(*of_family("volume", 45)),
    "expander": lambda: (*np.random.default_rng(0).integers(0, 700, (2, 4000)), 700),
    "cliques": cliques,
}


@functools.cache
def case(name):
    """A network, weights over twenty decades, and the potentials that route a demand."""
    tail, head, nodes = GRAPHS[name]()
    network, rng = build_network(tail, head, NODES, ARCS), np.random.default_rng(3)
    weights = (10 ** rng.uniform(-10, 10, ARCS) * (rng.random(ARCS) < 0.9)).astype(np.float32)
    ground, demand = (10 ** rng.uniform(-13, -7, NODES)).astype(np.float32), rng.random(NODES)
    expected = by_star_mesh(conductances(network, weights), ground.astype(float), demand)
    return network, dissect(network, nodes), weights, ground, demand, expected


@jax.jit
def potentials(strips, weights, ground, demand):
    storage = jax.tree.map(spoilt, empty_factor(strips, weights.dtype))
    return sweep(strips, factorise(strips, weights, ground, storage), demand)


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 2e-5)])
def test_a_dense_top_keeps_its_relative_accuracy(name, dtype, tolerance, as_if_large):
    as_if_large(1)
    network, dissection, weights, ground, demand, expected = case(name)
    # Padded to one shape, so that one program serves them all.
    strips = pad_alike([build_strips(*case(x)[:2], may_pair=False)[0] for x in (name, *GRAPHS)])[0]
    assert strips.first[-1, 3] > 20
    result = potentials(strips, weights.astype(dtype), ground, demand)
    np.testing.assert_allclose(result, expected, rtol=tolerance)


def test_paired_arcs_keep_it_in_float64(as_if_large):
    as_if_large(1)
    network, dissection, weights, ground, demand, expected = case("volume")
    strips = build_strips(network, dissection)[0]
    assert strips.is_paired
    result = potentials(strips, weights.astype(float), ground, demand)
    np.testing.assert_allclose(result, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "cores"), [("volume", 2), ("volume", 5), ("volume with a hub", 3), ("cliques", 2)]
)
def test_cores_side_by_side_keep_it_too(name, cores, as_if_large):
    as_if_large(cores)
    network, dissection, weights, ground, demand, expected = case(name)
    strips, sharing = build_strips(network, dissection, cores)
    assert sharing.root.cores >= min(cores, 3) and strips.is_paired == (name == "volume")
    layout = renumbered(strips, sharing)
    factor, results = jax.tree.map(spoilt, empty_factor(layout, np.float32)), []
    for _ in range(2):
        factor = factorise(layout, weights[strips.arc], ground[strips.node], factor)
        results.append(np.asarray(sweep(layout, factor, demand[strips.node]))[strips.vertex])
    np.testing.assert_allclose(results[0], expected, rtol=2e-5)
    np.testing.assert_array_equal(*results)


def test_no_loop_of_a_dense_top_copies_a_large_array(as_if_large):
    as_if_large(1)
    network, dissection, *data, _ = case("volume")
    text = potentials.lower(build_strips(network, dissection)[0], *data).compile().as_text()
    assert copies_in_loops(text) == []


@pytest.mark.parametrize("cores", [2, 3, 4])
def test_parts_are_balanced_and_touch_only_the_parts_above(cores, as_if_large):
    as_if_large(cores)
    tail, head, nodes = of_family("mesh", 128)
    network = build_network(tail, head, nodes, tail.size)
    strips, sharing = build_strips(network, dissect(network, nodes), cores)
    ends, lengths = np.sort(strips.vertex[np.stack([tail, head])], axis=0), []

    def check(part):
        if not part.halves:
            lengths.append(part.stop - part.start)
            return
        middle = part.halves[1].earliest
        assert not ((ends[0] < middle) & (ends[1] >= middle) & (ends[1] < part.start)).any()
        for half in part.halves:
            check(half)

    check(sharing.root)
    assert len(lengths) == cores
    assert max(lengths) < 1.4 * nodes / cores


def test_a_tree_that_is_a_chain_is_left_whole(as_if_large):
    as_if_large(2)
    tail, head, nodes = path(512)
    network = build_network(tail, head, nodes, 512)
    chain = dissect(network, nodes, known=np.arange(nodes))
    assert build_strips(network, chain, 2)[1].root == (0, nodes, (), 0, 0)
