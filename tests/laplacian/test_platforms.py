"""`Laplacian` on the layout for a GPU."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxflow
from jaxflow._graph import tables_of
from tests.graphs import of_family
from tests.laplacian import dense


def tree(ends, platform):
    return tables_of(jaxflow.Graph(*ends, platform=platform), ["tree"]).tree


def alike(ends):
    cpu, gpu = (jax.tree.leaves(tree(ends, platform)) for platform in ("cpu", "gpu"))
    return all(map(np.array_equal, cpu, gpu))


@pytest.mark.parametrize("side", [4, 12, 32])
def test_small_graphs_have_one_tree_so_the_other_tests_cover_both_platforms(side):
    assert alike(of_family("mesh", side))


def test_a_larger_graph_solves_and_reweights_in_its_wider_batches():
    rng, ends = np.random.default_rng(0), of_family("mesh", 56)
    assert not alike(ends)
    graph = jaxflow.Graph(*ends, platform="gpu")
    weights, demand = dense.eight_decades(rng, graph.num_arcs), rng.normal(size=graph.num_nodes)
    arcs, incidence = rng.choice(graph.num_arcs, 5, replace=False), dense.incidence(graph)
    potential = jaxflow.Laplacian(graph, weights).reweight(arcs, 1e5, donate=True).solve(demand)
    weights[arcs] = 1e5
    routed = incidence.T @ sparse.diags_array(weights) @ incidence @ np.asarray(potential)
    np.testing.assert_allclose(routed, demand - demand.mean(), atol=1e-8)
