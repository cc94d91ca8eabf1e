import itertools
import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

import jaxflow
from jaxflow import Status
from jaxflow.cuts import _rounds
from jaxflow.runtime.stages import stage
from jaxflow.tree import _analysis

DIAMOND = [0, 0, 1, 2, 1], [1, 2, 3, 3, 2]
NO_LIMIT = 2**63 - 1


def check(result, tail, head, capacity, source, sink, tolerance=0):
    """A conserving flow and a cut of the same value prove each other."""
    flow, cut = np.asarray(result.check().flow), np.asarray(result.cut)
    assert cut[source] and not cut[sink] and (flow >= 0).all() and (flow <= capacity).all()
    net = np.zeros(cut.size, object)
    for start, end, amount in zip(tail, head, map(Fraction, flow.tolist()), strict=True):
        net[start] += amount
        net[end] -= amount
    value = Fraction(result.value.item())
    net[source] -= value
    net[sink] += value
    crossing = sum(map(Fraction, capacity[cut[tail] & ~cut[head]].tolist()))
    assert max(np.abs(net).max(), abs(crossing - value)) <= tolerance * max(value, flow.max())


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("unit", [1, 0.1])
def test_value_flow_and_cut_against_scipy(unit, platform):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        (tail, head), whole = rng.integers(0, 12, (2, 40)), rng.integers(0, 20, 40)
        graph, capacity = jaxflow.Graph(tail, head, 12, platform=platform), unit * whole
        matrix = sparse.csr_matrix((whole.astype(np.int32), (tail, head)), (12, 12))
        for source, sink in (0, 11), (5, 2):
            result = jaxflow.max_flow(graph, capacity, source, sink)
            check(result, tail, head, capacity, source, sink, 0 if unit == 1 else 1e-9)
            expected = unit * maximum_flow(matrix, source, sink).flow_value
            assert float(result.value) == pytest.approx(expected, abs=1e-7)
            assert result.flow.dtype == capacity.dtype


def wild_capacities(kind, rng, size):
    if kind == "decades":
        return 10.0 ** rng.uniform(-200, 200, size)
    if kind == "whole floats":
        return 1.0 * rng.integers(0, 2**50, size)
    if kind == "hard constraints":
        return np.where(rng.random(size) < 0.3, rng.choice([1e30, np.inf], size), rng.random(size))
    if kind == "beyond 2**53":
        return rng.integers(0, 2**57, size)
    return np.where(
        rng.random(size) < 0.3, NO_LIMIT - rng.integers(0, 2, size), rng.integers(0, 9, size)
    )


KINDS = ["hard constraints", "whole floats", "beyond 2**53", "generous"]


@pytest.mark.parametrize(
    ("kind", "platform"), [("decades", "cpu"), *itertools.product(KINDS, ["cpu", "gpu"])]
)
def test_wild_capacities(kind, platform):
    for seed in range(40 if platform == "cpu" else 12):
        rng = np.random.default_rng(seed)
        (tail, head), capacity = rng.integers(0, 14, (2, 50)), wild_capacities(kind, rng, 50)
        # Every path crosses the border of the first seven nodes, where nothing is endless.
        border = (tail < 7) & (head >= 7)
        capacity[border] = np.minimum(capacity[border], 5 if kind == "generous" else 2**56)
        result = jaxflow.max_flow(jaxflow.Graph(tail, head, 14, platform=platform), capacity, 0, 13)
        check(
            result, tail, head, capacity, 0, 13, 1e-11 * (kind in ("decades", "hard constraints"))
        )


