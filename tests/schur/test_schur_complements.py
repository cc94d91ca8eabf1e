"""Each front's complement and the whole operator, against dense linear algebra."""

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow.schur._dynamic import DynamicSchur, complement
from jaxflow.schur._links import iota
from jaxflow.schur._paths import chunk_of
from tests.graphs import slots_by_front
from tests.support import dense
from tests.support.schur import entries_by_level, spectral_error

pytestmark = pytest.mark.thorough

# Large enough that boundaries of a few dozen vertices are sampled with the default constant.
EPSILON = 0.8
ROUNDING = 1e-5

# The lattice's separators are larger, so it needs executables of its own.
families = pytest.mark.parametrize(
    "name", ["grid", "mesh", pytest.param("volume", marks=pytest.mark.slow)]
)
modes = pytest.mark.parametrize("epsilon", [0.0, EPSILON])


@jax.jit
def all_fronts(structure, numbers):
    tree, links, layout = structure
    schur = DynamicSchur(links, layout, numbers)
    chunks = [
        chunk_of(links, kind, links.first_front[kind] + iota(shape.fronts))
        for kind, shape in enumerate(tree.shapes)
    ]
    return [complement(tree, schur, chunk) for chunk in chunks]


def front_errors(lap, laplacian):
    """For each front with a boundary: its spectral error, and its edges kept and exact."""
    tree, links, _ = jax.device_get(lap._structure)
    classes = jax.device_get(all_fronts(lap._structure, lap._state.numbers))
    complements, slots = [block for blocks in classes for block in blocks], slots_by_front(tree)
    below = [[] for _ in range(links.none + 1)]
    found = []
    for front in links.order[links.kind[links.order] < len(tree.classes)]:
        own, boundary = (
            nodes[nodes < lap.num_nodes] for nodes in map(tree.node.take, slots[front])
        )
        interior = [*below[front], *own]
        below[links.parent[front]] += interior
        neighbours = np.setdiff1d(np.flatnonzero(laplacian[interior].any(0)), interior)
        np.testing.assert_array_equal(np.sort(boundary), neighbours)
        stored, size = complements[front], boundary.size
        assert not stored[size:].any()
        if size:
            exact = dense.region_complement(laplacian, interior, boundary)
            error = dense.conductance_error(stored[:size, :size], exact)
            found.append((error, np.count_nonzero(stored), np.count_nonzero(exact)))
    return np.array(found).T


def assert_within_epsilon(lap, graph, weights):
    laplacian = dense.matrix(graph, weights)
    errors, kept, exact = front_errors(lap, laplacian)
    inverse = np.asarray(jax.vmap(lap.solve)(np.eye(1024)[:, : graph.num_nodes]))
    whole = dense.operator_error(laplacian, inverse[: graph.num_nodes])
    assert max(errors.max(), whole) < lap.epsilon + ROUNDING
    if lap.epsilon:
        assert (kept < 0.7 * exact).any()
        assert min(errors.max(), whole) > 100 * ROUNDING
        demand = np.random.default_rng(1).standard_normal(graph.num_nodes)
        potential = dense.pseudo_inverse(laplacian) @ demand
        error = dense.energy_error(laplacian, lap.solve(demand), potential)
        assert error < min(np.expm1(whole), dense.SAMPLING_ERROR)


@modes
@families
@pytest.mark.parametrize("equal", [False, True], ids=["eight decades", "equal weights"])
def test_fronts_and_operator_are_within_epsilon(name, epsilon, equal):
    graph = dense.family(name)
    weights = dense.eight_decades(np.random.default_rng(0), graph.num_arcs) ** (not equal)
    lap = dense.updatable(graph, weights, epsilon, jax.random.key(0))
    assert_within_epsilon(lap, graph, weights)


