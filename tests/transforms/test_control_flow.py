"""`scan`, `lax.map`, `cond` and `checkpoint`, each under `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxflow

pytestmark = pytest.mark.filterwarnings("error")
slow = pytest.mark.slow


def scan(function, costs):
    return lax.scan(lambda total, cost: (total + function(cost), None), 0.0, costs)[0]


def mapped(function, costs):
    return lax.map(function, costs, batch_size=2).sum()


def cond(function, costs):
    return scan(lambda cost: lax.cond(cost.sum() > 0, function, jnp.sum, cost), costs)


def checkpoint(function, costs):
    return scan(jax.checkpoint(function), costs)


def nested(function, costs):
    return jax.jit(cond, static_argnums=0)(jax.checkpoint(function), costs)


@pytest.mark.parametrize(
    ("total", "t"),
    [(nested, 0), pytest.param(nested, 0.25, marks=slow)]
    + [pytest.param(f, t, marks=slow) for f in (scan, mapped, cond, checkpoint) for t in (0, 0.25)],
)
def test_value_and_gradient(network, data, total, t, close):
    costs = np.abs(network.batch(2).cost)

    def objective(cost):
        return jaxflow.solve(network.graph, cost, *data[1:], smoothing=t).objective

    def reference(data):
        return data.cost @ network.flow(data, t)

    value, gradient = jax.value_and_grad(lambda costs: total(objective, costs))(costs)
    problems = [data._replace(cost=cost) for cost in costs]
    direction = network.direction(data, "cost")
    close(value, sum(map(reference, problems)))
    slopes = [network.slope(reference, problem, direction) for problem in problems]
    close(gradient @ direction.cost, slopes, 1e-5)
