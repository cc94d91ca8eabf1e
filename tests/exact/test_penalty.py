"""Unmet supply, against SciPy's linear programs."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxflow
from jaxflow import Status
from tests.support.certificates import Problem, check_cut
from tests.support.reference import incidence


def draw(seed):
    """Unbalanced real data on a graph in parts, with some shortages forbidden."""
    rng = np.random.default_rng(seed)
    n, m = 12, 30
    tail, head = rng.integers(0, n, (2, m))
    supply = rng.normal(0, 4, n) * (rng.random(n) < 0.8)
    penalty = np.where(rng.random(n) < 0.15, np.inf, rng.uniform(0, 9, n))
    data = rng.uniform(-1, 5, m), supply, rng.uniform(1, 6, m), rng.uniform(-0.5, 0, m), penalty
    return jaxflow.Graph(tail, head, n), data


def reference(graph, cost, supply, capacity, lower, penalty):
    """The optimum, or nothing if there is none."""
    matrix = incidence(graph.num_nodes, np.asarray(graph.tail), np.asarray(graph.head)).toarray()
    allowed = np.isfinite(penalty)
    bounds = np.r_[np.c_[lower, capacity], np.c_[0 * supply, np.abs(supply) * allowed]]
    costs = np.r_[cost, np.where(allowed, penalty, 0)]
    return linprog(
        costs, A_eq=np.c_[matrix, np.diag(np.sign(supply))], b_eq=supply, bounds=bounds
    ).fun


def solve(graph, data, **options):
    return jaxflow.solve(graph, *data[:4], penalty=data[4], **options)


@pytest.mark.parametrize("whole", [False, True])
def test_against_scipy(every_solver, whole):
    statuses = set()
    for graph, data in map(draw, range(25)):
        data = tuple(map(np.round, data)) if whole else data
        cost, supply, _, _, penalty = data
        solution, expected = solve(graph, data), reference(graph, *data)
        statuses.add(int(solution.status))
        if expected is None:
            assert solution.status == Status.INFEASIBLE
            continue
        flow, unmet = np.asarray(solution.check().flow), np.asarray(solution.unmet)
        assert solution.objective == pytest.approx(expected, 1e-8)
        outflow = np.bincount(graph.tail, flow, 12) - np.bincount(graph.head, flow, 12)
        np.testing.assert_allclose(outflow, supply - unmet, atol=1e-9)
        assert (unmet * (supply - unmet) >= -1e-12).all()
        assert not unmet[np.isinf(penalty)].any()
        assert cost @ flow + np.abs(unmet[unmet != 0]) @ penalty[unmet != 0] == pytest.approx(
            expected
        )
    assert statuses == {Status.OPTIMAL, Status.INFEASIBLE}


def test_integers_stay_whole_and_the_largest_forbids():
    graph, forbidden = jaxflow.Graph([0, 1], [2, 2]), np.iinfo(np.int64).max
    big = 2**60 + 1
    solution = jaxflow.solve(graph, [1, 2], [big, 5, -big - 1], penalty=[0, 0, forbidden]).check()
    assert (solution.flow.tolist(), solution.unmet.tolist()) == ([big, 1], [0, 4, 0])
    assert int(solution.objective) == big + 2
    short = jaxflow.solve(graph, [1, 2], [1, 5, -9], penalty=[0, 0, forbidden])
    assert check_cut(Problem(3, [0, 1], [2, 2], [1, 2], [1, 5, -9]), short.cut) != 0
    assert "3 more demand" in short.message


def test_without_a_penalty_nothing_is_unmet():
    assert jaxflow.solve(jaxflow.Graph([0], [1]), 1, [2, -2]).unmet.tolist() == [0, 0]


@pytest.mark.parametrize("bad", [-1.0, np.nan, [1, -np.inf], [1, 1, 1]])
def test_a_malformed_penalty_is_refused(bad):
    with pytest.raises(ValueError, match="penalty"):
        jaxflow.solve(jaxflow.Graph([0], [1]), 1, [2, -1], penalty=bad)


def test_a_malformed_traced_penalty_is_invalid():
    def status(penalty):
        return jaxflow.solve(jaxflow.Graph([0], [1]), 1.0, [2.0, -1], penalty=penalty).status

    statuses = jax.vmap(status)(np.array([1, -1, np.nan, np.inf]))
    assert statuses.tolist() == [Status.OPTIMAL, *[Status.INVALID_INPUT] * 2, Status.INFEASIBLE]


def test_smoothing_tends_to_the_optimum(platform):
    graph, data = draw(2)
    solution = solve(graph, data, smoothing=1e-6).check()
    assert 0 < solution.objective - reference(graph, *data) < 1e-6 * 2 * (30 + 12)


@pytest.mark.parametrize("smoothing", [0, 0.2])
def test_gradients_match_differences(smoothing):
    graph, data = draw(2)
    weights = np.cos(np.arange(54))

    def outputs(data):
        solution = solve(graph, data, smoothing=smoothing)
        amounts = solution.flow @ weights[:30] + solution.unmet @ weights[30:42]
        # A node of no supply may have any potential within a range.
        return solution.objective, amounts + solution.potential @ (weights[42:] * (data[1] != 0))

    for index, part in enumerate(data):
        direction = [np.zeros_like(x) for x in data]
        direction[index] = np.random.default_rng(index).normal(size=part.size) * (part != 0)
        ahead, behind = (
            [x + h * dx for x, dx in zip(data, direction, strict=True)] for h in (1e-6, -1e-6)
        )
        expected = (np.array(outputs(ahead)) - np.array(outputs(behind))) / 2e-6
        np.testing.assert_allclose(
            jax.jvp(outputs, (data,), (tuple(direction),))[1], expected, 1e-4, 1e-5
        )
        gradient = jax.grad(lambda data: sum(outputs(data)))(data)[index]
        assert gradient @ direction[index] == pytest.approx(expected.sum(), 1e-4, 1e-5)


@pytest.mark.parametrize("circulating", [1e3, 1e15, 1e18])
def test_a_surplus_pays_its_penalty_beside_a_large_circulation(circulating, every_solver):
    graph = jaxflow.Graph([0, 1], [1, 0])
    found = jaxflow.solve(graph, [-1.0, 0.0], [0.75, -0.25], circulating, penalty=1e30).check()
    np.testing.assert_allclose(found.unmet, [0.5, 0], atol=1e-12)
    np.testing.assert_allclose(found.objective, 0.5e30, 1e-9)


@pytest.mark.parametrize("circulating", [1e12, 1e18])
def test_a_surplus_pays_its_penalty_beside_a_far_larger_component(circulating, every_solver):
    graph, large = jaxflow.Graph([0, 1, 2], [1, 0, 3]), 2.0**40 + 0.5
    supply, capacity = [0.3, -0.1, large, -large], [circulating, circulating, np.inf]
    found = jaxflow.solve(graph, [-1.0, 0.0, 1.0], supply, capacity, penalty=1e30).check()
    np.testing.assert_allclose(found.unmet, [0.2, 0, 0, 0], rtol=1e-9)


def test_a_closed_arc_lets_no_surplus_cancel_a_shortage(every_solver):
    graph, large = jaxflow.Graph([0, 1, 2, 3, 1], [1, 0, 3, 2, 2]), 1e14
    cost, capacity = [-1 / large, 0, -1 / large, 0, 1], [large, np.inf, large, np.inf, 0]
    found = jaxflow.solve(graph, cost, [1.5, -1.499, 1.499, -1.5], capacity, penalty=1e6).check()
    np.testing.assert_allclose(found.unmet, [1e-3, 0, 0, -1e-3], atol=1e-9)


@pytest.mark.parametrize("tiny", [1.5e-7, -3.3e-28])
def test_a_tiny_supply_beside_a_large_one_is_dropped_or_proved_stuck(tiny, every_solver):
    graph, supply = (
        jaxflow.Graph([1, 2] if tiny > 0 else [0, 2], [int(tiny < 0), 3]),
        [tiny, 0, 1.5, 0],
    )
    found = jaxflow.solve(graph, 1.0, supply, 9.0, penalty=np.ones(4)).check()
    np.testing.assert_allclose(found.unmet, supply, rtol=1e-9)
    stuck = jaxflow.solve(graph, 1.0, supply, 9.0, penalty=[np.inf, 1, 1, 1])
    assert stuck.status == jaxflow.Status.INFEASIBLE
