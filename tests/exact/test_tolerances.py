"""What is put down to rounding, and what is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow
from jaxflow import Status
from tests.graphs import of_family

pytestmark = [pytest.mark.usefixtures("every_solver"), pytest.mark.thorough]
SINGLE, HALF = np.float32, jnp.bfloat16


@pytest.mark.parametrize(
    ("supply", "capacity", "lower"),
    [
        (SINGLE([103.5, -103.5]), HALF([101]), 0),
        (SINGLE([50.5, -50]), HALF([101]), 0),
        (SINGLE([100.75, -100.75]), HALF([100.5]), 0),
        (SINGLE([50.25, -50.25]), HALF([101]), HALF([50.5])),
        (SINGLE([1e7 + 1, -1e7]), SINGLE([np.inf]), SINGLE([0.5])),
        (np.array([50.000001, -50]), SINGLE([60.5]), 0),
        (np.array([50.000001, -50.000001]), SINGLE([50]), 0),
        (HALF([103, -103]), SINGLE([102.5]), 0),
    ],
)
def test_one_coarse_dtype_forgives_nothing_in_another(supply, capacity, lower):
    solution = jaxflow.solve(jaxflow.Graph([0], [1]), 1, supply, capacity, lower)
    assert solution.status == Status.INFEASIBLE


def test_a_bound_is_forgiven_its_own_rounding():
    assert SINGLE(0.7) < np.float64(0.7)
    jaxflow.solve(jaxflow.Graph([0], [1]), 1, np.array([0.7, -0.7]), SINGLE([0.7])).check()


def test_a_large_flow_elsewhere_hides_no_narrow_arc():
    graph, supply = jaxflow.Graph([0, 2], [1, 3]), np.array([0.2, -0.2, 1e6, -1e6])
    assert jaxflow.solve(graph, 1, supply, SINGLE([0.1, 2e6])).status == Status.INFEASIBLE


def softmax(x):
    return np.exp(x) / np.exp(x).sum()


RECIPES = {
    "softmax": lambda x, y: softmax(0.3 * x) - softmax(0.3 * y),
    "centred": lambda x, y: (3 + x) - (3 + x).mean(),
    "flat softmax": lambda x, y: softmax(0.05 * x) - softmax(0.05 * y),
    "far offset": lambda x, y: (30 + x) - (30 + x).mean(),
}


@pytest.mark.parametrize("recipe", RECIPES)
def test_supplies_computed_in_float32(recipe, every_solver):
    graph = jaxflow.Graph(*of_family("grid", 8))
    count = 200 if every_solver == "cpu" else 10
    with jax.enable_x64(False):
        for x, y in np.random.default_rng(0).standard_normal((count, 2, 64), SINGLE):
            supply = RECIPES[recipe](x, y)
            flow = np.asarray(jaxflow.solve(graph, 1, supply).check().flow, float)
            outflow = np.bincount(graph.tail, flow) - np.bincount(graph.head, flow)
            assert np.abs(outflow - supply).sum() < 2e-5 * np.abs(supply).sum()
        supply[0] += 1e-4 * np.abs(supply).sum()
        assert jaxflow.solve(graph, 1, supply).status == Status.INFEASIBLE
