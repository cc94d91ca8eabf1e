"""`solve(..., method=RobustPath())` beside SciPy."""

import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxflow
from jaxflow import RobustPath, Status
from jaxflow.runtime.progress import listening
from tests.support import judge
from tests.support.families import FAMILIES
from tests.support.problems import KINDS
from tests.support.reference import incidence

slow = pytest.mark.slow
# Node 0 feeds node 2. The cycle 3 → 4 → 3 lies on no path between them.
TAIL, HEAD = np.array([0, 0, 1, 3, 4, 1]), np.array([1, 2, 2, 4, 3, 1])
COST, SUPPLY = np.array([1, 5, 1, -3, 1, -2]), np.array([4, 0, -4, 0, 0])
CAPACITY = np.array([3, 3, 3, 7, 6, 2])


def optimum(tail, head, cost, supply, capacity):
    bounds = (0, None) if capacity is None else np.stack([0 * capacity, capacity], 1)
    return linprog(cost, A_eq=incidence(supply.size, tail, head), b_eq=supply, bounds=bounds).fun


def small(cost=COST, supply=SUPPLY, capacity=CAPACITY, **options):
    graph = jaxflow.Graph(TAIL, HEAD)
    return jaxflow.solve(graph, cost, supply, capacity, method=RobustPath(**options))


def test_a_negative_cycle_off_every_path_is_filled():
    solution = small()
    assert solution.flow.tolist() == [3, 1, 3, 6, 6, 2]
    assert solution.objective == optimum(TAIL, HEAD, COST, SUPPLY, CAPACITY)


def test_a_problem_with_no_interior():
    assert small(supply=np.array([6, 0, -6, 0, 0])).flow.tolist() == [3, 3, 3, 6, 6, 2]


def test_infeasible_problem_gets_its_cut():
    solution = small(supply=np.array([7, 0, -7, 0, 0]))
    assert solution.status == Status.INFEASIBLE
    assert solution.cut[0] != solution.cut[2]


def test_unbounded_problem_gets_its_cycle():
    capacity = np.where(np.isin(TAIL, [3, 4]), np.iinfo(np.int64).max, CAPACITY)
    solution = small(capacity=capacity)
    assert solution.status == Status.UNBOUNDED
    assert np.flatnonzero(solution.cycle).tolist() == [3, 4]


def penalised_optimum(tail, head, cost, supply, capacity, penalty):
    """Each node may leave a part of its supply unmet, as one more variable."""
    matrix = np.hstack([incidence(supply.size, tail, head).toarray(), np.diag(np.sign(supply))])
    limits = np.append(capacity, np.abs(supply))
    costs = np.append(cost, np.broadcast_to(penalty, supply.shape))
    return linprog(costs, A_eq=matrix, b_eq=supply, bounds=np.stack([0 * limits, limits], 1)).fun


@pytest.mark.parametrize(("supply", "penalty"), [([9, 0, -7, 0, 0], 20), ([4, 0, -4, 0, 0], 2)])
@pytest.mark.parametrize("implicit", [pytest.param(True, marks=slow), False])
def test_a_penalty(supply, penalty, implicit):
    graph, method = jaxflow.Graph(TAIL, HEAD), RobustPath(implicit=implicit)
    data = COST, np.array(supply), CAPACITY
    solution = jaxflow.solve(graph, *data, method=method, penalty=penalty)
    assert solution.status == Status.OPTIMAL
    assert solution.unmet.any()
    assert solution.objective == penalised_optimum(TAIL, HEAD, *data, penalty)


@slow
def test_a_penalty_on_stacked_graphs_under_jit():
    instances = [FAMILIES[name](side, 0) for name, side in [("grid", 12), ("mesh", 10)]]
    graphs = jaxflow.Graph.stack([jaxflow.Graph(i.tail, i.head, i.num_nodes) for i in instances])

    def stacked(name, size):
        values = (getattr(instance, name) for instance in instances)
        return np.stack([np.pad(x, (0, size - x.size)) for x in values])

    sizes = {"cost": graphs.num_arcs, "supply": graphs.num_nodes, "capacity": graphs.num_arcs}
    solve = partial(jaxflow.solve, method=RobustPath(), penalty=3000)
    solutions = jax.jit(jax.vmap(solve))(graphs, *map(stacked, sizes, sizes.values()))
    assert (solutions.status == Status.OPTIMAL).all()
    for i, objective in zip(instances, solutions.objective, strict=True):
        expected = penalised_optimum(i.tail, i.head, i.cost, i.supply, i.capacity, 3000)
        assert objective == round(expected)


