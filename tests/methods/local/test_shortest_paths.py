"""The kernel on programs, with no driver to refine what it proposes."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from jaxflow import Automatic
from jaxflow.exact import Program
from jaxflow.methods._iterate import Iterate
from jaxflow.methods.local import Budget, _shortest_paths, shortest_paths
from jaxflow.runtime.kernels import copies_in_loops, kernels_work
from jaxflow.tree import build_adjacency, build_network
from tests.support.families import FAMILIES

NODES, ARCS = 1024, 4096
KINDS = pytest.mark.parametrize(
    ("whole_amounts", "whole_costs"), [(True, True), (True, False), (False, True), (False, False)]
)


def padded(values, size):
    return np.pad(np.asarray(values, float), (0, size - len(values)))


class Case:
    def __init__(self, tail, head, cost, supply, down, up):
        self.network = build_network(np.asarray(tail), np.asarray(head), NODES, ARCS)
        self.cost, self.down, self.up = (padded(x, ARCS) for x in (cost, down, up))
        self.supply = padded(supply, NODES)
        ends = np.concatenate([self.network.tail, self.network.head])
        entries = np.repeat([1.0, -1.0], ARCS), (ends, np.tile(np.arange(ARCS), 2))
        self.outflow = sparse.csr_array(entries, shape=(NODES, ARCS))

    def arguments(self, flow=0.0, potential=0.0, budget=np.inf, impatient=False):
        whole = all((x == np.round(x)).all() for x in (self.supply, self.down, self.up))
        most = np.abs(self.supply).max()
        program = Program(
            *(self.cost, self.supply, self.down, self.up, most + 1, np.abs(self.cost).max() + 1),
            whole_amounts=np.bool_(whole),
            whole_costs=(self.cost == np.round(self.cost)).all(),
            budget=np.int32(1),
            tolerance=np.float64(0 if whole else 1e-11 * most),
        )
        iterate = Iterate(
            np.zeros(ARCS) + flow, np.zeros(NODES) + potential, np.int32(0), np.False_, 0.0
        )
        adjacency = build_adjacency(self.network)
        limit = Budget(np.float64(budget), np.bool_(impatient))
        return self.network, adjacency, program, iterate, limit

    def solve(self, *args, **kwargs):
        found = jax.device_get(shortest_paths(*self.arguments(*args, **kwargs)))
        found = found._replace(potential=found.potential + found.correction)
        reduced = self.cost - self.outflow.T @ found.potential
        assert ((-self.down <= found.flow) & (found.flow <= self.up)).all()
        assert (found.flow == -self.down)[reduced > 1e-9].all()
        assert (found.flow == self.up)[reduced < -1e-9].all()
        return found

    def unrouted(self, found):
        return np.abs(self.supply - self.outflow @ found.flow).sum()

    def reference(self):
        bounds = np.stack([-self.down, self.up], 1)
        return linprog(self.cost, A_eq=self.outflow, b_eq=self.supply, bounds=bounds)


def random_case(seed, whole_amounts=True, whole_costs=True, feasible=True):
    """With loops, parallel and dead arcs, a hub, and costs of both signs."""
    rng = np.random.default_rng(seed)
    tail, head = rng.integers(0, 40, (2, 150))
    tail[:30] = 0
    down, up = rng.integers(0, 9, (2, 150)) * (rng.random((2, 150)) < [[0.3], [0.9]])
    flow = rng.integers(-down, up + 1) * (1 if feasible else 4)
    supply = np.bincount(tail, flow, 40) - np.bincount(head, flow, 40)
    cost = rng.integers(-3, 9, 150) * (1 if whole_costs else rng.choice([0.1, np.pi], 150))
    unit = 1 if whole_amounts else 0.1
    return Case(tail, head, cost, unit * supply, unit * down, unit * up)


def family_case(name, amount=1, price=1):
    p = FAMILIES[name](32)
    up = np.full(p.tail.size, np.abs(p.supply).sum()) if p.capacity is None else p.capacity
    return Case(p.tail, p.head, price * p.cost, amount * p.supply, 0 * up, amount * up)


@KINDS
@pytest.mark.parametrize("start", ["nothing", "noise"])
def test_the_optimum_is_scipys(whole_amounts, whole_costs, start):
    for seed in range(10):
        case, rng = random_case(seed, whole_amounts, whole_costs), np.random.default_rng(seed)
        iterate = () if start == "nothing" else (rng.normal(0, 4, ARCS), rng.normal(0, 4, NODES))
        found = case.solve(*iterate)
        assert found.finished and not found.cut.any()
        assert case.unrouted(found) <= (0 if whole_amounts else 1e-11)
        assert case.cost @ found.flow == pytest.approx(case.reference().fun, abs=1e-8)
        assert not whole_amounts or (found.flow % 1 == 0).all()
        assert not whole_costs or (found.potential % 1 == 0).all()


@pytest.mark.parametrize("whole", [True, False])
def test_a_cut_proves_infeasibility(whole):
    for seed in range(10):
        case = random_case(seed, whole, whole, feasible=False)
        found = case.solve()
        side = case.outflow.T @ found.cut
        assert found.finished and case.reference().status == 2
        assert case.supply @ found.cut > case.up @ (side > 0) + case.down @ (side < 0) + 0.05


@pytest.mark.parametrize("feasible", [True, False])
def test_a_search_may_pause_anywhere(feasible, monkeypatch):
    monkeypatch.setattr(_shortest_paths, "slice_for", lambda _: np.float64(7))
    for seed in range(5):
        case = random_case(seed, feasible=feasible)
        found = case.solve()
        assert found.finished and found.cut.any() != feasible
        assert not feasible or case.cost @ found.flow == pytest.approx(case.reference().fun)


def test_a_deficit_that_nothing_can_fill_is_a_cut():
    found = Case([0], [1], [1], [0.5, -0.5, -1e-6], [0], [1]).solve()
    assert found.finished and found.cut[2]


def test_a_budget_may_end_anywhere():
    case = random_case(0)
    flow = case.solve().flow
    stopped = [case.solve(budget=budget) for budget in range(0, 600, 13)]
    assert not any(found.finished or found.cut.any() for found in stopped)
    assert case.unrouted(stopped[-1]) < case.unrouted(stopped[0])
    for found in stopped:
        assert case.cost @ case.solve(found.flow, found.potential).flow == case.cost @ flow


@pytest.mark.parametrize("name", ["grid", "emd", "residues"])
@pytest.mark.parametrize(("amount", "price"), [(1, 1), (1, 0.37), (0.37, 0.37)])
def test_an_optimum_in_float32_is_restored_with_next_to_no_search(name, amount, price):
    case = family_case(name, amount, price)
    best = case.solve()
    found = case.solve(
        best.flow.astype(np.float32), best.potential.astype(np.float32), budget=ARCS / 4
    )
    assert found.finished and case.unrouted(found) < 1e-7
    assert case.cost @ found.flow == pytest.approx(case.cost @ best.flow, rel=1e-12)


def test_what_overflows_the_forest_takes_a_short_detour():
    """Only a ridge of narrow arcs joins two tied halves, so rounding errors must cross it."""
    p = FAMILIES["grid"](32)
    ridge = (p.tail % 32 == 27) & (p.head % 32 == 28)
    within = (p.tail % 32 > 27) == (p.head % 32 > 27)
    flow = np.where(within, 50, np.where(ridge, 0.5, 0))
    supply = np.zeros(NODES)
    supply[[0, 31]] = 22, -22
    case = Case(p.tail, p.head, 0 * flow, supply, 0 * flow, np.where(within, 100, ridge))
    found = case.solve(padded(flow, ARCS), budget=3 * ARCS)
    assert found.finished and case.unrouted(found) == 0


def test_one_search_serves_many_sinks():
    p = FAMILIES["grid"](32)
    supply = np.append(NODES - 1, np.full(NODES - 1, -1))
    case = Case(p.tail, p.head, p.cost, supply, 0 * p.cost, np.full(p.cost.size, NODES))
    found = case.solve(budget=20 * ARCS)
    assert found.finished and case.unrouted(found) == 0


def test_impatience_gives_up_on_distant_flow_alone():
    budget = Automatic().scans * ARCS
    assert family_case("residues").solve(budget=budget, impatient=True).finished
    case = family_case("crossing")
    early, late = (case.solve(budget=budget, impatient=flag) for flag in (True, False))
    assert not early.finished and case.unrouted(early) > case.unrouted(late)


def test_amounts_beyond_float64_come_close():
    case = family_case("grid", amount=3.0**40)
    found = case.solve()
    assert found.finished and not found.cut.any()
    assert case.unrouted(found) < 1e-12 * np.abs(case.supply).sum()


@pytest.mark.skipif(not kernels_work(), reason="this JAX compiles no loop whole")
def test_no_loop_copies_a_large_array():
    compiled = jax.jit(shortest_paths).lower(*random_case(0).arguments()).compile()
    assert copies_in_loops(compiled.as_text()) == []
