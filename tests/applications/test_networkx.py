import os
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxflow

nx = pytest.importorskip("networkx")
backend = pytest.importorskip("jaxflow.applications.networkx._backend")
pytestmark = pytest.mark.filterwarnings("ignore:Note. conversions to backend graphs")


def random_graph(seed, kind, unit=1):
    rng = np.random.default_rng(seed)
    labels = ["a", 7, (0, 1), 2.5, frozenset({1}), "007"]
    G = kind()
    demand = rng.multinomial(6, [1 / 6] * 6) - 1
    G.add_nodes_from((x, {"need": int(d) * unit}) for x, d in zip(labels, demand, strict=True))
    for tail, head in rng.integers(0, 6, (22, 2)):
        limit = {"room": int(rng.integers(0, 5)) * unit} if rng.random() < 0.8 else {}
        G.add_edge(labels[tail], labels[head], price=int(rng.integers(-2, 9)), **limit)
    return G


def outcome(function, *args, **kwargs):
    try:
        return function(*args, **kwargs)
    except nx.NetworkXException as error:
        return type(error)


@pytest.fixture(autouse=True)
def default_mode():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.MultiDiGraph])
def test_the_backend_agrees_with_networkx_beyond_32_bits(kind):
    seen = set()
    for seed in range(40):
        G, names = random_graph(seed, kind, 10**12 + 1), ("need", "room", "price")
        theirs = outcome(nx.network_simplex, G, *names)
        ours = outcome(nx.network_simplex, G, *names, backend="jaxflow")
        seen.add(theirs if isinstance(theirs, type) else tuple)
        if isinstance(theirs, type):
            assert ours is theirs
            continue
        assert ours[0] == theirs[0] and type(ours[0]) is int
        net = dict.fromkeys(G, 0)
        for edge in G.edges:
            amount = ours[1][edge[0]][edge[1]]
            amount = amount[edge[2]] if G.is_multigraph() else amount
            assert 0 <= amount <= G.edges[edge].get("room", np.inf)
            net[edge[0]] -= amount
            net[edge[1]] += amount
        assert net == dict(G.nodes(data="need"))
    assert seen == {tuple, nx.NetworkXUnfeasible, nx.NetworkXUnbounded}


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph])
def test_max_flow_min_cost(kind):
    for seed in range(15):
        G, arguments = random_graph(seed, kind), ("a", 7, "room", "price")
        theirs = outcome(nx.max_flow_min_cost, G, *arguments)
        ours = outcome(nx.max_flow_min_cost, G, *arguments, backend="jaxflow")
        if isinstance(theirs, type):
            assert ours is theirs
        else:
            costs = [nx.cost_of_flow(G.to_directed(), flows, "price") for flows in (ours, theirs)]
            assert costs[0] == costs[1]


def test_totals_beyond_64_bits_and_fractional_weights():
    G = nx.DiGraph([("s", "t", {"weight": 10**15})])
    G.add_nodes_from([("s", {"demand": -(10**9) - 1}), ("t", {"demand": 10**9 + 1})])
    assert nx.min_cost_flow_cost(G, backend="jaxflow") == 10**24 + 10**15
    G["s"]["t"]["weight"] = 0.1
    assert repr(nx.min_cost_flow(G, backend="jaxflow")) == "{'s': {'t': 1000000001}, 't': {}}"


def test_from_networkx_keeps_the_orders_and_the_conventions():
    G = nx.MultiDiGraph()
    G.add_nodes_from([("t", {"demand": 4}), "m", ("s", {"demand": -4})])
    G.add_edges_from([("s", "t", {"weight": 5}), ("s", "t", {"capacity": 3}), ("m", "t")])
    graph, cost, supply, capacity, _ = jaxflow.from_networkx(G)
    assert (graph.tail.tolist(), graph.head.tolist()) == ([1, 2, 2], [0, 0, 0])
    assert (cost.tolist(), supply.tolist()) == ([0, 5, 0], [-4, 0, 4])
    assert capacity.tolist() == [2**63 - 1, 2**63 - 1, 3]


