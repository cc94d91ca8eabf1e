"""Real problems that are degenerate but for their rounding, through the whole solve."""

import math

import numpy as np
import pytest

import jaxflow
from tests.support.certificates import Problem, check_optimal

pytestmark = pytest.mark.thorough

METHODS = pytest.mark.parametrize(
    "method", [jaxflow.NetworkSimplex(), jaxflow.PredictorCorrector()], ids=["simplex", "interior"]
)


def supplies(nodes, tail, head, flow):
    return np.array([math.fsum([*flow[tail == v], *-flow[head == v]]) for v in range(nodes)])


@METHODS
def test_costs_that_are_differences_of_potentials_make_every_flow_optimal(method):
    for rng in map(np.random.default_rng, range(40)):
        (tail, head), potential = rng.integers(0, 30, (2, 128)), rng.normal(0, 10, 30).round(1)
        supply = supplies(30, tail, head, rng.integers(0, 4, 128))
        cost, graph = potential[tail] - potential[head], jaxflow.Graph(tail, head, 30)
        solution = jaxflow.solve(graph, cost, supply, method=method).check()
        assert solution.objective == pytest.approx(potential @ supply, abs=1e-9)


def test_tight_amounts_over_forty_decades_are_routed():
    """Several groups of nodes are each short by their own rounding."""
    for rng in map(np.random.default_rng, range(150)):
        child = np.arange(1, 30)
        parent = (rng.random(29) * child).astype(int)
        tail, head = np.append(child, parent), np.append(parent, child)
        flow = 10 ** rng.uniform(-40, 0, 58) * (rng.random(58) < 0.5)
        supply, capacity = supplies(30, tail, head, flow), flow * rng.integers(1, 3, 58)
        problem = Problem(30, tail, head, rng.random(58), supply, capacity)
        solution = jaxflow.solve(jaxflow.Graph(tail, head), *problem[3:]).check()
        check_optimal(problem, solution.flow, solution.potential, solution.objective)


@METHODS
def test_a_circulation_with_bounds_far_apart_is_never_short(method):
    for rng in map(np.random.default_rng, range(20)):
        tail, head = rng.integers(0, 30, (2, 128))
        limit = rng.random(128) * rng.choice([1, 1e-9], 128)
        problem = Problem(30, tail, head, rng.integers(-1, 2, 128), np.zeros(30), limit, -limit)
        graph = jaxflow.Graph(tail, head, 30)
        solution = jaxflow.solve(graph, *problem[3:], method=method).check()
        check_optimal(problem, solution.flow, solution.potential, solution.objective)
