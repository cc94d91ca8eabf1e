"""Each release's pickles open whole, and so do today's. `record.objects` made them."""

import copy
import io
import lzma
import operator
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxflow
from jaxflow import Status
from tests.released import interface
from tests.support.reference import incidence

pytestmark = pytest.mark.thorough

RELEASES = "0.1", "0.2", "0.3"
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
        return pickle.loads(pickle.dumps(pickle.loads((RELEASED["0.3"] | PICKLES)[name])))

    opened.release = request.param
    return opened


since_0_2 = pytest.mark.parametrize("load", ["0.2", "0.3", "pickled again"], indirect=True)
since_0_3 = pytest.mark.parametrize("load", ["0.3", "pickled again"], indirect=True)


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
    assert (optimal.steps > 0) == (
        load.release in ("0.1", "pickled again")
    )  # shortest paths came with 0.2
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
    budgets = {} if load.release == "0.2" else {"warm_share": 0.1}  # the default that 0.3 stored
    assert load("automatic") == jaxflow.Automatic(max_steps=55, **budgets)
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


@since_0_3
def test_every_public_name(load):
    assert all(x is operator.attrgetter(name)(jaxflow) for name, x in load("names").items())
    assert load("constructors") == [jaxflow.Graph.grid, jaxflow.Graph.mesh, jaxflow.Graph.stack]
    assert type(load("warning")) is jaxflow.formats.FormatWarning


@since_0_3
def test_grids_costs_and_budgets(load):
    assert load("grid") == jaxflow.Graph.grid((3, 4), 8, periodic=(True, False))
    assert load("mesh") == jaxflow.Graph.mesh([[0, 1, 2], [2, 1, 3]])
    assert load("quadratic")(np.full(3, 2.0)).tolist() == [2, 4, 6]
    np.testing.assert_allclose(load("power")(np.array([9.0])), 36)
    assert load("budgets") == jaxflow.Automatic(7, scans=8, warm_share=0.25, crossover_scans=9)


@since_0_3
def test_cuts_distances_and_causes(load):
    cut, plan = load("graph cut").check(), load("euclidean").check()
    assert cut.labels[:3].tolist() == [True, True, False] and cut.energy == -3
    assert plan.distance == pytest.approx(2**0.5) and 1 < plan.stretch < 1.1
    assert "a path from the source to the sink" in load("endless flow").message
    assert "the barrier of `smoothing`" in load("barrier").message
    assert "is concave on arc 1" in load("concave").message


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


def test_todays_form_names_only_public_classes():
    others = "functions", "names", "constructors", "paper constants"
    things = [pickle.loads(x) for name, x in RELEASED["0.3"].items() if name not in others]
    with pytest.raises(ValueError) as advice:
        jaxflow.unwrap(np.arange(50) * 72 % 360)
    with pytest.raises(jaxflow.formats.FormatError) as refusal:
        jaxflow.formats.read_array(io.BytesIO(b"0,25\n1,50\n"))
    stored = pickle.dumps([*things, jaxflow.NetworkSimplex(), advice.value, refusal.value])
    texts = (x for _, x, _ in pickletools.genops(stored) if isinstance(x, str))
    named = {re.sub("^jaxflow[:.]", "", x).replace(":", ".") for x in texts if x.startswith("jax")}
    assert {"Graph", "Solution", "formats.Network"} <= named <= set(interface.public())
    *_, wrong, refused = pickle.loads(stored)
    assert str(wrong) == str(advice.value) and str(refused) == str(refusal.value)
    assert refused.options == refusal.value.options != ()


class Own(jaxflow.Quadratic):
    pass


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_has_the_same_class(duplicate):
    for name in "graph", "power", "problem", "error", "status":
        assert type(duplicate(thing := pickle.loads(RELEASED["0.3"][name]))) is type(thing)
    assert type(duplicate(Own(2))) is Own and duplicate(Own(2)).weight == 2


def test_a_pickle_may_be_the_first_to_import_the_package():
    stored = RELEASED["0.3"]["shortest paths"]
    subprocess.run([sys.executable, "-c", f"import pickle; pickle.loads({stored!r})"], check=True)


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
