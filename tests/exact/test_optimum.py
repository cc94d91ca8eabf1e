"""Optimal flows, against SciPy and against the certificate that comes with each."""

import jax
import numpy as np
import pytest

import jaxflow
from tests.graphs import multigraph, of_family, path
from tests.support import families, judge
from tests.support.certificates import Problem, check_optimal
from tests.support.problems import KINDS

pytestmark = pytest.mark.usefixtures("every_solver")
PUBLISHED = {
    "glpk_sample.min": 213,
    "Network1.dmx": 250408004,
    "graph_100m_8j_100t_10p.in": 547488,
    "road_flow_01_DC_a.min": 96472800,
    "netgen_8_08a.min": 142274536,
    "circulation_100_0_10.min": -352582,
    "goto_8_08a.min": 560870539,
    "gridgraph_128x128.min": 12591427936,
}
GRAPHS = {
    "grid": lambda seed: of_family("grid", 13 + seed % 4),
    "mesh": lambda seed: of_family("mesh", 12, seed),
    "multigraph": lambda seed: multigraph(200, 800, seed),
}


def feasible_problem(tail, head, num_nodes, rng):
    """Negative costs, lower bounds, fixed arcs and arcs with no limit."""
    lower = rng.integers(-3, 4, tail.size)
    capacity = lower + rng.integers(0, 20, tail.size)
    flow = rng.integers(lower, capacity + 1)
    supply = (np.bincount(tail, flow, num_nodes) - np.bincount(head, flow, num_nodes)).astype(int)
    cost = rng.integers(-10, 30, tail.size)
    capacity[(cost > 0) & (rng.random(tail.size) < 0.3)] = np.iinfo(np.int64).max
    return Problem(num_nodes, tail, head, cost, supply, capacity, lower)


def solved(problem):
    solution = judge.solve(problem).check()
    judge.judge(problem, solution)
    return solution


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", GRAPHS)
def test_whole_data(name, seed):
    solved(feasible_problem(*GRAPHS[name](seed), np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", range(3))
def test_real_costs_give_a_whole_flow(seed):
    rng = np.random.default_rng(seed)
    problem = feasible_problem(*GRAPHS["grid"](seed), rng)
    flow = solved(problem._replace(cost=problem.cost * rng.random(problem.cost.size))).flow
    np.testing.assert_array_equal(flow, np.round(flow))


@pytest.mark.parametrize("name", ["grid", "crossing", "emd", "residues"])
def test_families(name):
    n, tail, head, cost, capacity, supply = families.FAMILIES[name](16, 5)
    solved(Problem(n, tail, head, cost, supply, capacity))


@pytest.mark.parametrize("tight", [False, True])
def test_a_long_path(tight):
    tail, head, n = path(256)
    supply = np.zeros(n, int)
    supply[[0, -1]] = 7, -7
    problem = Problem(
        n, tail, head, np.full(n - 1, 1000), supply, np.full(n - 1, 7 if tight else 9)
    )
    assert solved(problem).objective == 7 * 1000 * 255


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough
def test_a_share_of_the_differential_run(kind):
    outcomes = [judge.run(index, seed=7) for index in judge.indices(6, [kind])]
    assert [outcome for outcome in outcomes if outcome.failure] == []


@pytest.mark.parametrize(("seed", "index"), [(1, 4166), (4, 122975), (4, 133123)])
def test_small_costs_settle_beside_huge_ones_that_are_in_use(seed, index):
    assert not judge.run(index, seed).failure


@pytest.mark.slow
def test_tied_transport_needs_one_pass():
    n, tail, head, cost, _, supply = families.emd(256)
    solution = jaxflow.solve(jaxflow.Graph(tail, head, n), cost, supply).check()
    check_optimal(Problem(n, tail, head, cost, supply), solution.flow, solution.potential)
    assert solution.steps < 30  # a pass takes about 20


def test_no_flow_idles_round_a_free_cycle():
    graph = jaxflow.Graph([0, 1, 1, 2], [1, 0, 2, 1])
    assert jaxflow.solve(graph, [0, 0, 1, 1], [5, 0, -5]).flow.tolist() == [5, 0, 5, 0]


def test_an_empty_graph():
    solution = jaxflow.solve(jaxflow.Graph([], []), [], []).check()
    assert (solution.objective, solution.flow.shape, solution.potential.shape) == (0, (0,), (0,))


def test_other_small_graphs_compile_nothing(caplog):
    solved(feasible_problem(*multigraph(20, 60), np.random.default_rng(0)))
    with jax.log_compiles():
        for n in range(10, 30, 3):
            solved(feasible_problem(*multigraph(n, 3 * n, n), np.random.default_rng(n)))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_the_program_holds_no_graph_and_no_callback():
    tail, head, n = of_family("grid", 50)
    problem = feasible_problem(tail, head, n, np.random.default_rng(0))
    text = jax.jit(jaxflow.solve).lower(jaxflow.Graph(tail, head), *problem[3:]).as_text()
    assert "callback" not in text
    assert max(len(line) for line in text.splitlines() if "constant" in line) < tail.size


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_public_files(name, public_data):
    graph, *data = jaxflow.read_dimacs(public_data / name)
    solution = jaxflow.solve(graph, *data).check()
    problem = Problem(graph.num_nodes, graph.tail, graph.head, *data)
    assert check_optimal(problem, solution.flow, solution.potential) == PUBLISHED[name]
