import jax
import numpy as np
import pytest
from jax import lax
from scipy import sparse
from scipy.sparse import csgraph

from jaxflow.methods.local._whole_flow import begin_pushing, flow_and_cut, push
from jaxflow.runtime.kernels import copies_in_loops
from jaxflow.tree import build_adjacency, build_network
from tests.support import families

NODES, ARCS = 1024, 8192


def arguments(tail, head, capacity, source, sink):
    network = build_network(tail, head, NODES, ARCS)
    padded = np.pad(capacity, (0, ARCS - tail.size))
    return network, build_adjacency(network), padded, np.int32(source), np.int32(sink)


@jax.jit
def sliced(network, adjacency, capacity, source, sink, per_slice):
    """The flow, the cut and the number of slices that they took."""
    merged, first = begin_pushing(network, adjacency, capacity, source, sink)
    end, slices = lax.while_loop(
        lambda s: s[0].running, lambda s: (push(merged, s[0], per_slice), s[1] + 1), (first, 0)
    )
    return *flow_and_cut(merged, end, capacity, sink), slices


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


def channel(rng):
    return families.channel(30, rng.integers(2**30))[1:]


@pytest.mark.parametrize("draw", [multigraph, hubs, image, channel])
def test_against_scipy(draw):
    for seed in range(60):
        tail, head, capacity, source, sink = draw(np.random.default_rng(seed))
        capacity = capacity * ((tail != head) & (head != source) & (tail != sink))
        given = arguments(tail, head, capacity, source, sink)
        flow, cut, _ = map(np.asarray, sliced(*given, np.float64(2**40)))
        flow = flow[: tail.size]
        matrix = sparse.csr_array((capacity.astype(np.int32), (tail, head)), (NODES, NODES))
        theirs = csgraph.maximum_flow(matrix, source, sink)
        net = np.zeros(NODES)
        net[[source, sink]] = theirs.flow_value, -theirs.flow_value
        assert (np.bincount(tail, flow, NODES) - np.bincount(head, flow, NODES) == net).all()
        assert (flow >= 0).all() and (flow <= capacity).all()
        # Every maximum flow leaves the same nodes able to reach the sink.
        reach = csgraph.breadth_first_order((matrix - theirs.flow > 0).T, sink)[0]
        assert np.flatnonzero(~cut).tolist() == sorted(reach)


def test_a_pause_changes_nothing():
    tail, head, capacity, source, sink = image(np.random.default_rng(0))
    given = arguments(tail, head, capacity, source, sink)
    whole, paused = (sliced(*given, np.float64(work)) for work in (2**40, 20))
    assert whole[2] == 1 and paused[2] > 20
    assert (whole[0] == paused[0]).all() and (whole[1] == paused[1]).all()


def test_no_loop_copies_an_array():
    def once(network, adjacency, capacity, source, sink):
        merged, first = begin_pushing(network, adjacency, capacity, source, sink)
        return flow_and_cut(merged, push(merged, first, capacity.sum()), capacity, sink)

    compiled = jax.jit(once).lower(*arguments(*np.zeros((3, 0), int), 0, 1)).compile()
    assert copies_in_loops(compiled.as_text()) == []
