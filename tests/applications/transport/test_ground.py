"""Transport with a metric, a spacing and a terrain. Few shapes are used, so that few compile."""

import functools
import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

import jaxflow
from jaxflow.applications.transport._emd import _lattice
from jaxflow.applications.transport._ground import checked_ground
from jaxflow.applications.transport._stretch import stretch

pytestmark = pytest.mark.thorough

SHAPE = (5, 6)
REACH = {4: 1, 8: 2, 16: 5, 32: 13, 6: 1, 18: 2, 26: 3}
euclidean = functools.partial(jaxflow.transport, metric="euclidean")


def path_lengths(cost, neighbours, spacing=1):
    """Between all cells. A step's price is sampled along it, and it is open if some staircase of
    the cells that it touches is."""
    cells = np.array(list(np.ndindex(cost.shape)))
    links, times = np.full((cost.size, cost.size), np.inf), (np.arange(120)[:, None] + 0.5) / 120
    fine = np.linspace(0, 1, 121)[:, None, None]
    for (i, start), (j, end) in itertools.permutations(enumerate(cells), 2):
        step = end - start
        if step @ step > REACH[neighbours] or math.gcd(*step) > 1:
            continue
        touched = (np.abs(start + fine * step - cells).max(2) < 0.5 + 1e-9).any(0)
        free = touched & np.isfinite(cost.ravel())
        sides = (cdist(cells, cells, "cityblock") == 1) & free & free[:, None]
        label = csgraph.connected_components(sides)[1]
        if label[i] == label[j]:
            under = cost[tuple(np.rint(start + times * step).astype(int).T)]
            links[i, j] = under.mean() * np.linalg.norm(step * spacing)
    return csgraph.shortest_path(csgraph.csgraph_from_dense(links, null_value=np.inf))


def cheapest(a, b, lengths, penalty=None):
    """The transportation problem between all pairs of cells."""
    eye, ones, apart = np.eye(a.size), np.ones(a.size), np.isinf(lengths).ravel()
    rows, masses = np.vstack([np.kron(eye, ones), np.kron(ones, eye)])[:, ~apart], np.append(a, b)
    cost = lengths.ravel()[~apart]
    if penalty is None:
        return linprog(cost, A_eq=rows, b_eq=masses).fun
    return linprog(cost - 2 * penalty, rows, masses).fun + penalty * masses.sum()


def instance(seed, shape=SHAPE, walls=0.0):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.random(shape) < walls, np.inf, rng.uniform(0.2, 3, shape))
    a, b = rng.random((2, *shape)) ** 3 * np.isfinite(cost)
    return a / a.sum(), b / b.sum(), cost


def assert_conserves(plan, a, b, walls=False):
    outflow = sum(np.diff(x, axis=k, prepend=0, append=0) for k, x in enumerate(plan.flow))
    np.testing.assert_allclose(outflow, a - b - plan.unmet, atol=1e-7)
    for axis, part in enumerate(plan.flow):
        blocked = np.broadcast_to(walls, a.shape)
        assert not np.asarray(part)[
            np.delete(blocked, 0, axis) | np.delete(blocked, -1, axis)
        ].any()


@pytest.mark.parametrize(("neighbours", "spacing"), [(16, 1), (8, (2, 0.5)), (32, 1)])
def test_the_straight_line_is_within_the_stretch(neighbours, spacing):
    places = np.array(list(np.ndindex(SHAPE))) * spacing
    steps = path_lengths(np.ones(SHAPE), neighbours, spacing)
    for a, b, _ in map(instance, range(3)):
        plan = euclidean(a, b, neighbours=neighbours, spacing=spacing).check()
        exact = cheapest(a, b, cdist(places, places))
        assert exact - 1e-9 <= plan.distance <= plan.stretch * exact
        assert plan.distance == pytest.approx(cheapest(a, b, steps), rel=1e-7)
        assert_conserves(plan, a, b)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (1, 2.5, 0.7)])
