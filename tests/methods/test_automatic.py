"""Which method runs, and what a call outside `jit` pays for."""

import functools
import pickle
import re

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow._graph import tables_of
from jaxflow.runtime import progress
from jaxflow.tree import Kind, _analysis
from tests.support import families, judge
from tests.support.certificates import Problem, check_optimal
from tests.support.problems import KINDS

INTERIOR = jaxflow.PredictorCorrector()
# A side at which the default no longer gives a plane graph to the simplex alone.
LARGE = 80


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


@pytest.mark.thorough
def test_the_simplex_may_take_over_at_any_step():
    chosen = judge.indices(4 * len(KINDS))
    outcomes = [judge.run(index, 5, method=judge.arbitrary_hand_over(index)) for index in chosen]
    assert [x for x in outcomes if x.failure] == []
    assert len({x.steps for x in outcomes}) > 5


def test_the_budget_decides_which_method_finishes():
    assert checked(instance("grid", 5), method=jaxflow.Automatic(scans=0)).steps > 0
    assert checked(instance("crossing", LARGE), method=jaxflow.Automatic(scans=np.inf)).steps == 0


@pytest.mark.parametrize("name", ["scans", "warm_share", "crossover_scans"])
@pytest.mark.parametrize("value", [-1, np.nan, "many"])
def test_a_malformed_budget_is_refused(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be a number"):
        jaxflow.Automatic(**{name: value})


def test_local_flow_needs_no_tree_and_far_flow_turns_to_one(analyses):
    assert checked(instance("residues", LARGE)).steps == 0
    assert not analyses
    assert checked(instance("crossing", LARGE)).steps > 0
    assert len(analyses) == 1


@pytest.mark.parametrize(("name", "side"), [("crossing", 64), ("complete", 90), ("scattered", 100)])
@pytest.mark.thorough
def test_small_dense_and_random_graphs_get_no_analysis(name, side, analyses):
    problem = instance(name, side)
    assert checked(problem).steps == 0
    graph = jaxflow.Graph(problem.tail, problem.head)
    jax.eval_shape(lambda cost: jaxflow.solve(graph, cost, *problem[4:]), problem.cost)
    assert not analyses


def test_a_small_graph_traces_the_simplex_and_nothing_else():
    graph = jaxflow.Graph([0, 0, 1], [1, 2, 2])

    def text(method):
        solve = jax.jit(lambda cost: jaxflow.solve(graph, cost, [4, 0, -4], 3, method=method))
        return solve.lower(np.ones(3)).as_text()

    assert text(jaxflow.Automatic()) == text(jaxflow.NetworkSimplex())


@pytest.mark.parametrize(("name", "side"), [("crossing", LARGE), ("scattered", 100)])
def test_a_large_graph_traces_with_a_start_and_a_penalty(name, side):
    problem = instance(name, side)
    graph = jaxflow.Graph(problem.tail, problem.head)

    def twice(cost):
        solve = functools.partial(jaxflow.solve, graph, cost, *problem[4:], penalty=9)
        return solve(start=solve()).flow

    assert jax.eval_shape(twice, problem.cost).shape == problem.cost.shape


def hubbed(n, tail, head):
    return n + 1, np.append(tail, np.arange(n)), np.append(head, np.full(n, n))


def stencil(shape, neighbours):
    graph = jaxflow.Graph.grid(shape, neighbours)
    return graph.num_nodes, np.asarray(graph.tail), np.asarray(graph.head)


def beside_a_star(n, tail, head):
    return n + 31, np.append(tail, np.full(30, n)), np.append(head, n + 1 + np.arange(30))


@pytest.mark.parametrize(
    ("arcs", "kind"),
    [
        (lambda: families.mesh(128)[:3], Kind.SEPARABLE),
        (lambda: hubbed(*families.grid(127)[:3]), Kind.SEPARABLE),
        (lambda: (2**14, np.arange(2**14) // 2, np.arange(2**14)), Kind.SEPARABLE),
        (lambda: (4000, np.arange(3999), np.arange(1, 4000)), Kind.SEPARABLE),
        (lambda: stencil((128, 128), 32), Kind.SEPARABLE),
        (lambda: families.scattered(128)[:3], Kind.INSEPARABLE),
        (lambda: beside_a_star(*families.scattered(127)[:3]), Kind.INSEPARABLE),
    ],
    ids=["mesh", "grid with a hub", "binary tree", "path", "stencil", "random", "random, star"],
)
def test_separators_are_judged_with_no_analysis(arcs, kind, analyses):
    n, tail, head = arcs()
    assert tables_of(jaxflow.Graph(tail, head, n), ()).kind == kind
    assert not analyses


def test_a_noisy_volume_is_unwrapped_by_interior_point_steps(analyses):
    phase = np.random.default_rng(0).uniform(-np.pi, np.pi, (24, 24, 24))
    assert tables_of(jaxflow.Graph.grid(phase.shape, both_ways=False), ()).kind == Kind.INSEPARABLE
    jax.eval_shape(jaxflow.unwrap, phase)
    assert analyses


def test_an_argument_with_huge_separators_is_not_analysed(analyses, monkeypatch):
    monkeypatch.setattr(_analysis, "_UNASKED_SEPARATOR", 500)
    problem = instance("scattered", 100)
    graph = jaxflow.Graph(problem.tail, problem.head)
    assert jax.eval_shape(jaxflow.solve, graph, *problem[3:]).flow.shape == problem.cost.shape
    assert not analyses
    with pytest.raises(jaxflow.TooLargeError, match="close over the graph"):
        jax.eval_shape(functools.partial(jaxflow.solve, method=INTERIOR), graph, *problem[3:])


def test_a_near_start_takes_no_step_and_a_far_one_is_handed_on():
    problem = instance("crossing", LARGE)
    first = checked(problem)
    moved = problem._replace(cost=problem.cost + np.arange(problem.cost.size) % 99)
    assert checked(moved, start=first).steps == 0 < first.steps
    assert checked(moved, start=first, method=jaxflow.Automatic(warm_share=1e-3)).steps > 0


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
    assert checked(instance("crossing", LARGE)).steps == 0
    with pytest.raises(jaxflow.TooLargeError, match="no room"):
        checked(instance("crossing", LARGE), method=INTERIOR)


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
        assert "_directly" in caplog.text
        assert not any(name in caplog.text for name in ("check_cut", "negative_cycle", "_advance"))
        assert jaxflow.solve(graph, 1, supply, 1).status == jaxflow.Status.INFEASIBLE
        assert "check_cut" in caplog.text


def test_without_cpu_kernels_the_level_layout_serves(monkeypatch):
    monkeypatch.setattr(_analysis, "kernels_work", lambda: False)
    with pytest.warns(RuntimeWarning, match='platform="gpu"'):
        assert checked(instance("grid", 5)).steps > 0


@pytest.mark.thorough
def test_a_listener_hears_each_step_and_can_stop_the_solve(as_if_large):
    as_if_large(2)
    heard = []
    with progress.listening(heard.append):
        solution = checked(instance("grid", 64), method=INTERIOR)
    steps, gaps = np.array(re.findall(r"step (\d+), barrier (\S+)", " ".join(heard)), float).T
    assert steps.tolist() == list(range(1, int(solution.steps) + 1))
    assert gaps[-1] < 1e-3 * gaps[0]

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
