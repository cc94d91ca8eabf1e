import functools

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from jaxflow.cuts import CutProblem, _excess, _rounds, join, summable
from jaxflow.cuts._search_trees import Patience
from jaxflow.cuts._verify import survey
from jaxflow.network import build_adjacency, build_network
from jaxflow.runtime._compat import kernels_given_up
from tests.support import families
from tests.support.compiled import copies_in_loops

NODES, ARCS = 1024, 8192
PATIENCE = {
    "trees": Patience(2**30, 0, 0),
    "both": Patience(3, 0, 0),
    "pseudoflow": Patience(0, 0, 0),
}


def solved(network, adjacency, capacity, unary, ends, patience, bits=64):
    problem = CutProblem(network, capacity, None if unary is None else summable(unary), ends)
    facts = survey(problem, np.array([NODES, ARCS], np.int32))
    return _rounds.by_search(problem, join(network, adjacency, ends), facts, bits, patience)


def arguments(tail, head, capacity, source, sink):
    network = build_network(tail, head, NODES, ARCS)
    padded = np.pad(capacity, (0, ARCS - tail.size))
    return network, build_adjacency(network), padded, None, np.array([source, sink], np.int32)


@pytest.fixture
def slices(monkeypatch):
    """The kernels that are called, once for each slice."""
    calls = []

    def counted(name, function, *args, **kwargs):
        calls.append(name)
        return function(*args, **kwargs)

    for name in "_search", "_push":
        wrapped = functools.partial(counted, name, getattr(_excess, name))
        monkeypatch.setattr(_excess, name, wrapped)
    return calls


def multigraph(rng):
    """From sparse to dense, with parallel and opposite arcs, and with many ties."""
    nodes = rng.choice([2, 5, 30, 300, NODES])
    tail, head = rng.integers(0, nodes, (2, nodes * rng.integers(1, 9)))
    ends = rng.random((2, tail.size)) < rng.choice([0, 0.1])
    tail, head = np.where(ends[0], 0, tail), np.where(ends[1], 1, head)
    return tail, head, rng.integers(0, rng.choice([2, 1000]), tail.size), 0, 1


def hubs(rng):
    """A matching between one arc from the source and one to the sink."""
    left, right = 4 + np.arange(400), 404 + np.arange(400)
    tail = np.r_[0, 3, np.full(400, 2), right, rng.choice(left, 900)]
    head = np.r_[2, 1, left, np.full(400, 3), rng.choice(right, 900)]
    return tail, head, np.r_[rng.integers(300, 400, 2), np.ones(1700, int)], 0, 1


def image(rng):
    return families.segmentation(30, rng.integers(2**30), rng.choice([10, 50, 400]))[1:]


def scattered(rng):
    """A grid with few ties, whose trees are deep and often lose whole branches."""
    _, tail, head, capacity, source, sink = families.segmentation(30)
    tied = (tail == source) | (head == sink)
    kept = np.where(tied, 3 * (rng.random(tied.size) < 0.03), rng.random(tied.size) < 0.5)
    return tail, head, kept * rng.integers(1, 10, capacity.size), source, sink


def channel(rng):
    return families.channel(30, rng.integers(2**30))[1:]


@pytest.mark.parametrize("kernels", PATIENCE)
@pytest.mark.parametrize("draw", [multigraph, hubs, image, scattered, channel])
def test_against_scipy(draw, kernels):
    for seed in range(30):
        tail, head, capacity, source, sink = draw(np.random.default_rng(seed))
        found = solved(*arguments(tail, head, capacity, source, sink), PATIENCE[kernels])
        flow, cut = np.asarray(found.flow)[: tail.size], np.asarray(found.cut)
        capacity = capacity * (tail != head)
        matrix = sparse.csr_array((capacity.astype(np.int32), (tail, head)), (NODES, NODES))
        theirs = csgraph.maximum_flow(matrix, source, sink)
        net = np.zeros(NODES)
        net[[source, sink]] = theirs.flow_value, -theirs.flow_value
        assert (np.bincount(tail, flow, NODES) - np.bincount(head, flow, NODES) == net).all()
        assert (flow >= 0).all() and (flow <= capacity).all()
        # Every maximum flow leaves the same nodes able to reach the sink.
        reach = csgraph.breadth_first_order((matrix - theirs.flow > 0).T, sink)[0]
        assert np.flatnonzero(~cut).tolist() == sorted(reach)


@pytest.mark.parametrize("kernels", PATIENCE)
def test_unary_terms_stand_for_the_ends(kernels):
    for seed in range(10):
        tail, head, capacity, source, sink = problem = image(np.random.default_rng(seed))
        expected = solved(*arguments(*problem), Patience())
        inner = (tail != source) & (head != sink)
        unary = np.zeros(NODES, int)
        unary[tail[head == sink]] = capacity[head == sink]
        unary[head[tail == source]] = -capacity[tail == source]
        given = arguments(tail[inner], head[inner], capacity[inner], source, sink)[:3]
        found = solved(*given, unary, None, PATIENCE[kernels])
        assert found.audit.gap == 0 and found.audit.paid == expected.audit.paid
        assert (found.cut[:source] == expected.cut[:source]).all()


