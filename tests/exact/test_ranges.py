"""Numbers at the ends of their dtypes, and far apart."""

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow import Status
from tests.support import families
from tests.support.certificates import Problem, check_optimal
from tests.support.judge import judge, solve

pytestmark = [pytest.mark.usefixtures("every_solver"), pytest.mark.thorough]


def line():
    return jaxflow.Graph([0, 1], [1, 2])


def test_an_objective_at_the_limit_fits_and_one_more_overflows(precision):
    largest = 2 ** (precision - 1) - 1
    solution = jaxflow.solve(line(), np.array([largest - 5, 5]), [1, 0, -1])
    assert int(solution.check().objective) == largest
    check_optimal(
        Problem(3, [0, 1], [1, 2], [largest - 5, 5], [1, 0, -1]), solution.flow, solution.potential
    )
    solution = jaxflow.solve(line(), np.array([largest - 5, 6]), [1, 0, -1])
    expected = (Status.OPTIMAL, largest + 1) if precision == 32 else (Status.OVERFLOW, largest)
    assert (solution.status, solution.objective.item()) == expected
    assert solution.flow.tolist() == [1, 1]


def test_a_total_past_64_bits_overflows_though_it_wraps_to_a_small_number():
    solution = jaxflow.solve(line(), [2**32, 1], [2**32, 0, -(2**32)])
    assert solution.status == Status.OVERFLOW


def test_wide_input_is_not_narrowed_in_32_bit_mode():
    pair = jaxflow.Graph([0, 0], [1, 1])
    with jax.enable_x64(False):
        solution = jaxflow.solve(pair, np.array([2**32 + 1, 7]), [3, -3], np.array([9, 2**32 + 1]))
        assert solution.flow.tolist() == [0, 3]
        assert solution.flow.dtype == np.int32
        assert jaxflow.solve(pair, 0, np.array([2**33, -(2**33)])).flow.sum() == 2**33
        assert jaxflow.solve(pair, np.array([1 + 1e-8, 1]), [3, -3]).flow.tolist() == [0, 3]


def test_a_whole_flow_is_never_rounded_into_a_float():
    with jax.enable_x64(False):
        for amount, dtype in (2**24, np.float32), (2**24 + 1, np.float64):
            flow = jaxflow.solve(line(), [0.5, 1], [amount, 0, -amount]).check().flow
            assert flow.tolist() == [amount, amount] and flow.dtype == dtype


def test_units_count_above_two_to_the_53():
    big = 2**60
    graph = jaxflow.Graph([0, 0, 0], [1, 1, 1])
    solution = jaxflow.solve(graph, [1, 2, 3], [big + 3, -big - 3], [big + 1, 1, 5])
    assert solution.flow.tolist() == [big + 1, 1, 1]
    solution = jaxflow.solve(graph, [big + 1, big, big + 2], [3, -3], 2)
    assert (solution.flow.tolist(), int(solution.objective)) == ([1, 2, 0], 3 * big + 1)


@pytest.mark.parametrize("needed", [False, True])
@pytest.mark.parametrize(("small", "huge"), [(1, 10**15), (0.125, 1e30)])
def test_huge_costs_beside_small_ones_on_a_lattice(small, huge, needed):
    n, tail, head, cost, _, supply = families.residues(16, 3)
    blocked = (tail % 16 < 8) != (head % 16 < 8)
    if not needed:
        blocked &= tail >= 16
    supply[[0, 15]] += [9, -9]
    problem = Problem(n, tail, head, np.where(blocked, huge, small * cost), supply)
    judge(problem, solve(problem).check())


@pytest.mark.parametrize("amounts", [1e-9, 1, 1e9])
@pytest.mark.parametrize("costs", [1e-9, 1e9])
def test_scaling_the_data_scales_the_answer(precision, costs, amounts):
    _, tail, head, cost, capacity, supply = families.grid(5, 2)
    graph, dtype = jaxflow.Graph(tail, head), f"float{precision}"

    def objective(costs, amounts):
        data = cost * costs, supply * amounts, capacity * amounts
        return jaxflow.solve(graph, *(x.astype(dtype) for x in data)).check().objective

    expected = pytest.approx(
        float(objective(1, 1)) * costs * amounts, 1e-5 if precision == 32 else 1e-9, 0
    )
    assert objective(costs, amounts) == expected


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_across_a_tight_cut_is_forgiven_and_more_is_not(dtype):
    graph = jaxflow.Graph([0, 1, 2, 3], [2, 2, 3, 4])

    def status(limit):
        data = [1, 1, 1, 1], [0.1, 0.2, 0, 0, -0.3], [1, 1, limit, 1]
        return jaxflow.solve(graph, *(np.array(x, dtype) for x in data)).status

    assert status(np.nextafter(dtype(0.3), 0)) == Status.OPTIMAL
    assert status(0.3 - 1000 * np.finfo(dtype).eps - 1e-9) == Status.INFEASIBLE


@pytest.mark.parametrize("generous", [1e9, 1e18, 1e30])
def test_a_huge_float_capacity_leaves_the_flow_whole(precision, generous):
    """Three equal arcs would share one unit, if it counted as real."""
    capacity = np.full(3, generous, f"float{precision}")
    solution = jaxflow.solve(jaxflow.Graph([0, 0, 0], [1, 1, 1]), 0.5, [1, -1], capacity)
    assert sorted(solution.flow.tolist()) == [0, 0, 1]


@pytest.mark.parametrize("digits", [6, 9, 12, 15])
def test_a_small_amount_at_a_huge_cost_beside_a_huge_amount(digits):
    big = 10**digits
    graph = jaxflow.Graph([0, 1, 2, 3, 3], [2, 2, 3, 4, 5])
    solution = jaxflow.solve(graph, [1, big, 1, 1, 1], [big, 4, 0, 0, -4, -big]).check()
    assert int(solution.objective) == 7 * big + 8
