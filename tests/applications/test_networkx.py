import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxflow

nx = pytest.importorskip("networkx")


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


@pytest.mark.filterwarnings("ignore:Note. conversions to backend graphs")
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
        (nx.DiGraph([(0, 1, {"weight": 10**30 + 1})]), "holds exactly"),
    ],
)
def test_from_networkx_refusals(G, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.from_networkx(G)


def test_importing_networkx_finds_the_backend_without_jax():
    code = "import networkx, sys; print(*networkx.min_cost_flow.backends, *sys.modules)"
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
        "for name in nx.utils.backends.backend_info['jaxflow']['functions']:\n"
        "    setattr(nx, name, partial(getattr(nx, name), backend='jaxflow'))\n"
    )
    tests = [folder / "test_mincost.py", folder / "test_networksimplex.py"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "dispatch", "-p", "no:cacheprovider", *tests],
        cwd=tmp_path,
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    print(run.stdout)
    assert run.returncode == 0