@pytest.mark.parametrize("kernels", PATIENCE)
def test_unary_terms_against_scipy(kernels):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        tail, head, capacity, *ends = multigraph(rng)
        most, nodes = rng.choice([2, 100, 5000]), np.arange(NODES)
        unary = rng.integers(-most, most + 1, NODES) * (rng.random(NODES) < rng.random())
        found = solved(*arguments(tail, head, capacity, *ends)[:3], unary, None, PATIENCE[kernels])
        source, sink = NODES, NODES + 1
        tail = np.r_[tail, np.where(unary < 0, source, nodes)]
        head = np.r_[head, np.where(unary < 0, nodes, sink)]
        capacity = (np.r_[capacity, abs(unary)] * (tail != head)).astype(np.int32)
        matrix = sparse.csr_array((capacity, (tail, head)), (sink + 1, sink + 1))
        theirs = csgraph.maximum_flow(matrix, source, sink)
        assert found.audit.gap == 0 and found.audit.paid == theirs.flow_value
        reach = csgraph.breadth_first_order((matrix - theirs.flow > 0).T, sink)[0]
        assert np.flatnonzero(~found.cut).tolist() == sorted(reach[1:])


def test_flow_round_cycles_is_held_to_the_width_that_the_value_needs():
    wider = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        tail, head = rng.integers(2, 300, (2, 900))
        tail[:100], head[-100:] = 0, 1
        narrow = (tail < 150) & (tail > 0) & (head >= 150)
        head[:100], tail[-100:] = head[:100] % 148 + 2, tail[-100:] % 150 + 150
        capacity = np.where(narrow, rng.random(900) < 0.3, rng.integers(1, 10**6, 900))
        given = *arguments(tail, head, capacity, 0, 1), PATIENCE["pseudoflow"]
        free, held = solved(*given), solved(*given, bits=8)
        assert held.audit.gap == 0 and held.audit.paid == free.audit.paid < 127
        assert np.max(held.flow) <= 127
        wider += np.max(free.flow) > 127
    assert wider


def test_an_orphan_with_links_to_all_its_descendants_does_not_outlast_the_patience(monkeypatch):
    seen, outcome = [], _excess._outcome
    monkeypatch.setattr(_excess, "_outcome", lambda x: seen.append(x.progress) or outcome(x))
    path, (hub, root, source, sink) = np.arange(1000), range(1000, 1004)
    tail = np.r_[root, path[1:], path, hub, source, 0]
    head = np.r_[hub, path[:-1], np.full(path.size, hub), path[-1], root, sink]
    given = arguments(tail, head, np.r_[1, np.full(tail.size - 1, 5)], source, sink)
    assert solved(*given, Patience()).audit.paid == 1
    assert seen[0].work < 50 * path.size


def test_small_terms_gather_before_the_search(slices):
    """Each node of this chain would otherwise need a long path."""
    tail, unary = np.arange(NODES - 1), np.r_[np.full(NODES - 1, -1), NODES]
    given = arguments(tail, tail + 1, np.full(tail.size, NODES), 0, 1)[:3]
    assert solved(*given, unary, None, Patience(10, 0, 0)).audit.paid == NODES - 1
    assert slices == ["_search"]


@pytest.mark.parametrize(("kernels", "name"), [("trees", "_search"), ("pseudoflow", "_push")])
def test_a_pause_changes_nothing(kernels, name, slices, monkeypatch):
    given = *arguments(*image(np.random.default_rng(0))), PATIENCE[kernels]
    whole = solved(*given)
    assert slices.count(name) == 1
    monkeypatch.setattr(_excess, "slice_for", lambda _: np.float64(20))
    paused = solved(*given)
    assert slices.count(name) > 20
    assert (whole.flow == paused.flow).all() and (whole.cut == paused.cut).all()


@pytest.mark.parametrize(("draw", "last"), [(image, "_search"), (channel, "_push")])
def test_only_long_paths_go_to_the_pseudoflow_algorithm(draw, last, slices):
    solved(*arguments(*draw(np.random.default_rng(0))), Patience())
    assert slices[-1] == last


@pytest.mark.parametrize("real", ["terms", "ends", None])
@pytest.mark.slow
def test_no_loop_copies_an_array(real, monkeypatch):
    """In one round of one slice each, so that the only loops are those of the kernels."""
    for module in _rounds, _excess:
        monkeypatch.setattr(module, "repeat", lambda _, body, state: body(state))
    network, adjacency, capacity, _, ends = arguments(*np.zeros((3, 0), int), 0, 1)
    capacity = capacity.astype(float) if real else capacity
    data = (capacity, np.zeros(NODES), None) if real == "terms" else (capacity, None, ends)
    compiled = jax.jit(solved).lower(network, adjacency, *data, Patience()).compile()
    assert copies_in_loops(compiled.as_text()) == []
    assert kernels_given_up(compiled) == []
