"""Different graphs under one `vmap` or `scan`."""

import pickle

import jax
import numpy as np
import pytest
from jax import lax

import jaxflow
from tests.support import families
from tests.support.certificates import Problem
from tests.support.reference import solve_with_scipy

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.thorough]


@pytest.fixture
def members(platform):
    """Meshes in two buckets of size, and a graph with no arcs."""
    meshes = [families.mesh(side, side) for side in (3, 4, 5, 7)]
    rng = np.random.default_rng(0)
    problems = [
        Problem(n, tail, head, cost * rng.uniform(1, 2, cost.size), 1.0 * supply, 1.0 * capacity)
        for n, tail, head, cost, capacity, supply in meshes
    ]
    return [*problems, Problem(2, *np.zeros((2, 0), int), np.zeros(0), np.zeros(2), np.zeros(0))]


def stacked(members):
    """The graphs and their data, padded with values that would spoil any answer."""
    graphs = jaxflow.Graph.stack([jaxflow.Graph(p.tail, p.head, p.num_nodes) for p in members])
    sizes = {"cost": graphs.num_arcs, "supply": graphs.num_nodes, "capacity": graphs.num_arcs}

    def padded(values, size):
        return np.append(values, np.resize([np.nan, -7, -np.inf], size - values.size))

    return graphs, *(
        np.stack([padded(getattr(p, k), size) for p in members]) for k, size in sizes.items()
    )


def test_each_member_gets_its_own_optimum_and_gradient(members):
    def objective(graph, *data):
        solution = jaxflow.solve(graph, *data, method=jaxflow.PredictorCorrector())
        return solution.objective, solution

    gradients, solutions = jax.jit(jax.vmap(jax.grad(objective, (1, 2), has_aux=True)))(
        *stacked(members)
    )
    solutions.check()
    np.testing.assert_array_equal(gradients[0], solutions.flow)
    np.testing.assert_array_equal(gradients[1], solutions.potential)
    for index, problem in enumerate(members[:-1]):
        assert solutions.objective[index] == pytest.approx(
            float(solve_with_scipy(problem).objective)
        )
        assert not solutions.flow[index, problem.tail.size :].any()
        assert not solutions.potential[index, problem.num_nodes :].any()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"penalty": 900.0}, {"smoothing": 50.0}])
def test_scan(members, options):
    def step(_, member):
        return None, jaxflow.solve(*member, **options)

    solutions = lax.scan(step, None, stacked(members))[1].check()
    for index, problem in enumerate(members):
        graph = jaxflow.Graph(problem.tail, problem.head, problem.num_nodes)
        assert solutions.objective[index] == pytest.approx(
            float(jaxflow.solve(graph, *problem[3:], **options).objective)
        )


def test_counts_pickles_and_misuse(members):
    graphs = stacked(members)[0]
    assert (graphs.num_nodes, graphs.num_arcs) == (49, members[3].tail.size)
    np.testing.assert_array_equal(graphs.head[0, : members[0].head.size], members[0].head)
    assert pickle.loads(pickle.dumps(graphs)) == graphs
    with pytest.raises(ValueError, match="stack of 5 graphs.*vmap"):
        jaxflow.solve(graphs, 1, 0)
    with pytest.raises(ValueError, match="itself a stack"):
        jaxflow.Graph.stack([graphs])
    with pytest.raises(ValueError, match="no graphs"):
        jaxflow.Graph.stack([])
    with pytest.raises(ValueError, match="platform"):
        jaxflow.Graph.stack([jaxflow.Graph([0], [1], platform=name) for name in ("cpu", "gpu")])
