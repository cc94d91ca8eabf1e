"""The simplex on programs, with no driver to refine what it proposes."""

import jax
import numpy as np
import pytest

from jaxflow.methods import network_simplex
from jaxflow.methods._iterate import Iterate
from jaxflow.methods.simplex import _method
from jaxflow.runtime._compat import kernels_given_up
from jaxflow.runtime.kernels import kernels_work
from tests.support.compiled import copies_in_loops
from tests.support.families import grid
from tests.support.programs import ARCS, KINDS, NODES, Case, family_case, random_case

STARTS = pytest.mark.parametrize("start", ["nothing", "noise"])


def at(flow, potential):
    return Iterate(1.0 * flow, 1.0 * potential, np.int32(1), np.False_, np.float64(0))


def begun(start, seed=0):
    rng = np.random.default_rng(seed)
    return None if start == "nothing" else at(rng.normal(0, 4, ARCS), rng.normal(0, 4, NODES))


def solve(case, iterate=None, scans=np.inf, **changes):
    program = case.program._replace(**changes)
    return case.received(network_simplex(case.network, program, iterate, np.float64(scans)))


def tied_case(seed, unit):
    """An assignment of 12 to 12 at three costs, where most pivots move nothing."""
    rng, (tail, head) = np.random.default_rng(seed), np.indices((12, 12)).reshape(2, -1)
    cost, ones = unit * rng.integers(1, 4, 144), np.ones(144)
    return Case(tail, 12 + head, cost, np.repeat([unit, -unit], 12), 0 * ones, unit * ones)


@KINDS
@STARTS
def test_the_optimum_is_scipys(whole_amounts, whole_costs, start):
    for seed in range(10):
        case = random_case(seed, whole_amounts, whole_costs)
        case.check_optimum(solve(case, begun(start, seed)))


@STARTS
@pytest.mark.parametrize("unit", [1, 0.1, np.pi / 7])
def test_degenerate_problems_end(start, unit):
    for seed in range(10):
        case = tied_case(seed, unit)
        case.check_optimum(solve(case, begun(start, seed), scans=20 * ARCS))


@STARTS
@pytest.mark.parametrize("whole", [True, False])
def test_a_cut_proves_infeasibility(whole, start):
    for seed in range(10):
        case = random_case(seed, whole, whole, feasible=False)
        case.check_cut(solve(case, begun(start, seed)))


@pytest.mark.parametrize("excess", [1e-6, -1e-6])
def test_an_excess_that_nothing_can_take_is_a_cut(excess):
    found = solve(Case([0], [1], [1], [0.5, -0.5, excess], [0], [1]))
    assert found.finished and found.cut[2]


def test_a_deficit_that_is_only_rounding_leaves_the_potentials_optimal():
    case = Case([0, 0, 1], [1, 1, 2], [1, 5, 2], [0.3, 0, -0.1 - 0.2], [0, 0, 0], [0.1, 1, 1])
    found = solve(case)
    case.check_optimum(found)
    assert np.ptp(found.potential[:3]) == 7


def test_a_negative_cycle_with_no_limit_is_met():
    met = 0
    for seed in range(30):
        case = random_case(seed)
        unlimited = (np.random.default_rng(seed).random(ARCS) < 0.5) & (case.up > 0)
        found = network_simplex(
            case.network, case.program._replace(unlimited=unlimited), None, np.float64(np.inf)
        )
        case.up, cycle = np.where(unlimited, np.inf, case.up), np.asarray(found.cycle)
        assert cycle.any() == (case.reference().status == 3)
        if cycle.any():
            assert unlimited[cycle].all() and case.cost @ cycle < 0
            assert not (case.outflow @ cycle).any()
            met += 1
    assert 5 < met < 25


