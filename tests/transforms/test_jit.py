"""Compiled calls, and eager ones that should compile nothing."""

import jax
import numpy as np
import pytest

import jaxflow

pytestmark = pytest.mark.filterwarnings("error")


def test_graph_passed_in(network, data, precision, close):
    solution = jax.jit(jaxflow.solve)(network.graph, *data)
    close(solution.check().flow, network.optimum(data))
    assert solution.flow.dtype == f"float{precision}"
    assert jax.config.jax_enable_x64 == (precision == 64)


@pytest.mark.slow
def test_graph_closed_over(network, data, smoothing, close):
    solution = jax.jit(lambda x: jaxflow.solve(network.graph, *x, smoothing=smoothing))(data)
    close(solution.check().flow, network.flow(data, smoothing))


@pytest.mark.slow
def test_traced_costs_beside_wide_host_integers(precision):
    graph, big = jaxflow.Graph([0, 0], [1, 1]), 2**40
    supply, lower = np.array([1, -1]), np.array([-big, 0])
    status = jax.jit(lambda cost: jaxflow.solve(graph, cost, supply, big + 1, lower).status)
    # Narrowed to 32 bits, the bounds would be 0 and 1, and the optimum would fit.
    expected = jaxflow.Status.OVERFLOW if precision == 32 else jaxflow.Status.OPTIMAL
    assert status(np.array([2, 1], np.int32)) == expected


def test_small_graphs_share_one_executable(make_network, smoothing, precision, caplog):
    def solve(size):
        ring = np.arange(size)
        network = make_network(np.r_[ring, ring], np.r_[ring + 1, ring + 2] % size)
        return jaxflow.solve(network.graph, *network.draw(size), smoothing=smoothing).check()

    solve(4)
    with jax.log_compiles():
        for size in 5, 17, 32:
            solve(size)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text
