"""The steps as a large graph takes them: in blocks, on several cores, and with a pause."""

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow.methods import _interior
from jaxflow.methods.ipm import _path, _predictor_corrector
from jaxflow.runtime._executables import collector_paused
from jaxflow.runtime.rehearsal import rehearsing
from tests.support import families
from tests.support.certificates import Problem, check_cut, check_optimal
from tests.support.compiled import copies_in_loops

pytestmark = pytest.mark.thorough

INTERIOR = jaxflow.PredictorCorrector()


def instance(name, side=40, seed=0):
    n, tail, head, cost, capacity, supply = families.FAMILIES[name](side, seed)
    capacity = np.full(tail.size, 10**9) if capacity is None else capacity
    return Problem(n, tail, head, cost, supply, capacity)


def solved(problem, solve=jaxflow.solve, **options):
    graph = jaxflow.Graph(problem.tail, problem.head, problem.num_nodes, platform="cpu")
    options = {"method": INTERIOR} | options
    return solve(graph, problem.cost, problem.supply, problem.capacity, **options)


def checked(problem, **options):
    solution = solved(problem, **options).check()
    check_optimal(problem, solution.flow, solution.potential, solution.objective)
    return solution


@pytest.fixture
def crossovers(monkeypatch):
    """The steps before each crossover, whether it came from a pause, and whether it finished."""
    seen, cross_over = [], _interior._cross_over

    def recorded(tables, program, iterate, *rest):
        proposal = cross_over(tables, program, iterate, *rest)
        if not rehearsing():
            seen.append((int(iterate.steps), bool(iterate.pause > 0), bool(proposal.finished)))
        return proposal

    monkeypatch.setattr(_interior, "_cross_over", recorded)
    return seen


def with_a_loop(problem):
    """Its first arc is a loop that earns, so that the arcs no longer pair off."""
    head, cost = problem.head.copy(), problem.cost.copy()
    head[0], cost[0] = problem.tail[0], -5
    return problem._replace(head=head, cost=cost)


@pytest.mark.parametrize(
    ("name", "cores", "paired"), [("crossing", 1, False), ("grid", 3, True), ("emd", 3, True)]
)
def test_blocks_and_cores_take_the_steps_that_whole_arrays_do(name, cores, paired, as_if_large):
    problem = instance(name) if paired else with_a_loop(instance(name))
    whole = checked(problem)
    as_if_large(cores)
    first, second = checked(problem), checked(problem)
    assert abs(first.steps - whole.steps) <= 2
    np.testing.assert_array_equal(first.flow, second.flow)


def test_cores_share_a_hub_and_a_start(as_if_large):
    problem = instance("crossing")
    whole = solved(problem, penalty=50_000).check()
    assert np.any(whole.unmet)
    as_if_large(3)
    cold = solved(problem, penalty=50_000).check()
    assert cold.objective == whole.objective and abs(cold.steps - whole.steps) <= 2
    moved = problem._replace(cost=problem.cost + (np.arange(problem.cost.size) % 7 == 0) * 9)
    warm = solved(moved, penalty=50_000, start=cold).check()
    assert warm.steps < cold.steps
    assert warm.objective == solved(moved, penalty=50_000).objective


def test_loops_that_are_paired_keep_their_own_flows(as_if_large):
    as_if_large(3)
    n, tail, head, cost, supply, capacity = instance("grid")[:6]
    ends = (np.append(each, [3, 900, 901]) for each in (tail, head))
    problem = Problem(
        n, *ends, np.append(cost, [-7, 2, -1]), supply, np.append(capacity, [5, 6, 7])
    )
    np.testing.assert_array_equal(checked(problem).flow[-3:], [5, 0, 7])


def test_cores_leave_no_array_for_the_collector(as_if_large):
    as_if_large(3)
    n, tail, head, *data = instance("grid")[:6]
    graph = jaxflow.Graph(tail, head, n, platform="cpu")
    jaxflow.solve(graph, *data, method=INTERIOR).check()
    with collector_paused():
        before = len(jax.live_arrays())
        jaxflow.solve(graph, *data, method=INTERIOR).check()
        assert len(jax.live_arrays()) <= before


def test_cores_find_a_cut(as_if_large):
    as_if_large(3)
    problem = instance("crossing")
    problem = problem._replace(supply=4 * problem.supply)
    assert check_cut(problem, solved(problem).cut) > 0


def test_a_layout_in_parts_is_solved_under_jit_too(as_if_large):
    as_if_large(2)
    checked(instance("mesh"), solve=jax.jit(jaxflow.solve))


@pytest.mark.parametrize("paired", [True, False])
def test_no_loop_of_a_step_copies_the_arcs(paired, as_if_large, monkeypatch):
    as_if_large(1)
    texts, advance = [], _path._advance

    def recorded(*args):
        if not texts and not rehearsing():
            texts.append(jax.jit(advance, static_argnums=(0, 3)).lower(*args).compile().as_text())
        return advance(*args)

    monkeypatch.setattr(_path, "_advance", recorded)
    checked(instance("crossing") if paired else with_a_loop(instance("crossing")))
    assert copies_in_loops(texts[0], least=32 * 256) == []


@pytest.mark.parametrize("name", ["crossing", "emd"])
def test_centrality_correctors_save_steps(name, monkeypatch):
    problem, next_state = instance(name), _predictor_corrector._next_state
    monkeypatch.setattr(
        _predictor_corrector,
        "_next_state",
        lambda setting, *rest: next_state(setting._replace(pause_scale=np.float32(0)), *rest),
    )
    corrected = checked(problem)
    plain = _predictor_corrector._CORRECTED._replace(correctors=0)
    monkeypatch.setattr(_predictor_corrector, "_CORRECTED", plain)
    assert corrected.steps < checked(problem).steps


def test_the_simplex_finishes_from_a_pause(crossovers):
    checked(instance("grid"))
    assert [crossover[1:] for crossover in crossovers] == [(True, True)]


def test_a_hub_does_not_bring_the_pause_forward(crossovers):
    problem = instance("emd", 128)
    solved(
        problem._replace(supply=problem.supply + problem.supply.clip(0) // 10), penalty=4
    ).check()
    assert [crossover[2] for crossover in crossovers] == [True]


def test_the_steps_go_on_from_a_pause_that_was_too_soon(crossovers, monkeypatch):
    recorded = _interior._cross_over

    # Patching a constant would not reach a stage that an earlier test has compiled.
    def starved(tables, program, iterate, scans):
        if not rehearsing() and iterate.pause > 0:
            scans = np.float64(0)
        return recorded(tables, program, iterate, scans)

    monkeypatch.setattr(_interior, "_cross_over", starved)
    solution = checked(instance("crossing", 16))
    (before, *first), (after, *second) = crossovers
    assert (first, second) == ([True, False], [False, True])
    assert before < after == solution.steps <= before + 10


def test_a_clipped_step_does_not_end_the_path(as_if_large, monkeypatch):
    """It leaves arcs on the wrong side."""
    as_if_large(2)
    next_state, steps = _predictor_corrector._next_state, []
    for length in np.float32([0.95, _predictor_corrector._CORRECTED.clipped]):

        def with_no_pause(setting, state, direction, *rest, length=length):
            direction = direction._replace(primal_length=length)
            return next_state(setting._replace(pause_scale=np.float32(0)), state, direction, *rest)

        monkeypatch.setattr(_predictor_corrector, "_next_state", with_no_pause)
        steps.append(checked(instance("grid")).steps)
    assert steps[0] < steps[1]
