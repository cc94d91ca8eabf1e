"""Each release's pickles open whole, and so do today's. `record.objects` made them."""

import copy
import lzma
import pickle
import pickletools
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow import Status
from tests.released.interface import RELEASES
from tests.support.reference import incidence

RELEASED = {
    release: pickle.loads(
        lzma.decompress((Path(__file__).parent / release / "pickles.xz").read_bytes())
    )
    for release in RELEASES
}
PICKLES = RELEASED["0.1"]
COST, SUPPLY = np.array([1, 5, 1]), np.array([4, 0, -4, 0])
DEMAND = np.array([1.0, 0, -1, 0])


@pytest.fixture(params=[*RELEASES, "pickled again"])
def load(request):
    def opened(name):
        if request.param in RELEASED:
            return pickle.loads(RELEASED[request.param][name])
        return pickle.loads(pickle.dumps(pickle.loads((RELEASED["0.2"] | PICKLES)[name])))

    opened.release = request.param
    return opened


since_0_2 = pytest.mark.parametrize("load", ["0.2", "pickled again"], indirect=True)


def dense_solve(graph, weights, demand):
    matrix = incidence(graph.num_nodes, np.asarray(graph.tail), np.asarray(graph.head)).toarray()
    return np.linalg.pinv(matrix * np.asarray(weights) @ matrix.T, hermitian=True) @ demand


def test_graphs(load):
    graph, empty, lattice = load("graph"), load("no arcs"), load("lattice")
    assert (graph.tail.tolist(), graph.head.tolist(), graph.num_nodes) == ([0, 0, 1], [1, 2, 2], 4)
    assert jaxflow.solve(graph, COST, SUPPLY, 3).flow.tolist() == [3, 1, 3]
    assert (empty.num_nodes, empty.num_arcs) == (2, 0)
    assert (lattice.num_nodes, lattice.num_arcs, lattice.head[-1]) == (256, 480, 255)


def test_solutions(load):
    graph, optimal, infeasible, batch = map(load, ("graph", "optimal", "infeasible", "batch"))
    assert optimal.check().flow.tolist() == [3, 1, 3] and optimal.objective == 11
    assert optimal.potential[0] - optimal.potential[2] == 5
    assert (optimal.steps > 0) == (load.release != "0.2")  # shortest paths came with 0.2
    assert optimal.unmet.tolist() == [0] * 4 and optimal.unmet.dtype == optimal.flow.dtype
    assert "2 more than the 2 arcs" in infeasible.message and infeasible.cut.any()
    assert batch.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE]
    assert batch.unmet.shape == (2, 4) and not (np.abs(batch.unmet) > 0).any()
    again = jaxflow.solve(graph, COST, SUPPLY, 3, start=optimal)
    assert again.objective == 11 and jax.tree.structure(again) == jax.tree.structure(optimal)


def test_a_maximum_flow(load):
    result = load("max flow").check()
    assert (result.value, result.flow.tolist(), result.status) == (4, [3, 1, 3], Status.OPTIMAL)
    assert result.cut[:3].tolist() == [True, True, False]


def test_laplacians(load):
    graph, lap, batch = map(load, ("graph", "laplacian", "laplacians"))
    assert lap.weights.tolist() == [1, 0.5, 3] and lap.epsilon == 0
    solved = jax.vmap(lambda lap: lap.solve(DEMAND))(batch)
    for potential, weights in (
        (lap.solve(DEMAND), [1, 0.5, 3]),
        (lap.reweight([0], [7.0]).solve(DEMAND), [7, 0.5, 3]),
        (solved[0], [1, 2, 3]),
        (solved[1], [4, 5, 6]),
    ):
        np.testing.assert_allclose(potential, dense_solve(graph, weights, DEMAND), atol=1e-12)
    with pytest.raises(ValueError, match="arc 7"):
        load("spoilt laplacian").check()


def test_a_sampled_laplacian(load):
    lap, demand = load("sampled"), np.random.default_rng(0).standard_normal(256)
    assert lap.epsilon == 0.5 and lap.weights.tolist() == (1 + np.arange(480) % 7).tolist()
    exact, potential = dense_solve(load("lattice"), lap.weights, demand), lap.solve(demand)
    assert 1e-6 < abs(np.log((demand @ potential) / (demand @ exact))) < lap.epsilon
    # The key came with it.
    assert (load("sampled").solve(demand) == potential).all()


def test_a_sampled_laplacian_keeps_its_draw():
    graph, demand = pickle.loads(PICKLES["lattice"]), np.arange(256.0)
    oversampling = pickle.loads(PICKLES["sampled"]).__getstate__()["oversampling"]
    assert oversampling == pytest.approx(1e-3, rel=0.1)
    lap = jaxflow.Laplacian(graph, 1.0, 0.5, jax.random.key(1), oversampling=oversampling)
    assert (pickle.loads(pickle.dumps(lap)).solve(demand) == lap.solve(demand)).all()


