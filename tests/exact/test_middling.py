"""Real data that is tight to within its rounding, or that spans many decades."""

import numpy as np
import pytest

import jaxflow
from tests.support import middling
from tests.support.certificates import Problem, Rejected, check_optimal

pytestmark = pytest.mark.thorough

INTERIOR = jaxflow.PredictorCorrector()


@pytest.mark.parametrize("index", range(2 * len(middling.KINDS)))
def test_real_data_takes_about_the_steps_of_whole_data(index):
    outcome = middling.run(index, seed=1, method=INTERIOR, sizes=(2000,))
    assert outcome.failure is None


def test_the_judge_of_float32_answers_rejects_a_flow_that_is_only_feasible():
    problem, _ = middling.generate("full arcs", 2000, np.float32, 0)
    graph = jaxflow.Graph(problem.tail, problem.head, problem.num_nodes)
    other = jaxflow.solve(graph, problem.cost[::-1], problem.supply, problem.capacity).check()
    with pytest.raises(Rejected, match="duality gap"):
        middling.check_single(problem, other)


def test_supplies_over_many_decades_take_few_passes():
    nodes, rng = 24_000, np.random.default_rng(0)
    hub, leaf = np.repeat([0, 1], nodes - 2), np.tile(np.arange(2, nodes), 2)
    tail, head = np.append(hub, leaf), np.append(leaf, hub)
    cost, supply = rng.integers(1, 1000, tail.size), rng.lognormal(0, 5, nodes)
    supply[nodes // 2 :] *= -supply[: nodes // 2].sum() / supply[nodes // 2 :].sum()
    problem = Problem(nodes, tail, head, cost, supply)
    solution = jaxflow.solve(
        jaxflow.Graph(tail, head), problem.cost, supply, method=INTERIOR
    ).check()
    check_optimal(problem, solution.flow, solution.potential, solution.objective)
    assert solution.steps <= 60


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    "method", [jaxflow.NetworkSimplex(), INTERIOR], ids=["simplex", "interior"]
)
def test_the_supply_that_a_float32_solve_met_is_solved_again(seed, method):
    outcome = middling.run(middling.KINDS.index("met supply"), seed, method, sizes=(15_000,))
    assert (outcome.bits, outcome.failure) == (32, None)
