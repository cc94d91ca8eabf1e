"""A start saves work, and changes nothing else."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxflow
from tests.support import families, judge
from tests.support.problems import KINDS, generate

pytestmark = pytest.mark.thorough

INTERIOR = jaxflow.PredictorCorrector()


def instance(side, real=False):
    n, tail, head, cost, capacity, supply = families.grid(side)
    costs = cost * np.random.default_rng(0).uniform(1, 2, cost.size) if real else cost
    return jaxflow.Graph(tail, head, n), costs, supply, capacity


def spoilt(solution, rng):
    """Starts that are no use, or that look better than they are."""
    flow, potential = np.array(solution.flow), np.array(solution.potential)
    huge = np.iinfo(flow.dtype).max if flow.dtype.kind == "i" else 1e300
    changes = [
        {"flow": rng.permutation(flow)},
        {"potential": rng.permutation(potential)},
        {"potential": potential // 2 + huge // 2},
        {"flow": np.full_like(flow, huge), "potential": np.full_like(potential, -huge)},
        {
            "flow": np.where(rng.random(flow.size) < 0.1, np.nan, flow),
            "potential": potential + np.inf,
        },
        {"flow": flow + (rng.random(flow.size) < 0.05)},
        {},
    ]
    return [dataclasses.replace(solution, **change) for change in changes]


def test_no_start_changes_a_status_or_an_optimum(every_solver):
    rng = np.random.default_rng(0)
    for index in range(len(KINDS)):
        problem = generate(index, 13)
        if problem.num_nodes > 32:
            continue
        cold = judge.solve(problem)
        for start in spoilt(cold, rng):
            warm = judge.solve(problem, start=start)
            assert warm.status == cold.status
            judge.judge(problem, warm)


@pytest.mark.parametrize("real", [False, True])
def test_the_optimum_as_a_start_takes_no_step(platform, precision, real):
    problem = instance(5, real)
    cold = jaxflow.solve(*problem, method=INTERIOR).check()
    warm = jaxflow.solve(*problem, method=INTERIOR, start=cold).check()
    assert cold.steps > 0 == warm.steps
    assert warm.objective == pytest.approx(float(cold.objective), 1e-6)


def test_a_near_start_saves_steps():
    graph, cost, *amounts = instance(64, real=True)
    start = jaxflow.solve(graph, cost, *amounts, method=INTERIOR)
    cost = cost * np.random.default_rng(1).normal(1, 1e-3, cost.size)
    cold = jaxflow.solve(graph, cost, *amounts, method=INTERIOR).check()
    warm = jaxflow.solve(graph, cost, *amounts, method=INTERIOR, start=start).check()
    assert warm.steps <= 0.7 * cold.steps
    assert warm.objective == pytest.approx(float(cold.objective), 1e-9)


def test_smoothing():
    graph, cost, *amounts = instance(5, real=True)
    first = jaxflow.solve(graph, cost, *amounts, smoothing=1e4)
    cost = cost * np.random.default_rng(1).normal(1, 1e-3, cost.size)
    cold = jaxflow.solve(graph, cost, *amounts, smoothing=1e4).check()
    for start in spoilt(first, np.random.default_rng(0)):
        warm = jaxflow.solve(graph, cost, *amounts, smoothing=1e4, start=start).check()
        np.testing.assert_allclose(warm.flow, cold.flow, 1e-7)
    assert warm.steps <= cold.steps / 2


def test_as_the_carry_of_a_scan_under_vmap_with_no_gradient_into_it():
    graph, cost, *amounts = instance(5, real=True)
    costs = cost * np.random.default_rng(1).normal(1, 1e-2, (2, 3, cost.size))

    def total(first_cost, costs):
        def step(start, cost):
            solution = jaxflow.solve(graph, cost, *amounts, start=start)
            return solution, solution.objective

        return lax.scan(step, start_from(first_cost), costs)[1].sum()

    def start_from(first_cost):
        return dataclasses.replace(first, flow=first.flow + first_cost - cost)

    first = jaxflow.solve(graph, cost, *amounts)
    into_start, flows = jax.jit(jax.vmap(jax.grad(total, (0, 1)), (None, 0)))(cost, costs)
    assert not jnp.any(into_start)
    for flow, each in zip(flows.reshape(6, -1), costs.reshape(6, -1), strict=True):
        np.testing.assert_array_equal(flow, jaxflow.solve(graph, each, *amounts).flow)


def test_a_start_of_the_wrong_shape_or_type_is_refused():
    start = jaxflow.solve(jaxflow.Graph([0], [1]), 1, [2, -2])
    with pytest.raises(ValueError, match=r"start.flow has shape \(1,\), but the graph has 2 arcs"):
        jaxflow.solve(jaxflow.Graph([0, 0], [1, 1]), 1, [2, -2], start=start)
    with pytest.raises(ValueError, match="start.potential has shape"):
        jaxflow.solve(jaxflow.Graph([0], [2]), 1, 0, start=start)
    with pytest.raises(TypeError, match="earlier Solution"):
        jaxflow.solve(jaxflow.Graph([0], [1]), 1, 0, start=start.flow)
