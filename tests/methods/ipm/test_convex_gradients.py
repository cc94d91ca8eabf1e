"""Derivatives under convex costs, against finite differences, and inside JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow
from jaxflow import Power, Quadratic, Status
from tests.support.convex import Convex

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(3)
TAIL = np.append(np.arange(6), RNG.integers(0, 6, 8))
HEAD = (TAIL + np.append(np.ones(6, int), RNG.integers(1, 6, 8))) % 6
GRAPH, FLOW = jaxflow.Graph(TAIL, HEAD), RNG.normal(size=14)
OUTFLOW = Convex(TAIL, HEAD, None, np.zeros(6), None, None).outflow
DATA = {
    "cost": RNG.normal(size=14),
    "supply": OUTFLOW(FLOW),
    "capacity": FLOW + np.resize([0.4, 1, np.inf], 14),
    "lower": FLOW - np.resize([0.4, 1, np.inf, 2, 1, 0.7], 14),
    "weight": RNG.uniform(0.5, 2, 14),
    "exponent": np.array(2.5),
    "smoothing": np.array(0.0),
}


def results(data, graph=GRAPH):
    data = dict(data)
    convex = Power(data.pop("weight"), data.pop("exponent"))
    found = jaxflow.solve(graph, **data, convex=convex)
    return jnp.concatenate(
        [found.flow, found.potential - found.potential[0], found.objective[None]]
    )


def difference(function, data, direction, step=1e-5):
    ahead, behind = (
        function(jax.tree.map(lambda x, d, s=s: x + s * d, data, direction)) for s in (step, -step)
    )
    return (ahead - behind) / (2 * step)


def along(data, name):
    direction = jax.tree.map(np.zeros_like, data)
    change = np.random.default_rng(0).normal(size=data[name].shape)
    return direction | {name: change - change.mean() if name == "supply" else change}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"smoothing": np.array(0.1)},
        {"weight": DATA["weight"] * (np.arange(14) % 6 != 1)},
        pytest.param({"penalty": np.full(6, 0.8)}, marks=pytest.mark.slow),
    ],
    ids=["plain", "smoothed", "linear arcs", "penalty"],
)
def test_every_derivative_in_both_modes(changes):
    data = DATA | changes
    weights = np.cos(np.arange(21.0))
    (gradient,) = jax.vjp(results, data)[1](weights)
    for name in data.keys() - (set() if data["smoothing"] else {"smoothing"}):
        direction = along(data, name)
        if name == "weight":
            direction[name] *= data[name]
        expected = np.asarray(difference(results, data, direction))
        np.testing.assert_allclose(jax.jvp(results, (data,), (direction,))[1], expected, 0, 2e-4)
        assert np.vdot(gradient[name], direction[name]) == pytest.approx(
            weights @ expected, abs=5e-4
        )


def test_a_cost_does_not_stir_idle_arcs_under_a_power_below_two():
    """Their curvature is infinite: the flow grows as the cost to the fifth."""
    wide = np.full(14, np.inf)
    data = DATA | {"cost": np.zeros(14), "supply": np.zeros(6), "capacity": wide, "lower": -wide}
    data["exponent"] = np.array(1.2)
    change = jax.jvp(results, (data,), (along(data, "cost"),))[1]
    np.testing.assert_allclose(change[:14], 0, 0, 1e-9)


def test_idle_arcs_lend_linear_ones_no_curvature():
    """Arc 0 is linear, arc 1 lies beside it, and the others are idle under a power below two."""
    graph = jaxflow.Graph([0, 0, 1, 2], [1, 1, 2, 3])
    convex = Power([0, 2, 1, 1], [2, 2, 1.2, 1.2])

    def second(cost):
        return jaxflow.solve(graph, cost, [3, -3, 0, 0], lower=-np.inf, convex=convex).flow[1]

    np.testing.assert_allclose(jax.grad(second)(np.eye(4)[0]), [0.5, -0.5, 0, 0], 0, 1e-7)


@pytest.mark.parametrize("smoothing", [0.0, 0.1])
def test_second_derivatives(smoothing):
    data = DATA | {"smoothing": np.array(smoothing)}

    def gradient(data):
        return jax.grad(lambda data: jnp.sin(results(data)).sum())(data)["cost"]

    for name in "weight", "capacity", "lower":
        direction = along(data, name)
        found = jax.jvp(gradient, (data,), (direction,))[1]
        np.testing.assert_allclose(found, difference(gradient, data, direction, 1e-4), 1e-3, 1e-3)


def test_the_objective_takes_no_linear_solve_and_the_flow_one():
    def solves(loss):
        def of(weight):
            return loss(jaxflow.solve(GRAPH, 1.0, DATA["supply"], convex=Quadratic(weight)))

        return str(jax.make_jaxpr(jax.grad(of))(1.0)).count("custom_linear_solve")

    assert (solves(lambda x: x.objective), solves(lambda x: x.flow[0])) == (0, 1)


def test_a_stack_under_jit_vmap_and_grad_of_a_closure_in_32_bits():
    """Parallel arcs share a unit by the softmax. The last instance is concave."""
    two, three = (jaxflow.Graph([0] * k, [1] * k, platform="gpu") for k in (2, 3))
    graphs, cost = jaxflow.Graph.stack([two, three, three]), np.arange(3.0)

    def first_flow(heat, graph):
        found = jaxflow.solve(graph, cost, [1, -1], convex=lambda f: heat * f * jnp.log(f))
        return found.flow[0], found

    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(jax.grad(first_flow, has_aux=True)))
        slopes, found = batch(jnp.array([0.7, 0.7, -0.7]), graphs)
    assert found.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INVALID_INPUT]
    assert "concave" in found.message and np.isnan(slopes[2])
    for index, k in enumerate((2, 3)):
        share, slope = jax.value_and_grad(lambda t, k=k: jax.nn.softmax(-cost[:k] / t)[0])(0.7)
        np.testing.assert_allclose([found.flow[index, 0], slopes[index]], [share, slope], 1e-4)
