"""The links of the tree, and that an update visits the fronts above its arcs and no others."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflow
from jaxflow._graph import tables_of
from jaxflow.schur import _dynamic
from jaxflow.schur._links import link
from jaxflow.schur._paths import fronts_above, fronts_of, visit_all_fronts, visit_fronts
from jaxflow.schur._sweep import sweep
from tests.graphs import of_family, slots_by_front
from tests.support import dense


@functools.cache
def mesh():
    return dense.updatable(dense.family("mesh"), 1.0)


def ancestors(links, fronts):
    found = set()
    for front in fronts:
        while front != links.none:
            found.add(int(front))
            front = links.parent[front]
    return found


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_links_agree_with_the_boundaries(platform):
    tree = tables_of(jaxflow.Graph(*of_family("mesh", 32), platform=platform), ["tree"]).tree
    tree, links = jax.device_get((tree, jax.jit(link)(tree)))
    slots, owner = slots_by_front(tree), np.zeros(tree.node.size, int)
    for front, (own, _) in enumerate(slots):
        owner[own] = front
    owner, real = owner[tree.slot], np.flatnonzero(links.kind < len(tree.classes))
    assert set(owner) <= set(real)
    for front in real:
        children = np.flatnonzero(links.parent == front)
        assert links.level[front] == links.level[children].max(initial=-1) + 1 <= tree.height
        for child, kind in zip(children, links.kind[children], strict=True):
            assert kind <= links.kind[front]
            positions = links.positions[kind][child - links.first_front[kind]]
            np.testing.assert_array_equal(np.append(*slots[front])[positions], slots[child][1])

    tail, head = owner[tree.tail], owner[tree.head]
    lower = np.where(links.level[tail] < links.level[head], tail, head)
    expected = np.append(np.where(tree.tail == tree.head, links.none, lower), owner)
    np.testing.assert_array_equal(links.front, expected)


@functools.partial(jax.jit, static_argnums=2)
def visits(structure, arcs, downward=False):
    """How often each front is visited and in which chunk, and the lanes of all chunks."""
    tree, links, _ = structure

    def visit(chunk, state):
        count, when, lanes = state
        lanes += chunk.fronts.size
        return count.at[chunk.fronts].add(1), when.at[chunk.fronts].set(lanes), lanes

    start = jnp.zeros_like(links.kind), jnp.zeros_like(links.kind), jnp.int32(0)
    if arcs is None:
        return visit_all_fronts(tree, links, visit, start, downward)
    listed = fronts_above(tree, links, fronts_of(links, arcs))
    return visit_fronts(tree, links, listed, visit, start, arcs.size)


@pytest.mark.parametrize(("changes", "downward"), [(3, 0), (300, 0), (None, 0), (None, 1)])
def test_the_fronts_above_are_visited_once_and_in_order(changes, downward):
    structure = mesh()._structure
    links = jax.device_get(structure.links)
    arcs, held = None, links.front
    if changes:
        arcs = np.random.default_rng(0).integers(mesh().num_arcs, size=changes)
        arcs[0], held = -1, held[arcs[1:]]
    count, when, lanes = jax.device_get(visits(structure, arcs, downward))
    above = sorted(ancestors(links, held))
    np.testing.assert_array_equal(np.flatnonzero(count[:-1]), above)
    assert count[:-1].max() == 1
    assert lanes <= 3 * len(above)
    for front in above:
        if links.parent[front] != links.none:
            assert np.sign(when[links.parent[front]] - when[front]) == (-1 if downward else 1)


def test_an_update_overwrites_its_path_alone_and_in_place():
    graph = dense.family("mesh", 45)
    lap = dense.updatable(graph, 1.0)
    tree, links, _ = jax.device_get(lap._structure)
    blank = jnp.full_like(lap._state.numbers.factor, jnp.nan)
    address = blank.unsafe_buffer_pointer()
    lap = lap._with(lap._state._replace(numbers=lap._state.numbers._replace(factor=blank)))
    factor = lap.reweight([5, 900], 2.0, donate=True)._state.numbers.factor
    assert factor.unsafe_buffer_pointer() == address
    classes = [tree.shapes[links.kind[front]] for front in ancestors(links, links.front[[5, 900]])]
    entries = sum(c.eliminated * c.size for c in classes)
    assert np.isfinite(factor).sum() == entries
    assert len(classes) <= 2 * (tree.height + 1) < (links.kind < len(tree.classes)).sum() / 4


def test_ties_to_the_ground_are_weights_like_any_other():
    graph, rng = dense.family("mesh"), np.random.default_rng(0)
    tree, links, layout = mesh()._structure
    weights, ground = rng.uniform(1, 2, tree.num_arcs), rng.random(tree.num_nodes)
    ground *= ground > 0.8
    schur = _dynamic.DynamicSchur(links, layout, mesh()._state.numbers)
    schur = jax.jit(_dynamic.refresh)(tree, schur, weights, ground)
    ids = np.array([tree.num_arcs + 17, 4, -1, 4, tree.entry.size])
    schur = jax.jit(_dynamic.reweight)(tree, schur, ids, np.array([50.0, 7, 8, 9, 10]))
    ground[17], weights[4] = 50, 9
    demand = rng.standard_normal(tree.num_nodes)
    exact = np.linalg.solve(
        dense.matrix(graph, weights[: graph.num_arcs]) + np.diag(ground), demand
    )
    np.testing.assert_allclose(jax.jit(sweep)(tree, schur.factor, demand), exact, atol=1e-10)


def test_a_hub_with_hundreds_of_children_beside_a_long_path():
    path = np.arange(600, 999)
    graph = jaxflow.Graph(
        np.append(np.zeros(599, int), path), np.append(np.arange(1, 600), path + 1)
    )
    rng = np.random.default_rng(0)
    weights, demand = rng.uniform(1, 9, graph.num_arcs), rng.standard_normal(graph.num_nodes)
    lap = jaxflow.Laplacian(graph, weights).reweight([3, 800], 20.0, donate=True)
    assert np.bincount(lap._structure.links.parent)[:-1].max() > 50
    weights[[3, 800]] = 20
    exact = dense.pseudo_inverse(dense.matrix(graph, weights)) @ demand
    np.testing.assert_allclose(lap.solve(demand), exact, atol=1e-8)