@pytest.mark.parametrize("shape", ["hub", "fan in", "fan out", "parallel", "equal"])
def test_real_capacities_through_a_hub(shape):
    """Endless arcs at a node of high degree make the unit coarse, and many arcs are cut."""
    k, rng = 8000, np.random.default_rng(0)
    hub, source, sink = (np.full(k, 2 * k + index) for index in range(3))
    left, right = (np.arange(k) * (shape != "parallel") + start for start in (0, k))
    tail, head = np.r_[source, left, hub, right], np.r_[left, hub, right, sink]
    first, last, endless = *rng.random((2, k)), np.full(k, np.inf)
    first, last = endless if shape == "fan out" else first, endless if shape == "fan in" else last
    if shape == "equal":  # the rounding of a sum of equal terms does not cancel
        first, last = np.full(k, 0.1), np.full(k, 0.7)
    capacity = np.r_[first, endless, endless, last]
    result = jaxflow.max_flow(jaxflow.Graph(tail, head), capacity, source[0], sink[0])
    check(result, tail, head, capacity, source[0], sink[0], 1e-11)


def test_a_wrong_answer_is_never_optimal(monkeypatch):
    honest = _rounds.move_excess

    @stage()
    def spoil(found):
        return found._replace(stuck=jnp.zeros_like(found.stuck))

    monkeypatch.setattr(_rounds, "move_excess", lambda *given: spoil(honest(*given)))
    for unit in 1, 0.1:
        result = jaxflow.max_flow(jaxflow.Graph(*DIAMOND), unit * np.array([5, 1, 3, 9, 1]), 0, 3)
        assert result.status == Status.NOT_CONVERGED and not result.cut.any()


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_path_with_no_limit_is_unbounded(platform):
    graph = jaxflow.Graph(*DIAMOND, platform=platform)
    assert jaxflow.max_flow(graph, [np.inf, 1, 2.5, 4, 1], 0, 3).value == pytest.approx(4.5)
    crowded = [NO_LIMIT, NO_LIMIT - 1, NO_LIMIT, 2**62, 2**62]
    for capacity in [np.inf, 1, np.inf, 4, 1], [NO_LIMIT, 1, NO_LIMIT, 4, 1], crowded, None:
        result = jaxflow.max_flow(graph, capacity, 0, 3)
        assert result.status == Status.UNBOUNDED and not result.cut.any()
        with pytest.raises(jaxflow.SolveError, match="path from the source to the sink"):
            result.check()


