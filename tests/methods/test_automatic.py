"""Which method runs, and what a call outside `jit` pays for."""

import pickle

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow.runtime import progress
from jaxflow.tree import _analysis
from tests.support import families, judge
from tests.support.certificates import Problem, check_optimal
from tests.support.problems import KINDS

INTERIOR = jaxflow.PredictorCorrector()


def instance(name, side, seed=0):
    n, tail, head, cost, capacity, supply = families.FAMILIES[name](side, seed)
    return Problem(
        n, tail, head, cost, supply, np.full(tail.size, 10**9) if capacity is None else capacity
    )


def checked(problem, **options):
    solution = judge.solve(problem, **options).check()
    check_optimal(problem, solution.flow, solution.potential, solution.objective)
    return solution


@pytest.fixture
def analyses(monkeypatch):
    """A list that grows by one for each graph that is dissected."""
    seen, dissect = [], _analysis.dissect
    monkeypatch.setattr(_analysis, "dissect", lambda *args: seen.append(args) or dissect(*args))
    return seen


@pytest.mark.parametrize("kind", KINDS)
def test_shortest_paths_alone(kind):
    method = jaxflow.ShortestPaths()
    outcomes = [judge.run(index, 3, method=method) for index in judge.indices(4, [kind])]
    assert [x for x in outcomes if x.failure or x.steps] == []


def test_a_budget_may_end_anywhere():
    chosen = judge.indices(4 * len(KINDS))
    outcomes = [judge.run(index, 5, method=judge.arbitrary_budgets(index)) for index in chosen]
    assert [x for x in outcomes if x.failure] == []
    assert 0.2 < np.mean([x.steps > 0 for x in outcomes]) < 0.95


def test_the_budget_decides_which_method_finishes():
    assert checked(instance("residues", 64), method=jaxflow.Automatic(scans=0)).steps > 0
    assert checked(instance("crossing", 64), method=jaxflow.Automatic(scans=np.inf)).steps == 0


@pytest.mark.parametrize("name", ["scans", "warm_share", "crossover_scans"])
@pytest.mark.parametrize("value", [-1, np.nan, "many"])
def test_a_malformed_budget_is_refused(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be a number"):
        jaxflow.Automatic(**{name: value})


def test_local_flow_needs_no_tree_and_far_flow_turns_to_one(analyses):
    assert checked(instance("residues", 64)).steps == 0
    assert not analyses
    assert checked(instance("crossing", 64)).steps > 0
    assert len(analyses) == 1


def test_the_gradient_of_a_local_objective_needs_no_tree(analyses):
    graph = jaxflow.Graph([0, 0, 1], [1, 2, 2])
    slope = jax.grad(lambda cost: jaxflow.solve(graph, cost, [4, 0, -4], 3).objective)
    assert slope(np.array([1.0, 5, 1])).tolist() == [3, 1, 3]
    assert not analyses


def test_the_interior_point_method_is_pure():
    assert checked(instance("residues", 64), method=INTERIOR).steps > 0


def test_a_tree_that_would_not_fit_is_done_without(monkeypatch):
    def refuse(*_):
        raise jaxflow.TooLargeError("no room")

    monkeypatch.setattr(_analysis, "dissect", refuse)
    assert checked(instance("crossing", 64)).steps == 0
    with pytest.raises(jaxflow.TooLargeError, match="no room"):
        checked(instance("crossing", 64), method=INTERIOR)


def test_a_pickle_keeps_the_order_of_elimination(monkeypatch):
    problem = instance("mesh", 56)
    graph = jaxflow.Graph(problem.tail, problem.head)
    expected = jaxflow.solve(graph, *problem[3:], method=INTERIOR).objective
    monkeypatch.setattr("jaxflow.tree._dissection.dissection_order", None)
    copy = pickle.loads(pickle.dumps(graph))
    assert copy == graph
    assert jaxflow.solve(copy, *problem[3:], method=INTERIOR).objective == expected


def test_meshes_of_like_size_share_their_programs(caplog):
    checked(instance("mesh", 56), method=INTERIOR)
    with jax.log_compiles():
        for seed in range(1, 5):
            checked(instance("mesh", 55 + seed % 3, seed), method=INTERIOR)
    assert "Compiling" not in caplog.text


def test_a_call_compiles_only_the_stages_that_it_reaches(caplog):
    graph, supply = jaxflow.Graph([0], [1], 300), np.zeros(300, int)
    supply[:2] = 2, -2
    with jax.log_compiles():
        jaxflow.solve(graph, 1, supply, 3).check()
        assert "_examine" in caplog.text
        assert not any(name in caplog.text for name in ("check_cut", "negative_cycle", "_advance"))
        assert jaxflow.solve(graph, 1, supply, 1).status == jaxflow.Status.INFEASIBLE
        assert "check_cut" in caplog.text


def test_without_cpu_kernels_the_level_layout_serves(monkeypatch):
    monkeypatch.setattr(_analysis, "kernels_work", lambda: False)
    with pytest.warns(RuntimeWarning, match='platform="gpu"'):
        assert checked(instance("grid", 5)).steps > 0


def test_a_listener_hears_each_step_and_can_stop_the_solve():
    heard = []
    with progress.listening(lambda *news: heard.append(news)):
        solution = checked(instance("grid", 64), method=INTERIOR)
    steps, gaps = zip(*heard, strict=True)
    assert steps == tuple(range(1, int(solution.steps) + 1))
    assert gaps[-1] < 1e-6 * gaps[0]

    def interrupt(*_):
        raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        checked(instance("grid", 64), method=INTERIOR)
    checked(instance("grid", 64))


def test_an_unknown_method_or_platform_is_refused():
    with pytest.raises(TypeError, match="method must be"):
        jaxflow.solve(jaxflow.Graph([0], [1]), 1, 0, method="simplex")
    with pytest.raises(ValueError, match="platform must be"):
        jaxflow.Graph([0], [1], platform="cuda")


def test_the_default_needs_no_step_allowed_for_a_local_problem():
    checked(instance("grid", 5), method=jaxflow.Automatic(max_steps=0))
