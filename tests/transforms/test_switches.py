"""JAX's switches for debugging and strictness."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.thorough]
SWITCHES = {
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "transfer_guard": lambda: jax.transfer_guard("disallow"),
    "rank_promotion": lambda: jax.numpy_rank_promotion("raise"),
    "dtype_promotion": lambda: jax.numpy_dtype_promotion("strict"),
    "disable_jit": jax.disable_jit,
    "leaks": jax.checking_leaks,
}


@pytest.fixture(params=SWITCHES)
def switch(request):
    with jax.enable_x64(False):
        yield SWITCHES[request.param]


def test_solving(switch):
    cost, supply, narrow, wide = map(jnp.array, ([1.0, 5, 1], [4.0, 0, -4], [1.0] * 3, [3.0] * 3))
    with switch():
        graph = jaxflow.Graph([0, 0, 1], [1, 2, 2])
        solution = jaxflow.solve(graph, cost, supply, wide).check()
        failure = jaxflow.solve(graph, cost, supply, narrow)
        assert "Infeasible" in failure.message
    assert solution.flow.tolist() == [3, 1, 3]


def test_gradients(switch):
    graph = jaxflow.Graph([0, 0, 1], [1, 2, 2])
    cost, supply, capacity = map(jnp.array, ([1.0, 5, 1], [4.0, 0, -4], [3.0, 3, 3.5]))
    one = jnp.ones(())
    with switch():
        _, pull_back = jax.vjp(
            lambda *x: jaxflow.solve(graph, *x).objective, cost, supply, capacity
        )
        by_cost, _, by_capacity = pull_back(one)
    assert (by_cost.tolist(), by_capacity.tolist()) == ([3, 1, 3], [-3, 0, 0])


def test_tracing(switch):
    graph, supply = jaxflow.Graph([0, 0, 1], [1, 2, 2]), np.array([4.0, 0, -4])

    def loss(cost):
        solution = jaxflow.solve(graph, cost, supply, 3, smoothing=0.1, penalty=9.0)
        return solution.flow[0] + jaxflow.emd(cost, cost[::-1])

    with switch():
        assert jax.eval_shape(jax.vmap(jax.grad(loss)), np.ones((2, 3), np.float32)).shape == (2, 3)


def test_applications(switch):
    graph, phase = jaxflow.Graph([0, 0, 1], [1, 2, 2]), jnp.array([[0.0, 2], [-1, -2.5]])
    a, b, capacity = map(jnp.array, ([2.0, 0, 1], [0.0, 3, 0], [5.0, 1, 3]))
    with switch():
        results = jaxflow.emd(a, b), jaxflow.max_flow(graph, capacity, 0, 2).value
        unwrapped = jaxflow.unwrap(phase)
    assert [float(x) for x in results] == [3, 4]
    np.testing.assert_allclose(np.cos(unwrapped), np.cos(phase), atol=1e-5)


def test_a_laplacian_leaks_no_tracer():
    with jax.checking_leaks():
        potential = jaxflow.Laplacian(jaxflow.Graph([0, 1], [1, 2]), 0.5).solve([1, 0, -1])
    np.testing.assert_allclose(potential, [2, 0, -2], atol=1e-12)


def test_a_graph_holds_no_parameter(platform):
    graph = jaxflow.Graph([0, 0, 1], [1, 2, 2])
    assert jax.tree.leaves(graph)
    assert not jax.tree.leaves(eqx.filter(graph, eqx.is_inexact_array))


def test_the_documented_names_are_there():
    assert issubclass(jaxflow.TooLargeError, ValueError)
    assert jaxflow.formats.read_dimacs is jaxflow.read_dimacs
