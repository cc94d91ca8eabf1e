"""Batches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow
from jaxflow import Status

pytestmark = pytest.mark.filterwarnings("error")


def test_failures_spoil_no_other_result_or_gradient(network, smoothing, close):
    batch = network.batch(4)
    batch.cost[1, 3] = np.nan
    batch.supply[2, 0] += 1

    def loss(shared, data):
        solution = jaxflow.solve(network.graph, shared + data.cost, *data[1:], smoothing=smoothing)
        solved = solution.status == Status.OPTIMAL
        objective, flow = (jnp.where(solved, x, 0) for x in (solution.objective, solution.flow))
        return objective + (flow**2).sum(), solution

    def total(shared, batch):
        losses, solutions = jax.vmap(loss, (None, 0))(shared, batch)
        return losses.sum(), solutions

    zero = np.zeros_like(batch.cost[0])
    batch = jax.device_put(batch)
    gradient, solutions = jax.grad(total, has_aux=True)(zero, batch)
    failures = [Status.INVALID_INPUT, Status.INFEASIBLE]
    assert solutions.status.tolist() == [Status.OPTIMAL, *failures, Status.OPTIMAL]
    assert np.isnan(solutions.flow[1:3]).all()

    direction, expected = network.direction(network.draw(0), "cost"), 0

    def reference(data):
        flow = network.flow(data, smoothing)
        return data.cost @ flow + flow @ flow

    for index in 0, 3:
        close(solutions.flow[index], network.flow(network.draw(index), smoothing))
        expected += network.slope(reference, network.draw(index), direction)
    close(gradient @ direction.cost, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cost", "supply", "capacity", "lower"])
def test_one_argument_batched(network, data, name, smoothing, close):
    change = getattr(network.direction(data, name), name)
    values = getattr(data, name) + np.outer(np.round(change * 8) / 256, [0, 1, 2]).T
    values -= values.mean(1, keepdims=True) if name == "supply" else 0

    def flow(value):
        return jaxflow.solve(
            network.graph, *data._replace(**{name: value}), smoothing=smoothing
        ).flow

    flows = jax.vmap(flow, in_axes=1)(values.T)
    close(flows, [network.flow(data._replace(**{name: x}), smoothing) for x in values])


@pytest.mark.slow
def test_nested(network, data, close):
    costs = np.abs(network.batch(2).cost)
    supplies = np.outer([1, 0.96875], data.supply)

    @jax.jit
    def flow(cost, supply):
        return jaxflow.solve(network.graph, cost, supply, *data[2:]).flow

    flows = jax.vmap(jax.vmap(flow, (None, 0)), (0, None))(costs, supplies)
    close(flows, [[network.optimum((c, s, *data[2:])) for s in supplies] for c in costs])
