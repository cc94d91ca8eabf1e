"""The kernel on programs, with no driver to refine what it proposes."""

import jax
import numpy as np
import pytest

from jaxflow import Automatic
from jaxflow.methods import Budget, shortest_paths
from jaxflow.methods.paths import _shortest_paths
from jaxflow.network import build_adjacency
from jaxflow.runtime._compat import kernels_given_up
from jaxflow.runtime.kernels import kernels_work
from tests.support.compiled import copies_in_loops
from tests.support.families import FAMILIES
from tests.support.programs import ARCS, KINDS, NODES, Case, family_case, random_case


def arguments(case, budget=np.inf, impatient=False):
    limit = Budget(np.float64(budget), np.bool_(impatient))
    return case.network, build_adjacency(case.network), case.program, limit


def solve(case, **budget):
    found = case.received(shortest_paths(*arguments(case, **budget)))
    assert case.is_in_kilter(found)
    return found


@KINDS
def test_the_optimum_is_scipys(whole_amounts, whole_costs):
    for seed in range(10):
        case = random_case(seed, whole_amounts, whole_costs)
        case.check_optimum(solve(case))


@pytest.mark.parametrize("whole", [True, False])
def test_a_cut_proves_infeasibility(whole):
    for seed in range(10):
        case = random_case(seed, whole, whole, feasible=False)
        case.check_cut(solve(case))


@pytest.mark.parametrize("feasible", [True, False])
def test_a_search_may_pause_anywhere(feasible, monkeypatch):
    monkeypatch.setattr(_shortest_paths, "slice_for", lambda _: np.float64(7))
    for seed in range(5):
        case = random_case(seed, feasible=feasible)
        (case.check_optimum if feasible else case.check_cut)(solve(case))


def test_a_deficit_that_nothing_can_fill_is_a_cut():
    found = solve(Case([0], [1], [1], [0.5, -0.5, -1e-6], [0], [1]))
    assert found.finished and found.cut[2]


def test_a_budget_may_end_anywhere():
    case = random_case(0)
    stopped = [solve(case, budget=budget) for budget in range(0, 600, 13)]
    assert not any(found.finished or found.cut.any() for found in stopped)
    assert case.unrouted(stopped[-1]) < case.unrouted(stopped[0])


def test_one_search_serves_many_sinks():
    p = FAMILIES["grid"](32)
    supply = np.append(NODES - 1, np.full(NODES - 1, -1))
    case = Case(p.tail, p.head, p.cost, supply, 0 * p.cost, np.full(p.cost.size, NODES))
    found = solve(case, budget=20 * ARCS)
    assert found.finished and case.unrouted(found) == 0


def test_impatience_gives_up_on_distant_flow_alone():
    budget = Automatic().scans * ARCS
    assert solve(family_case("residues"), budget=budget, impatient=True).finished
    case = family_case("crossing")
    early, late = (solve(case, budget=budget, impatient=flag) for flag in (True, False))
    assert not early.finished and case.unrouted(early) > case.unrouted(late)


def test_amounts_beyond_float64_come_close():
    case = family_case("grid", amount=3.0**40)
    found = solve(case)
    assert found.finished and not found.cut.any()
    assert case.unrouted(found) < 1e-12 * np.abs(case.supply).sum()


@pytest.mark.skipif(not kernels_work(), reason="this JAX compiles no loop whole")
def test_no_loop_copies_a_large_array():
    compiled = jax.jit(shortest_paths).lower(*arguments(random_case(0))).compile()
    assert copies_in_loops(compiled.as_text()) == []
    assert kernels_given_up(compiled) == []