@modes
@families
def test_hundreds_of_updates_leave_it_as_good_as_new(name, epsilon):
    graph, rng = dense.family(name), np.random.default_rng(2)
    weights = dense.eight_decades(rng, graph.num_arcs)
    lap = jaxflow.Laplacian(graph, weights, epsilon, jax.random.key(2))
    for _ in range(200):
        arcs = rng.choice(graph.num_arcs, rng.integers(1, 6), replace=False)
        weights[arcs] = dense.eight_decades(rng, arcs.size)
        lap = lap.reweight(arcs, weights[arcs], donate=True)
    np.testing.assert_array_equal(lap.weights, weights)
    assert_within_epsilon(lap, graph, weights)
    if epsilon == 0:
        fresh = dense.updatable(graph, weights)._state.numbers
        np.testing.assert_allclose(lap._state.numbers.factor, fresh.factor, rtol=1e-12)
        np.testing.assert_allclose(lap._state.numbers.cells, fresh.cells, rtol=1e-12)


def test_the_key_decides_the_sample_and_each_update_draws_again():
    graph = dense.family("mesh")
    first, again, other = (
        jaxflow.Laplacian(graph, 1.0, EPSILON, jax.random.key(seed)) for seed in (0, 0, 1)
    )
    demand = np.random.default_rng(0).standard_normal(graph.num_nodes)
    potential = first.solve(demand)
    np.testing.assert_array_equal(again.solve(demand), potential)
    assert not np.allclose(other.solve(demand), potential)
    assert not np.allclose(again.with_weights(1.0, donate=True).solve(demand), potential)


def test_sampling_keeps_the_components_that_zero_weights_leave():
    graph, rng = dense.family("mesh"), np.random.default_rng(3)
    weights = dense.eight_decades(rng, graph.num_arcs) * (rng.random(graph.num_arcs) < 0.6)
    laplacian, demand = dense.matrix(graph, weights), rng.standard_normal(graph.num_nodes)
    lap = jaxflow.Laplacian(graph, weights, EPSILON, jax.random.key(3))
    exact = dense.pseudo_inverse(laplacian) @ demand
    assert 0 < dense.energy_error(laplacian, lap.solve(demand), exact) < dense.SAMPLING_ERROR


def test_it_preconditions_conjugate_gradients():
    graph, rng = dense.family("grid"), np.random.default_rng(4)
    weights = dense.eight_decades(rng, graph.num_arcs)
    laplacian, demand = dense.matrix(graph, weights), rng.standard_normal(graph.num_nodes)
    demand -= demand.mean()
    exact = dense.pseudo_inverse(laplacian) @ demand
    lap = jaxflow.Laplacian(graph, weights, EPSILON, jax.random.key(4))
    # A condition number of e^2ε gains a factor tanh(ε/2) = 0.38 a step.
    x, _ = jax.scipy.sparse.linalg.cg(lap.matvec, demand, M=lap.solve, tol=1e-9, maxiter=16)
    assert dense.energy_error(laplacian, x, exact) < 1e-6
    assert dense.energy_error(laplacian, lap.solve(demand), exact) > 1e-4


@pytest.mark.slow
def test_a_large_mesh_is_sampled_with_the_default_constant():
    graph = dense.family("mesh", 160)
    weights = dense.eight_decades(np.random.default_rng(0), graph.num_arcs)
    lap = jaxflow.Laplacian(graph, weights, 0.5, jax.random.key(0))
    assert any(row["kept"] < 0.6 * row["dense entries"] for row in entries_by_level(lap))
    assert 1e-4 < spectral_error(lap, jaxflow.Laplacian(graph, weights)) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "side"), [("grid", 56), ("volume", 52)])
def test_fronts_of_unrounded_trees_are_within_epsilon(name, side):
    graph = dense.family(name, side)
    weights = dense.eight_decades(np.random.default_rng(0), graph.num_arcs)
    lap = jaxflow.Laplacian(graph, weights, 0.5, jax.random.key(0))
    errors, kept, exact = front_errors(lap, dense.matrix(graph, weights))
    assert errors.max() < 0.5
    assert (kept < exact).any()
