"""The smoothed flow itself."""

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow import Status

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("t", [1e6, 10, 0.1, 1e-4, 1e-8])
def test_matches_dense_newton(network, t, close):
    for data in map(network.draw, range(3)):
        solution = jaxflow.solve(network.graph, *data, smoothing=t).check()
        expected = network.centre(data, t)
        close(solution.flow, expected, 1e-9)
        close(solution.objective, data.cost @ expected, 1e-9)


def test_potentials_balance_the_barrier(network, data):
    solution = jaxflow.solve(network.graph, *data, smoothing=0.5)
    force = 0.5 / (solution.flow - data.lower) - 0.5 / (data.capacity - solution.flow)
    np.testing.assert_allclose(data.cost - network.incidence @ solution.potential, force, 0, 1e-9)


def test_tends_to_the_optimum(network, data):
    optimum = network.optimum(data)
    errors = [
        np.abs(jaxflow.solve(network.graph, *data, smoothing=t).flow - optimum).max()
        for t in 10.0 ** -np.arange(2, 9, 2)
    ]
    assert (np.diff(np.log10(errors)) < -1).all()
    assert errors[-1] < 1e-6


def test_whole_numbers_give_floats(precision):
    solution = jaxflow.solve(jaxflow.Graph([0, 0], [1, 1]), 1.0, [1.0, -1.0], 5.0, 0.0, smoothing=1)
    np.testing.assert_allclose(solution.check().flow, [0.5, 0.5])


def test_forced_arcs_stay_at_their_bounds(make_network, close):
    """Two triangles, joined by a bridge that must be full and one that must be empty."""
    triangle = make_network([0, 1, 0], [1, 2, 2])
    both = jaxflow.Graph([0, 1, 0, 3, 4, 3, 2, 5], [1, 2, 2, 4, 5, 5, 3, 0])
    cost, capacity = np.array([1, 1, 2.5, 1, 2, 1, 7, -3]), np.array([3, 3, 3, 3, 3, 3, 2, 4.0])
    supply = np.array([2, 0, 0, 0, 0, -2.0])

    def flow(cost):
        return jaxflow.solve(both, cost, supply, capacity, 0.0, smoothing=0.3).flow

    def expected(cost):
        parts = [
            triangle.centre((c, [2, 0, -2], [3] * 3, [0] * 3), 0.3) for c in cost[:6].reshape(2, 3)
        ]
        return np.concatenate([*parts, [2, 0]])

    direction = np.arange(8.0)
    with jax.enable_x64(True):
        slope = (expected(cost + 1e-5 * direction) - expected(cost - 1e-5 * direction)) / 2e-5
    value, tangent = jax.jvp(flow, (cost,), (direction,))
    close(value, expected(cost))
    close(tangent, slope, 1e-5)
    assert value[6:].tolist() == [2, 0]
    assert tangent[6:].tolist() == [0, 0]


@pytest.mark.parametrize("seed", [*range(20), 76, 172, 189, 245])
def test_pins_exactly_the_arcs_that_cannot_move(make_network, seed):
    rng = np.random.default_rng(seed)
    tail, head = np.r_[rng.integers(0, 10, (2, 16)).T, [[9, 9]]].T
    network = make_network(tail, head)
    capacity, lower = rng.integers(1, 3, 17) * 0.1, np.zeros(17)
    supply = network.incidence.T @ (capacity * rng.integers(0, 2, 17))
    cost = rng.normal(size=17)
    flow = jaxflow.solve(network.graph, cost, supply, capacity, lower, smoothing=1).check().flow
    for arc, unit in enumerate(np.eye(17)):
        least, most = (network.optimum((c, supply, capacity, lower))[arc] for c in (unit, -unit))
        stuck = most < 1e-9 or least > capacity[arc] - 1e-9
        assert (flow[arc] in (0, capacity[arc])) == stuck


def test_the_only_feasible_flow_is_found():
    graph = jaxflow.Graph([0, 2, 3, 0, 2, 3, 1, 3, 1, 2], [7, 6, 5, 6, 4, 7, 6, 6, 4, 5])
    supply, capacity = [97, 0, 1, 0, 0, 0, -98, 0], [84, 1, 97, 97, 82, 76, 78, 16, 5, 27]
    data = (np.array(part, float) for part in (np.ones(10), supply, capacity, np.zeros(10)))
    flow = jaxflow.solve(graph, *data, smoothing=1.0).check().flow
    assert flow.tolist() == [0, 1, 0, 97, 0, 0, 0, 0, 0, 0]


@pytest.mark.slow
def test_a_barrier_below_the_rounding_of_the_flows():
    rng, first = np.random.default_rng(1), np.arange(3999)
    tail, head = np.append(first, first + 1), np.append(first + 1, first)
    capacity, cost = rng.integers(1, 100, tail.size), rng.integers(1, 1000, tail.size)
    flow = rng.integers(0, capacity)
    problem = jaxflow.Graph(tail, head), cost, np.bincount(tail, flow) - np.bincount(head, flow)
    smoothed = jaxflow.solve(*problem, capacity, smoothing=1e-12).check()
    np.testing.assert_allclose(smoothed.flow, jaxflow.solve(*problem, capacity).flow, 0, 1e-6)


def solve_on_triangle(cost, supply, capacity, **options):
    graph = jaxflow.Graph([0, 1, 2], [1, 2, 0])
    arrays = (np.array(part, float) for part in (cost, supply, capacity, 0))
    return jaxflow.solve(graph, *arrays, **{"smoothing": 0.1, **options})


def test_infeasible_has_a_cut():
    solution = solve_on_triangle(1, [3, 0, -3], [5, 2, 5])
    assert solution.status == Status.INFEASIBLE
    assert solution.cut.tolist() in ([True, True, False], [False, False, True])
    assert np.isnan(solution.flow).all()


@pytest.mark.parametrize("cost", [[1, 1, -3], [1, 1, -2], [0, 0, 0], [0.1, 0.2, -0.3]])
@pytest.mark.parametrize("t", [1e-8, 1])
def test_endless_cycle_of_no_positive_cost_is_unbounded(cost, t):
    solution = solve_on_triangle(cost, [1, 0, -1], np.inf, smoothing=t)
    assert solution.status == Status.UNBOUNDED
    assert solution.cycle.all()


def test_cheap_endless_cycle_has_a_centre():
    solution = solve_on_triangle([1, 1, -2 + 2.0**-20], 0, np.inf)
    np.testing.assert_allclose(solution.check().flow, 0.3 * 2**20, 1e-8)


def test_huge_cost_beside_small_ones(network, data):
    data.cost[1] = 1e20
    flow = jaxflow.solve(network.graph, *data, smoothing=0.1).check().flow
    data.cost[1] = 1e7
    np.testing.assert_allclose(
        flow, jaxflow.solve(network.graph, *data, smoothing=0.1).flow, 0, 1e-6
    )


@pytest.mark.slow
def test_too_few_steps():
    solution = solve_on_triangle(1, [1, 0, -1], 2, method=jaxflow.PredictorCorrector(max_steps=2))
    assert solution.status == Status.NOT_CONVERGED


@pytest.mark.parametrize("bad", [-1e-9, np.nan, np.inf, [0.1, 0.2], "0.1", None, 1j])
def test_bad_smoothing_is_refused(bad):
    with pytest.raises(ValueError, match="smoothing"):
        solve_on_triangle(1, 0, 1, smoothing=bad)
