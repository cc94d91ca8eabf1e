"""Each way of having no optimum, with its proof and its message."""

import numpy as np
import pytest

import jaxflow
from jaxflow import Status
from jaxflow.exact import Proposal
from tests.graphs import path
from tests.support import families
from tests.support.certificates import Problem, check_cut, check_cycle
from tests.support.judge import solve

pytestmark = pytest.mark.usefixtures("every_solver")
DIAMOND = Problem(4, [0, 0, 1, 2], [1, 2, 3, 3], [1, 1, 1, 1], [8, 0, 0, -8], [5, 5, 3, 4])


def test_a_narrow_cut_is_named_with_its_shortfall():
    solution = solve(DIAMOND)
    assert solution.status == Status.INFEASIBLE
    assert check_cut(DIAMOND, solution.cut) == 1
    assert "1 more than the 2 arcs" in solution.message
    assert (solution.flow == np.iinfo(np.int64).min).all()
    with pytest.raises(jaxflow.SolveError, match="Infeasible"):
        solution.check()


@pytest.mark.parametrize(("supply", "words"), [(11, "3 more supply"), (6, "2 more demand")])
def test_unbalanced_supplies_need_no_iteration(supply, words):
    solution = solve(DIAMOND._replace(supply=[supply, 0, 0, -8], capacity=None))
    assert (solution.status, solution.steps) == (Status.INFEASIBLE, 0)
    assert words in solution.message


def test_a_cut_takes_about_as_many_steps_as_a_solve():
    n, tail, head, cost, capacity, supply = families.crossing(16, 1)
    problem = Problem(n, tail, head, cost, supply, capacity)
    wall = (head == tail + 1) & (tail % 16 == 7)
    blocked = problem._replace(capacity=np.where(wall, 300 - (tail == 7), capacity))
    solution = solve(blocked)
    assert check_cut(blocked, solution.cut) == 1
    assert solution.steps <= 3 * solve(problem, method=jaxflow.PredictorCorrector()).steps


def test_a_long_negative_cycle_is_found_whole():
    tail, head, n = path(250)
    cost = np.append(np.ones(n - 1, int), -n)
    problem = Problem(n, np.append(tail, n - 1), np.append(head, 0), cost, np.zeros(n, int))
    solution = solve(problem)
    assert solution.status == Status.UNBOUNDED
    assert check_cycle(problem, solution.cycle) == -1
    assert "250 arcs" in solution.message


def test_infeasible_outranks_unbounded():
    looped = Problem(
        4, [0, 0, 1, 2, 1], [1, 2, 3, 3, 1], [1, 1, 1, 1, -1], [8, 0, 0, -8], [5, 5, 3, 4, np.inf]
    )
    solution = solve(looped)
    assert solution.status == Status.INFEASIBLE
    assert np.isnan(solution.flow).all() and not solution.cycle.any()
    assert solve(looped._replace(supply=[7, 0, 0, -7])).status == Status.UNBOUNDED


def test_a_cycle_that_is_free_on_paper_is_not_unbounded():
    solution = solve(Problem(3, [0, 1, 2], [1, 2, 0], [-0.1, -0.2, 0.3], [1, -1, 0]))
    assert solution.check().objective == pytest.approx(-0.1)


def test_running_out_of_steps():
    n, tail, head, cost, capacity, supply = families.grid(5)
    method = jaxflow.PredictorCorrector(max_steps=1)
    solution = jaxflow.solve(jaxflow.Graph(tail, head), cost, supply, capacity, method=method)
    assert (solution.status, solution.steps) == (Status.NOT_CONVERGED, 1)
    assert "max_steps" in solution.message


@pytest.mark.parametrize(("cost", "supply"), [([1, 1], [1, -1]), ([1, -2], [0, 0])])
def test_a_proposal_is_not_believed(cost, supply):
    class NothingMoves(jaxflow.ShortestPaths):
        def propose(self, tables, program):
            flow, nodes = np.zeros(program.cost.shape), np.zeros(program.supply.shape)
            return Proposal(flow, nodes, nodes > 0, np.True_, nodes, np.int32(0))

    solution = jaxflow.solve(jaxflow.Graph([0, 1], [1, 0]), cost, supply, 4, method=NothingMoves())
    assert solution.status == Status.NOT_CONVERGED
    assert "max_steps" not in solution.message


def test_an_infinite_penalty_is_told_to_be_finite():
    solution = jaxflow.solve(jaxflow.Graph([0], [1]), 1.0, [2, -1], penalty=np.inf)
    assert solution.status == Status.INFEASIBLE and "finite `penalty`" in solution.message


def test_unsigned_64_bit_capacities_are_taken():
    capacity = np.uint64([3, 2**64 - 1])
    solution = jaxflow.solve(jaxflow.Graph([0, 0], [1, 1]), [1, 2], [5, -5], capacity).check()
    assert solution.flow.tolist() == [3, 2]
