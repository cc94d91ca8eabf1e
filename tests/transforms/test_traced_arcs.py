"""Graphs that are made inside a trace, and the other things that a program there needs."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse
from scipy.sparse import csgraph

import jaxflow
from jaxflow import Status
from jaxflow.runtime import progress
from tests.support import families
from tests.support.certificates import Problem, check_optimal

NODES, ARCS = 12, 40


def draw(seeds):
    """Tails, heads, costs and supplies, with loops, parallel arcs and at times several parts."""
    drawn = []
    for rng in map(np.random.default_rng, seeds):
        tail, head = rng.integers(0, NODES // 2, (2, ARCS)) + NODES // 2 * (np.arange(ARCS) % 2)
        flow = rng.integers(1, 5, ARCS)
        supply = np.bincount(tail, flow, NODES) - np.bincount(head, flow, NODES)
        drawn.append((tail, head, rng.uniform(1, 9, ARCS), supply))
    return tuple(map(np.stack, zip(*drawn, strict=True)))


def spoilt(tails):
    """The last two graphs have an id that is out of range, one of them only beyond 32 bits."""
    tails[-2, 3], tails[-1, 0] = NODES, 2**32 if jax.enable_x64.value else -1
    return tails


def test_a_batch_of_graphs_is_solved(platform):
    tails, heads, costs, supplies = draw(range(5))

    def solve(tail, head, cost, supply):
        return jaxflow.solve(jaxflow.Graph(tail, head, NODES), cost, supply, 5)

    found = jax.jit(jax.vmap(solve))(spoilt(tails), heads, costs, supplies)
    assert found.status.tolist() == 3 * [Status.OPTIMAL] + 2 * [Status.INVALID_INPUT]
    for k in range(3):
        problem = Problem(NODES, tails[k], heads[k], costs[k], supplies[k], np.full(ARCS, 5))
        check_optimal(problem, found.flow[k], found.potential[k], found.objective[k])


def test_cuts_take_traced_arcs():
    tails, heads, costs, supplies = draw(range(4))
    capacities = costs.astype(int)

    def cuts(tail, head, capacity, unary):
        graph = jaxflow.Graph(tail, head, NODES)
        return jaxflow.max_flow(graph, capacity, 0, 1), jaxflow.graph_cut(graph, unary, capacity)

    flows, labellings = jax.vmap(cuts)(spoilt(tails), heads, capacities, supplies.astype(int))
    assert flows.status.tolist() == labellings.status.tolist() == [0, 0, 4, 4]
    labels = np.indices([2] * NODES).reshape(NODES, -1).T
    for k in range(2):
        matrix = sparse.csr_array((capacities[k], (tails[k], heads[k])), (NODES, NODES), np.int32)
        assert flows.value[k] == csgraph.maximum_flow(matrix, 0, 1).flow_value
        crossing = labels[:, tails[k]] > labels[:, heads[k]]
        assert labellings.energy[k] == (labels @ supplies[k] + crossing @ capacities[k]).min()


def test_smoothing_and_its_gradient_use_one_dense_front():
    tail, head, cost, supply = (x[0] for x in draw([0]))

    def loss(cost, tail):
        graph = jaxflow.Graph(tail, head, NODES)
        return (jaxflow.solve(graph, cost, supply, 5, smoothing=0.5).flow ** 2).sum()

    value, slope = jax.jit(jax.value_and_grad(loss))(cost, tail)
    move = 1e-5 * np.random.default_rng(0).normal(size=ARCS)
    assert value == pytest.approx(float(loss(cost, tail)), 1e-8)
    change = (loss(cost + move, tail) - loss(cost - move, tail)) / 2
    assert slope @ move == pytest.approx(float(change), 1e-3)


def test_past_the_dense_limit_only_a_laplacian_is_refused():
    def objective(tail, cost, **options):
        graph = jaxflow.Graph(tail, tail + 1, 3000)
        return jaxflow.solve(graph, cost, np.eye(3000)[0] - np.eye(3000)[2], **options).objective

    ends = np.arange(2)
    assert jax.eval_shape(jax.grad(objective, 1), ends, np.ones(2)).shape == (2,)
    with pytest.raises(jaxflow.TooLargeError, match="build the Graph outside"):
        jax.eval_shape(lambda tail: objective(tail, 1.0, smoothing=1.0), ends)
    with pytest.raises(ValueError, match="num_nodes must be given"):
        jax.eval_shape(lambda tail: jaxflow.Graph(tail, tail).tail, ends)
    with pytest.raises(ValueError, match=r"head\[1\] is 7"):
        jax.eval_shape(lambda tail: jaxflow.Graph(tail, [0, 7], 3).tail, ends)


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.lil_array, "BCOO"])
def test_a_sparse_matrix_gives_an_arc_for_each_entry(form):
    dense = np.array([[0, 1.5, 5], [0, 0, 1], [2, 0, 3]])

    def arcs(matrix):
        graph, values = jaxflow.from_sparse(matrix)
        return jnp.zeros((3, 3)).at[graph.tail, graph.head].add(values)

    matrix = BCOO.fromdense(dense, nse=7) if form == "BCOO" else form(dense)
    np.testing.assert_array_equal(arcs(matrix), dense)
    if form == "BCOO":
        np.testing.assert_array_equal(jax.jit(arcs)(matrix), dense)
    with pytest.raises(ValueError, match="must be square"):
        jaxflow.from_sparse(matrix[:2])


def test_one_way_graphs_are_the_first_half_of_the_arcs():
    for make, source in (jaxflow.Graph.grid, (3, 4)), (jaxflow.Graph.mesh, [[0, 1, 2], [2, 1, 3]]):
        half, whole = make(source, both_ways=False), make(source)
        assert half.tail.tolist() + half.head.tolist() == whole.tail.tolist()


def test_a_result_prints_its_status_and_checks_it_inside_a_trace():
    graph = jaxflow.Graph([0], [1])

    def solve(amount):
        return jaxflow.solve(graph, 2, amount * jnp.array([1, -1]), 3)

    assert repr(solve(3)).startswith("Solution(status=OPTIMAL, flow=i64[1], objective=6, ")
    assert "status=INFEASIBLE" in repr(solve(4))
    checked = jax.jit(jax.vmap(lambda amount: solve(amount).check()))
    assert "status=[2 OPTIMAL]" in repr(checked(np.array([1, 2])))
    with pytest.raises(Exception, match="the status is INFEASIBLE"):
        jax.block_until_ready(checked(np.array([1, 4])))


def test_progress_shows_the_method_of_a_long_call_alone(monkeypatch, capsys):
    n, tail, head, cost, capacity, supply = families.crossing(16)
    graph, shown, show = jaxflow.Graph(tail, head, n), [], progress._Line._write

    def solve():
        with jaxflow.progress():
            jaxflow.solve(graph, cost, supply, capacity, method=jaxflow.PredictorCorrector())
            return progress._listener.get().text

    monkeypatch.setattr(
        progress._Line, "_write", lambda *x, **k: shown.append(x[1]) or show(*x, **k)
    )
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 1e-3)
    assert solve().startswith("network simplex, ")
    assert shown[0].startswith("jaxflow, 0 s: ") and shown[-1] == ""
    assert capsys.readouterr().err.endswith(" \r")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e4)
    solve()
    assert capsys.readouterr().err == ""


def test_a_graph_with_a_bad_id_stays_invalid_outside_its_trace():
    graph = jax.jit(lambda tail: jaxflow.Graph(tail, [1, 2], 3))(np.array([0, 7]))
    for use in pickle.dumps, jaxflow.Graph.with_levels, lambda x: jaxflow.Graph.stack([x, x]):
        with pytest.raises(ValueError, match="out of range"):
            use(graph)


def test_traced_arcs_have_no_levels():
    def robust(tail):
        return jaxflow.solve(jaxflow.Graph(tail, [1], 2), 1, 0, method=jaxflow.RobustPath())

    with pytest.raises(ValueError, match=r"RobustPath.* outside the trace"):
        jax.eval_shape(robust, np.array([0]))


def test_narrow_indices_of_a_traced_matrix_are_no_padding():
    matrix = BCOO((jnp.array([1.0, 2.0]), jnp.uint8([[3, 255], [255, 4]])), shape=(256, 256))
    tail = jax.jit(lambda matrix: jaxflow.from_sparse(matrix)[0].tail)(matrix)
    assert tail.tolist() == [3, 255]