@pytest.mark.parametrize(
    ("G", "cause"),
    [
        (nx.Graph([(0, 1)]), "to_directed"),
        (nx.DiGraph([(0, 1, {"weight": "3"})]), r"weight of edge \(0, 1\) is '3'"),
        (nx.DiGraph([(0, 1, {"capacity": np.nan})]), "capacity of edge .* is nan"),
        (nx.DiGraph([(0, 1, {"capacity": None})]), r"capacity of edge \(0, 1\) is None"),
        (nx.DiGraph([(0, 1, {"capacity": np.ones(2)})]), r"capacity of edge \(0, 1\) is array"),
        (nx.DiGraph([(0, 1, {"weight": 1j})]), r"weight of edge \(0, 1\) is 1j"),
        (nx.DiGraph([(0, 1, {"weight": Fraction(10**400, 3)})]), "holds exactly"),
        (nx.DiGraph([(0, 1, {"weight": 10**30 + 1})]), "holds exactly"),
    ],
)
def test_from_networkx_refusals(G, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.from_networkx(G)


@pytest.mark.parametrize("kind", [nx.DiGraph, nx.Graph])
@pytest.mark.parametrize("unit", [10**12 + 1, 0.25])
def test_maximum_flow_and_the_choice_among_minimum_cuts(kind, unit):
    for seed in range(30):
        G, arguments = random_graph(seed, kind, unit), ("a", 7, "room")
        G.add_edge("007", "lonely", room=-unit)
        theirs = outcome(nx.minimum_cut, G, *arguments)
        assert outcome(nx.minimum_cut, G, *arguments, backend="jaxflow") == theirs
        if isinstance(theirs, type):
            continue
        value, flows = nx.maximum_flow(G, *arguments, backend="jaxflow")
        assert value == theirs[0] and type(value) is type(unit)
        net = {**dict.fromkeys(G, 0), "a": value, 7: -value}
        for tail, head, limit in G.to_directed().edges(data="room", default=np.inf):
            assert 0 <= flows[tail][head] <= max(limit, 0)
            net[tail] -= flows[tail][head]
            net[head] += flows[tail][head]
        assert not any(net.values())


def triangle(amount=4, **middle):
    G = nx.DiGraph()
    G.add_nodes_from([("a", {"demand": -amount}), ("c", {"demand": amount})])
    G.add_edge("a", "b", weight=1, limit=3)
    G.add_edge("a", "c", weight=5, limit=3)
    G.add_edge("b", "c", **{"weight": 1, "limit": 9, **middle})
    return G


def test_a_residual_network_and_a_cutoff_are_honoured():
    G, ends = triangle(), ("a", "c", "limit")
    options = {"flow_func": nx.flow.dinitz, "backend": "jaxflow"}
    residual = nx.flow.build_residual_network(G, "limit")
    residual["a"]["b"]["capacity"] = 2
    assert nx.maximum_flow_value(G, *ends, residual=residual, **options) == 5
    assert (residual.graph["flow_value"], residual["c"]["b"]["flow"]) == (5, -2)
    assert nx.maximum_flow_value(G, *ends, cutoff=4, **options) == 4
    with pytest.raises(NotImplementedError):
        nx.maximum_flow_value(G, *ends, flow_func=print, backend="jaxflow")


@pytest.fixture
def preferred():
    with nx.config.backend_priority(algos=["jaxflow"]):
        yield


def test_functions_stand_for_attributes(preferred):
    def limit(tail, head, data):
        return data["limit"]

    def hiding(tail, head, data):
        return None if head == "b" else data["weight"]

    G = triangle()
    assert nx.min_cost_flow_cost(G, capacity=limit) == 11
    assert jaxflow.solve(*jaxflow.from_networkx(G, capacity=limit)).objective == 11
    assert nx.min_cost_flow_cost(G, weight=hiding) == 20
    assert nx.min_cost_flow_cost(G, demand=lambda _, data: 2 * data.get("demand", 0)) == 16
    assert nx.maximum_flow_value(G, "a", "c", limit) == 6
    assert nx.maximum_flow_value(G, "a", "c", hiding) == 5
    assert nx.max_flow_min_cost(G, "a", "c", limit, hiding)["a"] == {"b": 0, "c": 3}


@pytest.mark.parametrize("value", ["3", None, [3], np.ones(2), np.nan])
@pytest.mark.parametrize("name", ["weight", "limit"])
def test_an_unusable_attribute_names_its_edge(name, value):
    G, cause = triangle(**{name: value}), rf"{name} of edge \('b', 'c'\)"
    with pytest.raises(ValueError, match=cause):
        nx.network_simplex(G, capacity="limit", backend="jaxflow")
    with pytest.raises(ValueError, match=cause):
        nx.minimum_cut(G, "a", "c", name, backend="jaxflow")


@pytest.mark.parametrize("kind", [np.int8, np.array, jax.numpy.array, np.bool_, Decimal, Fraction])
def test_every_kind_of_scalar_is_read(kind):
    G = triangle(weight=kind(1), limit=kind(1))
    assert nx.min_cost_flow_cost(G, capacity="limit", backend="jaxflow") == 17


@pytest.mark.parametrize("amount", [10**20 + 1, 10**20, 2**63 - 1, Fraction(1, 3), Decimal("0.1")])
def test_networkx_keeps_the_numbers_that_only_it_holds_exactly(amount, preferred, monkeypatch):
    monkeypatch.setattr(backend, "_LEAST_EDGES", 0)
    monkeypatch.setattr(backend, "_LEAST_EDGES_FOR_MAX_FLOW", 0)
    G = nx.DiGraph([("a", "c", {"weight": 3, "limit": amount})])
    G.add_nodes_from([("a", {"demand": -amount}), ("c", {"demand": amount})])
    assert repr(nx.min_cost_flow_cost(G)) == repr(3 * amount)
    assert repr(nx.maximum_flow_value(G, "a", "c", "limit")) == repr(amount)


def test_only_large_graphs_are_taken_unasked():
    small, large = triangle(), nx.path_graph(100_001, nx.DiGraph)
    for name, ends in ("min_cost_flow", ()), ("minimum_cut", (0, 1)):
        assert "too small" in backend.should_run(name, (small, *ends), {})
        assert backend.should_run(name, (large, *ends), {}) is True


def test_numbers_too_large_for_us_are_declined_when_read(preferred, monkeypatch):
    G = triangle()
    G["a"]["b"]["weight"], G["a"]["c"]["weight"] = 0.5, 2**53 + 1
    with pytest.raises(NotImplementedError) as declined:
        nx.min_cost_flow(G, backend="jaxflow")
    assert "holds exactly" in str(declined.value.__cause__)
    monkeypatch.setattr(backend, "_LEAST_EDGES", 0)
    assert nx.min_cost_flow(G)["a"] == {"b": 4, "c": 0}


@pytest.mark.parametrize("name", backend._FUNCTIONS)
def test_a_call_is_declined_without_reading_the_graph(name, monkeypatch):
    reads = []

    class Watched(dict):
        def __contains__(self, key):
            reads.append(key)
            return super().__contains__(key)

        def get(self, key, default):
            return self[key] if key in self else default  # noqa: SIM401

    class Graph(nx.DiGraph):
        edge_attr_dict_factory = Watched

    G = nx.path_graph(200, Graph)
    G[0][1]["capacity"] = Fraction(1, 3)
    args = (G,) if name.startswith(("min_cost", "network")) else (G, 0, 199)
    assert backend.can_run(name, args, {}) is True
    assert "too small" in backend.should_run(name, args, {}) and not reads
    monkeypatch.setattr(backend, "_LEAST_EDGES", 0)
    monkeypatch.setattr(backend, "_LEAST_EDGES_FOR_MAX_FLOW", 0)
    assert "fractions" in backend.should_run(name, args, {}) and len(reads) == 1


def test_networkx_finds_the_backend_and_passes_it_over_without_jax():
    code = (
        "import networkx as nx, sys; nx.config.backend_priority = ['jaxflow'];"
        "nx.min_cost_flow(nx.DiGraph([(0, 1)])); print(*nx.min_cost_flow.backends, *sys.modules)"
    )
    names = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jaxflow" in names[: names.index("sys")]
    assert "jax" not in names


@pytest.mark.slow
def test_networkx_own_tests_pass_on_the_backend(tmp_path):
    folder = Path(nx.__file__).parent / "algorithms" / "flow" / "tests"
    # NetworkX's own switch, --backend, needs an entry point that only its source tree has.
    (tmp_path / "dispatch.py").write_text(
        "import networkx as nx\n"
        "from functools import partial\n"
        f"for name in {list(backend._FUNCTIONS)}:\n"
        "    forced = partial(getattr(nx, name), backend='jaxflow')\n"
        "    forced.__name__ = name\n"
        "    setattr(nx, name, forced)\n"
    )
    tests = [folder / f"test_{name}.py" for name in ("mincost", "networksimplex", "maxflow")]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "dispatch", "-p", "no:cacheprovider", *tests],
        cwd=tmp_path,
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    print(run.stdout)
    assert run.returncode == 0
