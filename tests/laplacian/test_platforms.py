"""`Laplacian` on the layout for a GPU."""

import jax
import numpy as np
from scipy import sparse

import jaxflow
from jaxflow._graph import tables_of
from tests.graphs import of_family, slots_by_front
from tests.support import dense


def test_the_step_and_the_updates_read_one_tree():
    tables = tables_of(jaxflow.Graph(*of_family("mesh", 20), platform="gpu"), ["layout", "tree"])
    assert tables.layout is tables.tree


def test_a_graph_solves_and_reweights_in_its_wider_batches():
    rng, (tail, head, nodes) = np.random.default_rng(0), of_family("mesh", 20)
    # Cliques round one node are too many to be its children, and too large to be merged away.
    cliques = np.pad(nodes + np.arange(560).reshape(-1, 8), ((0, 0), (1, 0)))
    low, high = np.triu_indices(9, 1)
    ends = np.append(tail, cliques[:, low]), np.append(head, cliques[:, high])
    graph = jaxflow.Graph(*ends, platform="gpu")
    tree = jax.device_get(tables_of(graph, ["tree"]).tree)
    eliminates = [(tree.node[own] < tree.num_nodes).any() for own, _ in slots_by_front(tree)]
    assert sum(eliminates) < (tree.level >= 0).sum()  # some fronts only add up their children
    weights, demand = dense.eight_decades(rng, graph.num_arcs), rng.normal(size=graph.num_nodes)
    arcs, incidence = rng.choice(graph.num_arcs, 5, replace=False), dense.incidence(graph)
    potential = jaxflow.Laplacian(graph, weights).reweight(arcs, 1e5, donate=True).solve(demand)
    weights[arcs] = 1e5
    routed = incidence.T @ sparse.diags_array(weights) @ incidence @ np.asarray(potential)
    np.testing.assert_allclose(routed, demand - demand.mean(), atol=1e-8)