def test_the_ends_of_the_integers(platform):
    graph, large = jaxflow.Graph(*DIAMOND), np.array([2**62 + 1, 2**61 + 3, 2**62, 2**62, 5])
    check(jaxflow.max_flow(graph, large, 0, 3), *DIAMOND, large, 0, 3)
    beyond = jaxflow.max_flow(graph, np.full(5, 2**62), 0, 3)
    assert beyond.status == Status.OVERFLOW and beyond.cut[0] and beyond.flow[0] == 2**62
    series = np.array([NO_LIMIT - 1, 0, NO_LIMIT, 0, 0])
    check(jaxflow.max_flow(graph, series, 0, 3), *DIAMOND, series, 0, 3)
    assert (
        jaxflow.max_flow(graph, [NO_LIMIT - 1, 9, NO_LIMIT, 9, 0], 0, 3).status == Status.OVERFLOW
    )
    assert jaxflow.max_flow(graph, np.full(5, 127, np.int8), 0, 3).value == 254
    with jax.enable_x64(False):
        assert jaxflow.max_flow(graph, np.full(5, 2**30), 0, 3).check().value.item() == 2**31
        result = jaxflow.max_flow(graph, np.array([2**40, 2**40, 3, 4, 2**40]), 0, 3)
        assert result.value == 7 and result.flow.dtype == np.int32


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((1, 0, 0), "both node 0"),
        ((1, 0, 4), "sink is 4"),
        ((1, 0.5, 3), "source must be an integer"),
        (([1, 1], 0, 3), "has 5 arcs"),
        (([1, -1, 1, 1, 1], 0, 3), r"capacity\[1\] is -1"),
        (([1, 1, np.nan, 1, 1], 0, 3), r"capacity\[2\] is nan"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.max_flow(jaxflow.Graph(*DIAMOND), *arguments)


def test_a_result_survives_pickling():
    result = pickle.loads(
        pickle.dumps(jaxflow.max_flow(jaxflow.Graph(*DIAMOND), np.full(5, 2), 0, 3))
    )
    assert isinstance(result, jaxflow.MaxFlow) and result.check().value == 4


@pytest.mark.parametrize("method", [jaxflow.PredictorCorrector(), jaxflow.RobustPath()])
@pytest.mark.slow
def test_an_interior_point_method_may_be_asked_for(method):
    capacity = np.array([5, 1, 3, 9, 1])
    result = jaxflow.max_flow(jaxflow.Graph(*DIAMOND), capacity, 0, 3, method=method)
    check(result, *DIAMOND, capacity, 0, 3)
    none = type(method)(max_steps=0)
    hasty = jaxflow.max_flow(jaxflow.Graph(*DIAMOND), capacity, 0, 3, method=none)
    assert hasty.status == Status.NOT_CONVERGED and "`max_steps`" in hasty.message


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.slow
def test_the_graph_and_its_ends_may_be_traced(platform):
    graphs = [jaxflow.Graph(*arcs, platform=platform) for arcs in (DIAMOND, ([0, 1], [1, 2]))]
    graphs = jaxflow.Graph.stack([graphs[index] for index in (0, 0, 1, 1, 0, 0)])
    ends = np.array([[0, 3], [1, 2], [0, 2], [0, 3], [2, 2], [2**32, 3]]).T
    solve = jax.jit(jax.vmap(jaxflow.max_flow, (0, None, 0, 0)))
    result = solve(graphs, np.array([5, 2, 3, 9, 1]), *ends)
    assert result.value.tolist() == [6, 1, 2] + 3 * [-NO_LIMIT - 1]
    assert result.status.tolist() == 3 * [Status.OPTIMAL] + 3 * [Status.INVALID_INPUT]
    assert result.cut[2].tolist() == [True, True, False, False] and not result.cut[3:].any()
    assert "Instance 3: Invalid input" in result.message


def test_the_gradient_marks_the_cut_with_no_tree_and_whatever_else_fails(monkeypatch):
    monkeypatch.setattr(_analysis, "dissect", None)
    graph = jaxflow.Graph(*DIAMOND)

    def total(scale, capacities):
        results = jax.vmap(lambda c: jaxflow.max_flow(graph, scale + c, 0, 3))(capacities)
        return (jnp.where(results.status == Status.OPTIMAL, results.value, 0) ** 2).sum()

    capacities = np.array([[1.5, 2, 9, 9, 9], [9, 1, 2, 9, 1], [np.inf] * 5, [np.nan] * 5])
    with jax.enable_x64(False):
        value, slope = jax.jit(jax.value_and_grad(total))(np.zeros(5), capacities)
    np.testing.assert_allclose(value, 3.5**2 + 4**2)
    np.testing.assert_allclose(slope, [7, 7 + 8, 8, 0, 8], atol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.slow
def test_the_flow_follows_the_cut(platform):
    graph = jaxflow.Graph(*DIAMOND, platform=platform)
    slopes = jax.jacrev(lambda c: jaxflow.max_flow(graph, c, 0, 3).flow)(
        np.array([9, 1.5, 2.25, 9, 1.125])
    )
    expected = [[0, 0, 1, 0, 1], [0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 1, 0, 0, 1], [0, 0, 0, 0, 1]]
    np.testing.assert_allclose(slopes, expected, atol=1e-9)


@pytest.mark.slow
def test_shard_map():
    graph, mesh = jaxflow.Graph(*DIAMOND), jax.make_mesh((2,), ("sink",))
    spec = jax.P("sink")

    def value(sinks):
        return jaxflow.max_flow(graph, np.array([5, 2, 3, 9, 1]), 0, sinks[0]).value[None]

    sinks = jax.device_put(np.array([2, 3]), jax.NamedSharding(mesh, spec))
    sharded = jax.shard_map(value, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.jit(sharded)(sinks).tolist() == [3, 6]
