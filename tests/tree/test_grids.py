"""`Graph.grid` and `Graph.mesh`: their arcs, and the separators that a grid's geometry gives."""

import itertools
import math
import pickle

import jax
import numpy as np
import pytest
from scipy.spatial import Delaunay

import jaxflow
from jaxflow.network import build_network, checked_grid, padded_sizes
from jaxflow.tree import dissect

# By neighbours, the greatest squared length of a step.
REACH = {2: 1, 4: 1, 8: 2, 16: 5, 32: 13, 6: 1, 18: 2, 26: 3}


def arcs(graph):
    tail, head = graph.tail.tolist(), graph.head.tolist()
    half = len(tail) // 2
    assert (tail[half:], head[half:]) == (head[:half], tail[:half])
    return list(zip(tail, head, strict=True))


@pytest.mark.parametrize(
    ("shape", "neighbours"),
    [((5,), 2), ((1, 1), 8), ((2, 7), 32), ((7, 1), 16)]
    + [((7, 8), count) for count in (4, 8, 16, 32)]
    + [((3, 4, 5), count) for count in (6, 18, 26)],
)
@pytest.mark.parametrize("wrapping", [0, 1, 3])
def test_a_grid_joins_each_cell_to_its_neighbours(shape, neighbours, wrapping):
    periodic = [axis < wrapping for axis in range(len(shape))]
    offsets = itertools.product(range(-4, 5), repeat=len(shape))
    steps = [x for x in offsets if math.gcd(*x) == 1 and np.dot(x, x) <= REACH[neighbours]]
    assert len(steps) == neighbours
    ids, expected = np.arange(math.prod(shape)).reshape(shape), []
    for cell, step in itertools.product(np.ndindex(shape), steps):
        end = np.where(periodic, np.add(cell, step) % shape, np.add(cell, step))
        if ((end >= 0) & (end < shape)).all() and tuple(end) != cell:
            expected.append((ids[cell], ids[tuple(end)]))
    graph = jaxflow.Graph.grid(shape, neighbours, periodic=periodic)
    assert graph.num_nodes == ids.size and sorted(arcs(graph)) == sorted(expected)


@pytest.mark.parametrize(
    ("shape", "neighbours", "periodic"),
    [((60, 45), count, wraps) for count in (4, 8, 16, 32) for wraps in (False, True)]
    + [((14, 12, 13), count, False) for count in (6, 18, 26)]
    + [((300, 9), 16, False), ((12, 12, 12), 6, (True, False, True))],
)
def test_the_geometry_fills_about_as_little_as_metis(shape, neighbours, periodic, monkeypatch):
    grid = checked_grid(shape, neighbours, periodic)
    tail, head = grid.pairs()
    # Renumbered, so that not even a plane lattice is recognised.
    hidden, sizes = (
        np.random.default_rng(0).permutation(grid.size),
        padded_sizes(grid.size, tail.size),
    )
    searched = dissect(build_network(hidden[tail], hidden[head], *sizes), grid.size)
    monkeypatch.setattr("jaxflow.tree._dissection.dissection_order", None)
    read = dissect(build_network(tail, head, *sizes), grid.size, grid=grid)
    # A volume's seams are flat, where a search finds slanted cuts.
    allowed = 1.5 if len(shape) == 3 and np.any(periodic) else 1.25
    assert read.boundary.sum() < allowed * searched.boundary.sum()


def test_a_grid_needs_no_search_after_a_pickle_or_in_a_stack(monkeypatch):
    monkeypatch.setattr("jaxflow.tree._dissection.dissection_order", None)
    graph = jaxflow.Graph.grid((5, 6), 16, periodic=(False, True))
    copy = pickle.loads(pickle.dumps(graph))
    assert copy == graph
    for each in copy, pickle.loads(pickle.dumps(jaxflow.Graph.stack([graph, graph]))):
        assert jax.tree.leaves(each)  # flattening makes the whole analysis


def test_a_mesh_has_each_edge_once():
    points = np.random.default_rng(0).random((50, 2))
    triangulation = Delaunay(points)
    first, others = triangulation.vertex_neighbor_vertices
    expected = zip(np.repeat(np.arange(50), np.diff(first)), others, strict=True)
    assert sorted(arcs(jaxflow.Graph.mesh(triangulation.simplices))) == sorted(expected)

    mixed = jaxflow.Graph.mesh([[0, 1, 2, 3], [2, 1, 4], [4, 4, 1]], 7, platform="gpu")
    assert arcs(mixed)[:6] == [(0, 1), (0, 3), (1, 2), (1, 4), (2, 3), (2, 4)]
    assert (mixed.num_nodes, mixed.num_arcs) == (7, 12)
    assert jaxflow.Graph.mesh([], 2).num_arcs == 0


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jaxflow.Graph.grid((2, 2, 2, 2)), "1, 2 or 3 dimensions"),
        (lambda: jaxflow.Graph.grid((2, 0)), "none empty"),
        (lambda: jaxflow.Graph.grid((2.5, 2)), "whole numbers"),
        (lambda: jaxflow.Graph.grid((2, 2), 6), "4, 8, 16 or 32"),
        (lambda: jaxflow.Graph.grid((2, 2), periodic=[True]), "each axis"),
        (lambda: jaxflow.Graph.grid((2, 2), periodic=(0, 1)), "True or False"),
        (lambda: jaxflow.Graph.grid((2, 2), platform="tpu"), "platform"),
        (lambda: jaxflow.Graph.grid((10**6, 10**6)), "memory"),
        (lambda: jaxflow.Graph.mesh([0, 1, 2]), "a row of node numbers"),
        (lambda: jaxflow.Graph.mesh([[0, 1]]), "at least 3"),
        (lambda: jaxflow.Graph.mesh([[0, 1, 2], [1, 2, -1]]), r"faces\[1\]\[2\] is -1"),
        (lambda: jaxflow.Graph.mesh([[0, 1, 2]], 2), r"faces\[0\]\[2\] is 2"),
        (lambda: jaxflow.Graph.mesh([[0, 1, 2.5]]), "2.5, not a node"),
        (lambda: jax.jit(jaxflow.Graph.mesh)(np.array([[0, 1, 2]])), "traced"),
        (lambda: jaxflow.Graph.mesh([[0, 1, 10**11]]), "only 3: renumber"),
        (lambda: jaxflow.Graph([10**11], [7]), "only 2: renumber"),
    ],
)
def test_refusals(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