@STARTS
def test_every_pivot_keeps_a_strongly_feasible_tree(start, monkeypatch):
    """Which is what rules out cycling. The kernel pauses after each pivot."""
    pivots, trees = _method._pivots, []

    def recorded(*args, **kwargs):
        result = pivots(*args, **kwargs)
        trees.append(jax.tree.map(np.array, result.basis.tree))
        return result

    monkeypatch.setattr(_method, "slice_for", lambda _: np.float64(0))
    monkeypatch.setattr(_method, "_pivots", recorded)
    for case in tied_case(0, 1), random_case(0):
        case.check_optimum(solve(case, begun(start)))
    assert len(trees) > 50
    for tree in trees:
        assert (tree.upward[:-1] > 0).all() and (tree.downward >= 0).all()
        thread = [NODES]
        while len(thread) <= NODES:
            thread.append(tree.after[thread[-1]])
        place = np.argsort(thread)
        assert sorted(thread) == list(range(NODES + 1))
        assert (tree.before[tree.after] == np.arange(NODES + 1)).all()
        assert (tree.size == 1 + np.bincount(tree.parent[:-1], tree.size[:-1])).all()
        assert (place[tree.last] == place + tree.size - 1).all()
        assert (place[tree.parent[:-1]] < place[:-1]).all()


def test_a_budget_may_end_anywhere_and_the_pivots_go_on_from_there():
    case = random_case(0)
    stopped = [solve(case, scans=scans) for scans in range(0, 1500, 100)]
    assert not any(found.finished or found.cut.any() for found in stopped)
    for found in stopped:
        case.check_optimum(solve(case, at(found.flow, found.potential)))


@pytest.mark.parametrize("name", ["grid", "emd", "residues"])
@pytest.mark.parametrize(("amount", "price"), [(1, 1), (1, 0.37), (0.37, 0.37)])
def test_an_optimum_in_float32_is_restored_in_a_part_of_the_work(name, amount, price):
    case = family_case(name, amount, price)
    best, scans = solve(case), 12 * ARCS
    assert not solve(case, scans=scans).finished
    near = at(*(x.astype(np.float32).astype(float) for x in (best.flow, best.potential)))
    found = solve(case, near, scans)
    assert found.finished and case.unrouted(found) < 1e-7
    assert case.cost @ found.flow == pytest.approx(case.cost @ best.flow, rel=1e-12)


@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_circulation_of_negative_costs_takes_little_work(unit):
    rng, (_, tail, head, *_) = np.random.default_rng(0), grid(32)
    cost, up = rng.integers(-100, 100, tail.size), unit * rng.integers(1, 50, tail.size)
    case = Case(tail, head, cost, [], 0 * up, up)
    case.check_optimum(solve(case, scans=80 * ARCS))


def test_a_matching_of_most_weight_takes_little_work():
    rng, (tail, head) = np.random.default_rng(0), np.indices((64, 64)).reshape(2, -1)
    ones = np.ones(ARCS)
    case = Case(
        tail, 64 + head, -rng.integers(1, 999, ARCS), np.repeat([1, -1], 64), 0 * ones, ones
    )
    case.check_optimum(solve(case, scans=15 * ARCS))


def test_amounts_beyond_float64_come_close():
    case = family_case("grid", amount=3.0**40)
    found = solve(case)
    assert found.finished and not found.cut.any()
    assert case.unrouted(found) < 1e-12 * np.abs(case.supply).sum()


@STARTS
@pytest.mark.skipif(not kernels_work(), reason="this JAX compiles no loop whole")
def test_no_loop_of_a_kernel_copies_a_large_array(start):
    case = random_case(0)
    with pytest.MonkeyPatch.context() as patch:
        # One slice, for the loop over slices does hand whole arrays on.
        patch.setattr(_method, "repeat", lambda _, body, state: body(state))
        lowered = jax.jit(network_simplex).lower(case.network, case.program, begun(start), np.inf)
    compiled = lowered.compile()
    assert copies_in_loops(compiled.as_text()) == []
    assert kernels_given_up(compiled) == []
