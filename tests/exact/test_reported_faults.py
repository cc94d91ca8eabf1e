"""Kinds of input on which users have reported other solvers to hang, refuse or be wrong."""

import json
from fractions import Fraction

import numpy as np
import pytest

from jaxflow import Status
from tests.support import judge
from tests.support.certificates import Problem

pytestmark = [pytest.mark.usefixtures("every_solver"), pytest.mark.thorough]
# Each kind of report, and the generator that covers it.
KINDS = {
    "float_costs": "real_costs",
    "unbounded_cycle": "negative_cycle",
    "negative_self_loop": "self_loops",
    "parallel_arcs": "parallel_arcs",
    "disconnected_feasible": "components",
    "unbalanced_supply": "unbalanced",
    "capacity_infeasible": "short_cut",
    "lower_bounds": "lower_bounds",
    "total_cost_overflow": "total_near_limit",
    "big_m_costs": "big_m",
    "float_supply_roundoff": "decimal_supplies",
}


@pytest.mark.parametrize("name", KINDS)
def test_the_whole_kind(name):
    outcomes = [judge.run(index, 11) for index in judge.indices(12, [KINDS[name]])]
    assert [outcome for outcome in outcomes if outcome.failure] == []


@pytest.mark.parametrize("name", KINDS)
def test_the_case_as_reported(name, public_data):
    cases = json.loads((public_data.parent / "cases.json").read_text())
    case = next(case for case in cases if case["name"] == name)
    case["capacity"] = [np.iinfo(np.int64).max if x == "inf" else x for x in case["capacity"]]
    problem = Problem(*(case[field] for field in Problem._fields))
    solution = judge.solve(problem)
    judge.judge(problem, solution)
    if case["optimum"] is not None and case["optimum"] >= 2**63:
        assert solution.status == Status.OVERFLOW
    else:
        assert solution.status == Status[case["status"].upper()]
    if solution.status == Status.OPTIMAL:
        assert abs(Fraction(solution.objective.item()) / Fraction(case["optimum"]) - 1) <= 1e-9