def test_outside_jit_a_listener_hears_of_each_stretch_and_can_interrupt():
    heard = []

    def listener(text):
        heard.append(int(text.split()[3].replace(",", "")))
        if len(heard) == 3:
            raise KeyboardInterrupt

    with listening(listener), pytest.raises(KeyboardInterrupt):
        small()
    assert heard == [heard[0], 2 * heard[0], 3 * heard[0]]


def test_it_can_be_traced():
    assert jax.jit(small).trace(COST).out_info.flow.shape == TAIL.shape


@slow
@pytest.mark.parametrize("fifth", [pytest.param(0, marks=pytest.mark.claim), 1, 2, 3, 4])
def test_one_random_problem_of_each_kind(fifth):
    indices = judge.indices(len(KINDS))[fifth::5]
    outcomes = [judge.run(index, 7, method=RobustPath()) for index in indices]
    assert [x for x in outcomes if x.failure] == []


@slow
@pytest.mark.claim
def test_jit_and_vmap_give_each_instance_its_own_outcome():
    graph, supplies = jaxflow.Graph(TAIL, HEAD), np.outer([0, 2, 7, 5], [1, 0, -1, 0, 0])

    def solve(supply):
        return jaxflow.solve(graph, COST, supply, CAPACITY, method=RobustPath())

    solutions = jax.jit(jax.vmap(solve))(supplies)
    assert solutions.status.tolist() == [Status.OPTIMAL] * 2 + [Status.INFEASIBLE, Status.OPTIMAL]
    for index in 0, 1, 3:
        assert solutions.objective[index] == optimum(TAIL, HEAD, COST, supplies[index], CAPACITY)


@slow
def test_real_data():
    data = COST * np.pi, SUPPLY / 3, CAPACITY / 2.9
    assert small(*data).objective == pytest.approx(optimum(TAIL, HEAD, *data), rel=1e-9)


@slow
def test_full_updates_and_the_limit_on_steps():
    steps = int(small().steps)
    assert small(implicit=False, max_steps=steps).flow.tolist() == [3, 1, 3, 6, 6, 2]
    stopped = small(implicit=False, max_steps=10)
    assert (stopped.status, stopped.steps) == (Status.NOT_CONVERGED, 10)


@slow
@pytest.mark.parametrize("epsilon", [0.0, 1.0])
@pytest.mark.parametrize(
    ("family", "side"), [(f, 10) for f in FAMILIES] + [(f, 32) for f in ("grid", "mesh", "emd")]
)
def test_families(family, side, epsilon):
    # A small `residues` often has no supply at all.
    instances = (FAMILIES[family](side, seed) for seed in range(20))
    nodes, tail, head, cost, capacity, supply = next(i for i in instances if i.supply.any())
    method = RobustPath(epsilon=epsilon, key=jax.random.key(side))
    solution = jaxflow.solve(
        jaxflow.Graph(tail, head, nodes), cost, supply, capacity, method=method
    )
    assert solution.status == Status.OPTIMAL
    assert solution.objective == round(optimum(tail, head, cost, supply, capacity))


@slow
def test_command_line(public_data, user_environment):
    path = public_data / "glpk_sample.min"
    command = [sys.executable, "-m", "jaxflow", "solve", "--method", "robust", path]
    result = subprocess.run(command, env=user_environment, capture_output=True, text=True)
    assert "s 213" in result.stdout.splitlines()


@pytest.mark.parametrize(
    "options",
    [
        {"sharpness": 0},
        {"rate": 1.5},
        {"tolerance": float("nan")},
        {"epsilon": -1},
        {"sketch_width": 2.5},
        {"buffer": 0},
        {"max_steps": -1},
        {"key": 3},
        {"epsilon": 0.5, "implicit": False},
    ],
    ids=str,
)
def test_bad_constants_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustPath(**options)


def test_keys_tell_methods_apart():
    assert RobustPath(key=jax.random.key(1)) == RobustPath(key=jax.random.PRNGKey(1))
    assert RobustPath(key=jax.random.key(1)) != RobustPath(key=jax.random.key(2))


def test_paper_constants():
    printed = RobustPath.paper_constants(1000)
    assert printed.sharpness == pytest.approx(1239.1, rel=1e-4)
    assert printed.step_size == pytest.approx(7.70e-10, rel=1e-3)
    assert printed.steps_per_e == pytest.approx(4.11e10, rel=1e-3)
    # The first t is 2¹⁶·10²⁷ with the factor R/r, and the last is 10⁻⁹/4.
    assert printed.steps / printed.steps_per_e == pytest.approx(np.log(2.0**18 * 1e36))