@pytest.mark.parametrize(
    ("shape", "neighbours"),
    [((40, 40), count) for count in (4, 8, 16, 32)]
    + [((16, 16, 16), count) for count in (6, 18, 26)]
    + [((30, 1, 30), 26), ((1, 9), 16)],
)
def test_the_stretch_is_the_worst_ratio_of_a_path_to_its_chord(shape, neighbours, spacing):
    spacing, graph = spacing[: len(shape)], jaxflow.Graph.grid(shape, neighbours)
    places = np.array(list(np.ndindex(shape))) * spacing
    tail, head = np.asarray(graph.tail), np.asarray(graph.head)
    lengths = np.linalg.norm(places[tail] - places[head], axis=1)
    paths = csgraph.dijkstra(sparse.csr_array((lengths, (tail, head))), indices=0)
    worst = (paths[1:] / np.linalg.norm(places[1:], axis=1)).max()
    assert (
        worst - 1e-12
        <= stretch(checked_ground(shape, "euclidean", spacing, neighbours))
        < worst + 3e-3
    )


def test_a_long_step_is_laid_along_its_cells():
    a, b = np.zeros((2, *SHAPE))
    a[3, 0] = b[2, 2] = a[0, 4] = b[1, 5] = 2
    plan = euclidean(a, b)
    assert plan.distance == pytest.approx(2 * (5**0.5 + 2**0.5))
    down, across = np.zeros((4, 6)), np.zeros((5, 5))
    across[3, 0], down[2, 1], across[2, 1] = 2, -2, 2
    down[0, 4:] = across[:2, 4] = 1
    np.testing.assert_allclose(plan.flow[0], down, atol=1e-9)
    np.testing.assert_allclose(plan.flow[1], across, atol=1e-9)
    assert pickle.loads(pickle.dumps(plan)).stretch == pytest.approx(1 / np.cos(np.arctan(0.5) / 2))
    assert isinstance(plan, jaxflow.Transport)


@pytest.mark.parametrize(
    ("shape", "metric", "neighbours"),
    [
        (SHAPE, "euclidean", 16),
        (SHAPE, "cityblock", 4),
        pytest.param(SHAPE, "euclidean", 32, marks=pytest.mark.slow),
        pytest.param((2, 9), "euclidean", 32, marks=pytest.mark.slow),
        pytest.param((3, 3, 3), "euclidean", 26, marks=pytest.mark.slow),
    ],
)
def test_terrain_walls_and_a_penalty(shape, metric, neighbours):
    spacing = (1.5, 1, 0.5)[: len(shape)]
    for seed in range(4):
        a, b, cost = instance(seed, shape, walls=0.25)
        plan = jaxflow.transport(
            a, 2 * b, metric=metric, neighbours=neighbours, spacing=spacing, cost=cost, penalty=4.0
        ).check()
        expected = cheapest(a, 2 * b, path_lengths(cost, neighbours, spacing), 4.0)
        assert plan.distance == pytest.approx(expected, rel=1e-7)
        assert (plan.stretch == 1) == (metric == "cityblock")
        assert_conserves(plan, a, 2 * b, np.isinf(cost))


def test_no_step_squeezes_through_a_diagonal_wall():
    a, b = np.zeros((2, *SHAPE))
    a[3, 1] = b[1, 3] = 1
    cost = np.where(np.eye(*SHAPE), np.inf, 1)
    plan = euclidean(a, b, cost=cost)
    assert plan.status == jaxflow.Status.INFEASIBLE and np.isnan(plan.distance)
    with pytest.raises(jaxflow.SolveError, match="walls cut some mass off"):
        jaxflow.emd(a, b, metric="euclidean", cost=cost)
    cost[2, 2] = 1
    assert euclidean(a, b, cost=cost).distance == pytest.approx(8**0.5)


