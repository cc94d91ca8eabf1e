import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

import jaxflow

DIAMOND = [0, 0, 1, 2, 1], [1, 2, 3, 3, 2]


@pytest.mark.parametrize("unit", [1, 0.1])
def test_value_flow_and_cut_against_scipy(unit):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        (tail, head), whole = rng.integers(0, 12, (2, 40)), rng.integers(0, 20, 40)
        graph, capacity = jaxflow.Graph(tail, head, 12), unit * whole
        matrix = sparse.csr_matrix((whole.astype(np.int32), (tail, head)), (12, 12))
        for source, sink in (0, 11), (5, 2):
            result = jaxflow.max_flow(graph, capacity, source, sink).check()
            flow, cut = np.asarray(result.flow), np.asarray(result.cut)
            value = pytest.approx(unit * maximum_flow(matrix, source, sink).flow_value, abs=1e-7)
            assert float(result.value) == value
            assert cut[source] and not cut[sink]
            assert capacity[cut[tail] & ~cut[head]].sum() == value
            assert flow.dtype == capacity.dtype and (flow >= 0).all() and (flow <= capacity).all()
            net = np.bincount(tail, flow, 12) - np.bincount(head, flow, 12)
            assert net[source] == value
            np.testing.assert_allclose(np.delete(net, [source, sink]), 0, atol=1e-7)


def test_a_path_with_no_limit_is_unbounded():
    graph = jaxflow.Graph(*DIAMOND)
    assert jaxflow.max_flow(graph, [np.inf, 1, 2.5, 4, 1], 0, 3).value == pytest.approx(4.5)
    result = jaxflow.max_flow(graph, [np.inf, 1, np.inf, 4, 1], 0, 3)
    assert result.status == jaxflow.Status.UNBOUNDED and not result.cut.any()
    with pytest.raises(jaxflow.SolveError, match="path from the source to the sink"):
        result.check()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1, 0, 0), "both node 0"),
        ((1, 0, 4), "sink is 4"),
        ((1, 0.5, 3), "source must be an integer"),
        (([1, 1], 0, 3), "has 5 arcs"),
        (([1, -1, 1, 1, 1], 0, 3), r"capacity\[1\] is -1"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.max_flow(jaxflow.Graph(*DIAMOND), *arguments)


def test_a_traced_graph_is_refused():
    with pytest.raises(ValueError, match="close over"):
        jax.jit(lambda graph: jaxflow.max_flow(graph, 1, 0, 3))(jaxflow.Graph(*DIAMOND))


@pytest.mark.slow
def test_the_gradient_under_jit_and_vmap_marks_the_cut():
    graph = jaxflow.Graph(*DIAMOND)
    value = jax.value_and_grad(lambda capacity: jaxflow.max_flow(graph, capacity, 0, 3).value)
    with jax.enable_x64(False):
        values, slopes = jax.jit(jax.vmap(value))(np.array([[1.5, 2, 9, 9, 9], [9, 1, 2, 9, 1]]))
    np.testing.assert_allclose(values, [3.5, 4])
    np.testing.assert_allclose(slopes, [[1, 1, 0, 0, 0], [0, 1, 1, 0, 1]], atol=1e-6)