def test_methods(load):
    assert load("predictor-corrector") == jaxflow.PredictorCorrector(max_steps=77)
    robust = jaxflow.RobustPath(rate=0.25, epsilon=0.5, key=jax.random.key(5), max_steps=99)
    assert load("robust") == robust


@since_0_2
def test_the_methods_that_came_later(load):
    assert load("automatic") == jaxflow.Automatic(max_steps=55)
    assert load("shortest paths") == jaxflow.ShortestPaths()
    assert load("paper constants") == jaxflow.RobustPath.paper_constants(100)
    assert jaxflow.solve(load("graph"), COST, SUPPLY, 3, method=load("automatic")).objective == 11


@since_0_2
def test_a_stack_and_an_analysed_graph(load):
    supplies = np.array([[2, -2, 0], [2, 0, -2]])
    flows = jax.vmap(lambda graph, x: jaxflow.solve(graph, 1, x).flow)(load("stack"), supplies)
    assert flows.tolist() == [[2, 0], [2, 2]]
    lattice, analysed = load("lattice"), load("analysed")
    assert analysed == jaxflow.Graph(lattice.tail, lattice.head, platform="gpu")
    assert sorted(analysed.__getstate__()["ranks"][0]) == list(range(256))


@since_0_2
def test_what_is_left_unmet(load):
    solution, plan = load("penalised").check(), load("transport").check()
    assert (solution.objective, solution.unmet.tolist()) == (47, [2, 0, -2, 0])
    assert (plan.distance, plan.flow[0].tolist(), plan.unmet.tolist()) == (8, [2, 1], [1, 0, 0])


@since_0_2
def test_errors_and_functions(load):
    for name, kind in ("too large", jaxflow.TooLargeError), ("solve error", jaxflow.SolveError):
        assert type(load(name)) is kind and str(load(name)).startswith("no ")
    assert load("functions") == [jaxflow.solve, jaxflow.emd, jaxflow.unwrap, jaxflow.max_flow]


def test_what_the_readers_return(load):
    for problem in load("problem"), load("arrays").to_problem():
        assert jaxflow.solve(*problem).objective == 11
    for problem in load("max problem"), load("max arrays").to_problem():
        assert jaxflow.max_flow(*problem).value == 4
    network = load("network")
    assert network.names == ["=Plant", "Depot", "007"] and network.coordinates[2, 0] == 2
    assert "Depot,007,3" in jaxflow.formats.format_flow_table(network, np.array([3, 1, 3]))
    assert str(load("error")) == "small.min, line 3: a cause"
    assert load("status") is Status.UNBOUNDED


VERSIONED = ["graph", "optimal", "max flow", "laplacian", "predictor-corrector", "robust"]


@pytest.mark.parametrize("name", VERSIONED)
def test_todays_form_names_no_private_class(name):
    thing = pickle.loads(PICKLES[name])
    pairs = (x for op, x, _ in pickletools.genops(pickle.dumps(thing, 2)) if op.name == "GLOBAL")
    ours = {pair.split()[1] for pair in pairs if pair.startswith("jax")}
    assert ours <= {type(thing).__name__, "Solution"}


@pytest.mark.parametrize("name", VERSIONED)
def test_a_later_version_is_refused(name):
    thing = pickle.loads(PICKLES[name])
    state = thing.__getstate__()
    with pytest.raises(ValueError, match="later jaxflow"):
        object.__new__(type(thing)).__setstate__(state | {"version": state["version"] + 1})


def test_a_transport_plan():
    plan = pickle.loads(pickle.dumps(jaxflow.transport([3, 0, 0], [0, 1, 2]))).check()
    assert plan.distance == 5 and isinstance(plan.flow[0], jax.Array)
    assert plan.flow[0].tolist() == [3, 2] and "version" in plan.__getstate__()


def test_wide_results_are_not_narrowed_in_32_bit_mode():
    graph = pickle.loads(PICKLES["graph"])
    stored = pickle.dumps(jaxflow.solve(graph, COST << 40, SUPPLY, 3))
    with jax.enable_x64(False):
        assert int(pickle.loads(stored).objective) == 11 << 40


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_work_under_a_trace(duplicate):
    lap, solution = (pickle.loads(PICKLES[name]) for name in ("laplacian", "optimal"))
    weights, flow = jax.jit(lambda a, b: (duplicate(a).weights, duplicate(b).flow))(lap, solution)
    assert weights.tolist() == [1, 0.5, 3] and flow.tolist() == [3, 1, 3]
