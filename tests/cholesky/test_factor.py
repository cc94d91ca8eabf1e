import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxflow.network import padded_sizes
from jaxflow.schur._dynamic import allocate, refresh
from jaxflow.schur._sweep import sweep
from jaxflow.tree import Analysis, WithHub
from tests.graphs import multigraph, of_family, path, with_hub

GRAPHS = {
    "one front": lambda: multigraph(30, 100),
    "multigraph": lambda: multigraph(250, 900),
    "hub": lambda: with_hub(*of_family("grid", 14)),
    "mesh": lambda: of_family("mesh", 47),
}


def tree_of(tail, head, nodes):
    return Analysis([(tail, head, nodes)], padded_sizes(nodes, tail.size), "cpu").tree


@jax.jit
def potentials(tree, weights, ground, demand):
    return sweep(tree, refresh(tree, allocate(tree, weights), weights, ground).factor, demand)


def laplacian(tree, weights, ground):
    matrix = np.diag(ground.astype(float))
    tail, head = np.asarray(tree.tail), np.asarray(tree.head)
    weights = np.where(tail == head, 0, weights.astype(float))
    for rows, columns, sign in (tail, tail, 1), (head, head, 1), (tail, head, -1), (head, tail, -1):
        np.add.at(matrix, (rows, columns), sign * weights)
    return matrix


@pytest.mark.parametrize("name", GRAPHS)
def test_sweeps_match_a_dense_solve(name):
    rng = np.random.default_rng(1)
    tree = tree_of(*GRAPHS[name]())
    weights = 10 ** rng.uniform(-3, 3, tree.num_arcs)
    ground, demand = rng.uniform(0.01, 1, tree.num_nodes), rng.normal(size=tree.num_nodes)
    expected = np.linalg.solve(laplacian(tree, weights, ground), demand)
    np.testing.assert_allclose(potentials(tree, weights, ground, demand), expected, atol=1e-8)


@pytest.mark.parametrize("name", GRAPHS)
def test_floating_components_route_a_balanced_demand(name):
    rng = np.random.default_rng(2)
    tree = tree_of(*GRAPHS[name]())
    weights = rng.uniform(0.1, 1, tree.num_arcs) * (rng.random(tree.num_arcs) < 0.4)
    ground = np.zeros(tree.num_nodes)
    matrix = laplacian(tree, weights, ground)
    demand = matrix @ rng.normal(size=tree.num_nodes)
    np.testing.assert_allclose(
        matrix @ potentials(tree, weights, ground, demand), demand, atol=1e-9
    )


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_weights_over_thirty_decades_keep_their_relative_accuracy(dtype, tolerance):
    """Along a path resistances add, which is exact where a dense solve would fail."""
    tree = tree_of(*path(256))
    weights = (10 ** np.random.default_rng(3).uniform(-15, 15, tree.num_arcs)).astype(dtype)
    ground, demand = np.zeros((2, 256), dtype)
    ground[0], demand[-1] = 1, 1
    expected = np.cumsum(np.append(1, 1 / weights[:255].astype(float)))
    np.testing.assert_allclose(potentials(tree, weights, ground, demand), expected, rtol=tolerance)


def test_a_hub_is_a_node_held_at_zero():
    tables = SimpleNamespace(tree=tree_of(*GRAPHS["multigraph"]()))
    rng, tree = np.random.default_rng(4), WithHub(tables).tree
    weights, demand = rng.uniform(0.1, 1, tree.num_arcs), rng.normal(size=tree.num_nodes)
    ground = rng.random(tree.num_nodes)
    expected = np.linalg.solve(laplacian(tree, weights, ground)[:-1, :-1], demand[:-1])
    np.testing.assert_allclose(potentials(tree, weights, ground, demand), [*expected, 0], atol=1e-9)


def test_panels_are_updated_in_place():
    tree = tree_of(*GRAPHS["mesh"]())
    weights, ground = np.ones(tree.num_arcs), np.ones(tree.num_nodes)
    text = potentials.lower(tree, weights, ground, ground).compile().as_text()
    in_loops = text[: text.index("ENTRY")]
    assert f"f64[{tree.starts.panel[-1]}]" in in_loops
    assert not re.search(rf"f64\[{tree.starts.panel[-1]}\]\S* copy\(", in_loops)
