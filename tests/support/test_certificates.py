import numpy as np
import pytest

from tests.support.certificates import Problem, Rejected, check_cut, check_cycle, check_optimal
from tests.support.problems import KINDS, generate
from tests.support.reference import solve_exactly, solve_with_scipy

INF = np.inf
# Three units take the cheap route through node 1, and two go directly.
TRIANGLE = Problem(3, [0, 1, 0], [1, 2, 2], [1, 1, 5], [5, 0, -5], [3, 9, 9])
FLOW, POTENTIAL = [3, 3, 2], [5, 1, 0]


def test_an_optimum_is_accepted():
    assert check_optimal(TRIANGLE, FLOW, POTENTIAL, 16) == 16


@pytest.mark.parametrize(
    ("flow", "potential", "objective", "reason"),
    [
        ([4, 4, 1], POTENTIAL, 13, "bounds"),
        ([-1, -1, 6], POTENTIAL, 28, "bounds"),
        ([3, 3, 1], POTENTIAL, 11, "conservation"),
        ([2, 2, 3], POTENTIAL, 19, "slackness"),
        (FLOW, [-5, -1, 0], 16, "slackness"),
        (FLOW, [5, 1 + 1e-12, 0], 16, "slackness"),
        ([2.5, 2.5, 2.5], POTENTIAL, 17.5, "whole"),
        (FLOW, POTENTIAL, 17, "objective"),
        (FLOW, [5, np.nan, 0], 16, "finite"),
        ([3, 3], POTENTIAL, 16, "shape"),
    ],
)
def test_a_wrong_answer_is_rejected(flow, potential, objective, reason):
    with pytest.raises(Rejected, match=reason):
        check_optimal(TRIANGLE, flow, potential, objective)


def test_lower_bounds_count():
    problem = TRIANGLE._replace(lower=[0, 0, 4])
    assert check_optimal(problem, [1, 1, 4], [2, 1, 0]) == 22
    with pytest.raises(Rejected, match="bounds"):
        check_optimal(problem, FLOW, POTENTIAL)


def test_one_unit_is_seen_beyond_the_reach_of_floats():
    big = 2**60
    problem = Problem(2, [0, 0], [1, 1], [big, big + 1], [16, -16])
    assert check_optimal(problem, [16, 0], [big, 0]) == 2**64
    with pytest.raises(Rejected, match="objective"):
        check_optimal(problem, [16, 0], [big, 0], 0)
    with pytest.raises(Rejected, match="slackness"):
        check_optimal(problem, [15, 1], [big, 0])
    with pytest.raises(Rejected, match="no limit"):
        check_optimal(problem, [0, 16], [big + 1, 0])


def test_real_data_is_held_to_the_tolerance():
    problem = Problem(2, [0, 0, 0], [1, 1, 1], [0.125, 0.25, 1e30], [0.1 + 0.2, -0.3])
    assert check_optimal(problem, [0.3, 1e-12, 0], [0.125, 0]) == pytest.approx(0.0375)
    with pytest.raises(Rejected, match="conservation"):
        check_optimal(problem, [0.3 + 1e-8, 0, 0], [0.125, 0])
    for flow in ([0.3 - 1e-8, 1e-8, 0], [0.3, 0, 1e-20]):
        with pytest.raises(Rejected, match="slackness"):
            check_optimal(problem, flow, [0.125, 0])


def test_a_closed_arc_carries_nothing():
    problem = TRIANGLE._replace(cost=[INF, 1, 5])
    assert check_optimal(problem, [0, 0, 5], POTENTIAL, 25.0) == 25
    with pytest.raises(Rejected, match="bounds"):
        check_optimal(problem, FLOW, POTENTIAL)


def test_a_cut_is_accepted_from_either_side():
    problem = TRIANGLE._replace(supply=[14, 0, -14])
    assert check_cut(problem, [True, False, False]) == 2
    assert check_cut(problem, [False, True, True]) == 2
    assert check_cut(TRIANGLE._replace(lower=[0, 0, 6]), [True, False, False]) == 1
    assert check_cut(TRIANGLE._replace(supply=[5, 0, -4]), [True, True, True]) == 1


@pytest.mark.parametrize(
    ("changes", "cut"),
    [
        ({"supply": [12, 0, -12]}, [True, False, False]),
        ({"supply": [14, 0, -14]}, [True, True, False]),
        ({"supply": [14, 0, -14]}, [False, False, False]),
        ({"supply": [14, 0, -14], "capacity": [3, 9, INF]}, [True, False, False]),
        ({"supply": [2**40, 0, -(2**40)], "capacity": np.int32(2**31 - 1)}, [True, False, False]),
        ({"supply": [0.1, 0.2, -0.3]}, [True, True, True]),
    ],
)
def test_a_cut_that_proves_nothing_is_rejected(changes, cut):
    with pytest.raises(Rejected, match="can carry"):
        check_cut(TRIANGLE._replace(**changes), cut)


LOOPS = Problem(2, [0, 1, 1, 1], [1, 0, 0, 0], [-3, 2, 3, 0], 0, [INF, INF, INF, 7])


def test_a_negative_cycle_is_accepted():
    assert check_cycle(LOOPS, [True, True, False, False]) == -1


@pytest.mark.parametrize(
    ("cycle", "reason"),
    [
        ([True, False, False, False], "close up"),
        ([True, False, True, False], "not negative"),
        ([False, False, False, False], "not negative"),
        ([True, False, False, True], "limit"),
        ([1, 1, 0, 0], "mask"),
    ],
)
def test_a_wrong_cycle_is_rejected(cycle, reason):
    with pytest.raises(Rejected, match=reason):
        check_cycle(LOOPS, cycle)


@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_reference_proves_its_optima_and_agrees_with_scipy(kind):
    beyond_floats = kind.startswith(("huge", "wide", "big", "scaled", "every")) or "near" in kind
    for seed in range(4):
        problem = generate(list(KINDS).index(kind), seed)
        exact = solve_exactly(problem)
        if exact.status == "OPTIMAL":
            flow, potential = (np.array(x, object) for x in (exact.flow, exact.potential))
            assert check_optimal(problem, flow, potential) == exact.objective
        if not beyond_floats:
            scipy = solve_with_scipy(problem)
            assert scipy.status == exact.status
            if exact.status == "OPTIMAL":
                assert scipy.objective == pytest.approx(float(exact.objective), abs=1e-6)
