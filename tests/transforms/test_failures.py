"""What every function gives where there is no optimum, or none that fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow
from jaxflow import Status

pytestmark = pytest.mark.thorough

GRAPH = jaxflow.Graph([0, 0, 1], [1, 2, 2])
LEAST, LARGEST = np.iinfo(np.int32).min, np.iinfo(np.int32).max


@pytest.fixture(autouse=True)
def default_mode():
    with jax.enable_x64(False):
        yield


def of_solve(capacity):
    found = jaxflow.solve(GRAPH, [1, 5, 1], [4, 0, -4], capacity)
    return found.objective, found.flow, found.potential, found.unmet


def of_transport(a):
    plan = jaxflow.transport(a, np.array([0, 1, 8]))
    return plan.distance, *plan.flow, plan.potential, plan.unmet


def of_max_flow(capacity):
    found = jaxflow.max_flow(GRAPH, capacity, 0, 2)
    return found.value, found.flow


def of_graph_cut(pairwise):
    return (jaxflow.graph_cut(GRAPH, np.array([-9, 0, 9]), pairwise).energy,)


def of_unwrap(weight):
    return (jaxflow.unwrap(weight / 10, weight),)


# Each has an optimum at the first of these, and none at the second.
GOOD, BAD = [3, 3, 3], [1, -1, 1]
OTHERS = of_transport, of_max_flow, of_unwrap


def slow(case):
    return pytest.param(case, marks=pytest.mark.slow)


@pytest.mark.parametrize("function", [of_solve, of_graph_cut, *map(slow, OTHERS[:2])])
def test_missing_integers_lose_every_comparison(function):
    first, *rest = jax.jit(jax.vmap(function))(np.int32([GOOD, BAD]))
    assert first[1] == (LEAST if function is of_max_flow else LARGEST)
    assert all((part[1] == LEAST).all() for part in rest)
    assert all((abs(part[0]) < 20).all() for part in (first, *rest))


@pytest.mark.parametrize("function", [of_solve, of_graph_cut, *map(slow, OTHERS)])
def test_missing_derivatives_are_nan_unless_masked(function):
    def masked(x):
        value = function(x)[0]
        return jnp.where(jnp.isnan(value), 0, value).sum()

    def derivatives(x):
        values, forward = jax.jvp(lambda x: function(x)[0], (x,), (jnp.ones(3),))
        pull = jax.vjp(lambda x: function(x)[0], x)[1]
        return values, forward, pull(jnp.ones_like(values))[0], jax.grad(masked)(x)

    *results, hidden = jax.jit(jax.vmap(derivatives))(np.float32([GOOD, BAD]))
    assert all(np.isfinite(x[0]).all() and np.isnan(x[1]).all() for x in results)
    assert (hidden[0] == results[2][0]).all() and (hidden[1] == 0).all()


def test_a_failure_shows_in_every_result_and_order_without_jit():
    narrow = np.ones(3, np.float32)
    values, tangents = jax.jvp(of_solve, (narrow,), (narrow,))
    assert all(np.isnan(x).all() for x in (*values, *tangents))
    # These cotangents add up to zero, but mask nothing.
    assert np.isnan(jax.grad(lambda x: jnp.diff(of_solve(x)[1])[0])(narrow)).all()
    slope = jax.grad(lambda x: of_solve(x)[0])
    assert np.isnan(jax.jvp(slope, (narrow,), (narrow,))[1]).all()
    assert np.isnan(jax.grad(lambda x: slope(x)[0])(narrow)).all()


def test_a_plain_call_widens_only_what_does_not_fit():
    found = jaxflow.solve(GRAPH, 50_000, [50_000, 0, -50_000]).check()
    assert isinstance(found.objective, np.ndarray) and found.objective == 50_000**2
    assert isinstance(found.flow, jax.Array) and found.flow.tolist() == [0, 50_000, 0]
    jaxflow.solve(GRAPH, 50_000, [50_000, 0, -50_000], start=found).check()

    odd = 2**24 + 1
    found = jaxflow.solve(GRAPH, 0.5, [odd, 0, -odd]).check()
    assert found.flow.tolist() == [0, odd, 0] and found.objective.dtype == np.float32


@pytest.mark.slow
def test_so_do_the_other_functions():
    found = jaxflow.solve(GRAPH, 1e30, [1e10, 0, -1e10], 2e10, smoothing=1e30).check()
    np.testing.assert_allclose(found.objective, 1e40, 1e-6)
    assert jaxflow.emd([2**30, 0, 0], [0, 0, 2**30]).item() == 2**31
    assert jaxflow.max_flow(GRAPH, 2**30, 0, 2).check().value.item() == 2**31
    cut = jaxflow.graph_cut(GRAPH, np.int32([-LARGEST, -LARGEST, LARGEST]), 1).check()
    assert cut.energy.item() == 2 - 2 * LARGEST and cut.labels.tolist() == [True, True, False]


@pytest.mark.slow
def test_a_traced_overflow_keeps_what_fits():
    def both(x):
        found = jaxflow.solve(GRAPH, 50_000, x * np.array([1, 0, -1]))
        return found, jaxflow.graph_cut(GRAPH, 40_000 * x * np.array([-1, -1, 1]), 1)

    found, cut = jax.jit(both)(50_000)
    assert found.status == cut.status == Status.OVERFLOW
    assert found.objective == cut.energy == LARGEST
    assert found.flow.tolist() == [0, 50_000, 0] and cut.labels.tolist() == [True, True, False]
    greatest = jax.jit(lambda x: jaxflow.max_flow(GRAPH, x, 0, 2))(2**30)
    assert (greatest.status, greatest.value) == (Status.OVERFLOW, LEAST)
    assert (greatest.flow == 2**30).all() and greatest.cut.tolist() == [True, True, False]


@pytest.mark.parametrize("convex", [None, slow(jaxflow.Quadratic(1.0))])
def test_a_tangent_conserves_at_a_degenerate_optimum(convex):
    """The middle arc is idle, and is the only way from one half to the other."""
    path, supply = jaxflow.Graph([0, 1, 2], [1, 2, 3]), np.float32([1, -1, 1, -1])

    def flow(supply):
        return jaxflow.solve(path, 1.0, supply, convex=convex).flow

    along = np.float32([1, 0, 0, -1])
    np.testing.assert_allclose(jax.jvp(flow, (supply,), (along,))[1], 1, 1e-5)
    np.testing.assert_allclose(jax.grad(lambda x: flow(x)[1])(supply) @ along, 1, 1e-5)