def test_rounding_is_forgiven_in_each_room_and_never_put_in_a_wall():
    a, b, cost = instance(0)
    cost[:, 2] = np.inf
    for room in np.s_[:, :2], np.s_[:, 2:3], np.s_[:, 3:]:
        b[room] *= a[room].sum() / b[room].sum()
    b[:, 2] = a[:, 2]
    expected = cheapest(a, b, path_lengths(cost, 16))
    plan = euclidean(np.float32(a), np.float32(b), cost=cost).check()
    assert plan.distance == pytest.approx(expected, rel=1e-5)


def test_jit_vmap_and_the_gradients_in_32_bits():
    a, b, cost = (np.stack(x) for x in zip(*map(instance, range(3)), strict=True))
    cost[0, 2, 1:], a[0, 2, 1:], b[0, 2, 1:] = np.inf, 0, 0
    b[0] *= a[0].sum() / b[0].sum()
    cost[2, 0, 0] = -1

    def distance(a, b, cost):
        plan = euclidean(a, b, cost=cost)
        return plan.distance, plan.status

    with jax.enable_x64(False):
        both = jax.jit(jax.vmap(jax.value_and_grad(distance, (0, 2), has_aux=True)))
        (values, status), (in_mass, in_cost) = jax.device_get(both(a, b, cost))
    assert status.tolist() == [0, 0, jaxflow.Status.INVALID_INPUT] and np.isnan(values[2])
    assert np.isnan(in_cost[2]).all() and not in_cost[0, 2, 1:].any()
    for i in range(2):
        lengths = path_lengths(cost[i], 16)
        assert values[i] == pytest.approx(cheapest(a[i], b[i], lengths), rel=1e-5)
        change = 1e-5 * np.random.default_rng(i).normal(size=SHAPE)
        ahead, behind = (
            cheapest(a[i], b[i], path_lengths(cost[i] + h * change, 16)) for h in (1, -1)
        )
        assert (in_cost[i] * change).sum() == pytest.approx((ahead - behind) / 2, rel=1e-3)
        move = 100 * change * a[i]
        move -= a[i] * move.sum() / a[i].sum()
        ahead, behind = (cheapest(a[i] + h * move, b[i], lengths) for h in (1, -1))
        assert (in_mass[i] * move).sum() == pytest.approx((ahead - behind) / 2, rel=1e-2)


@pytest.mark.slow
def test_both_layouts_against_pot(platform, precision):
    ot = pytest.importorskip("ot")
    _lattice.cache_clear()
    a, b, _ = instance(0, (24, 24))
    places = np.array(list(np.ndindex(a.shape)))
    exact = ot.emd2(a.ravel(), b.ravel(), cdist(places, places))
    plan = euclidean(a, b, cost=3).check()
    slope = jax.grad(lambda price: euclidean(a, b, cost=price).distance)(jnp.array(3.0))
    _lattice.cache_clear()
    assert exact < plan.distance / 3 < plan.stretch * exact
    assert slope == pytest.approx(plan.distance / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"metric": "l2"}, "cityblock"),
        ({"neighbours": 8}, "give metric=.euclidean"),
        ({"metric": "euclidean", "neighbours": 26}, "4, 8, 16 or 32"),
        ({"spacing": 0}, "positive"),
        ({"spacing": (1, 2, 3)}, "each axis"),
        ({"spacing": (1, 1e200)}, "differ"),
        ({"spacing": "1"}, "number"),
        ({"cost": [1, 1]}, "cost has shape"),
        ({"cost": [[1, -1]]}, r"cost\[0, 1\] is -1"),
        ({"cost": np.nan}, "inf for a wall"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.emd([[1, 0]], [[0, 1]], **options)


def test_a_traced_spacing_is_refused():
    with pytest.raises(ValueError, match="spacing is traced"):
        jax.jit(lambda size: jaxflow.emd([1, 0], [0, 1], spacing=size))(1.0)
