"""Grounds, held nodes, negative weights, determinants and resistances, against dense algebra."""

import functools
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse
from scipy.sparse import csgraph

import jaxflow
from jaxflow._graph import tables_of
from jaxflow.cholesky._strip_resistances import strip_resistances
from tests.graphs import of_family
from tests.support import dense
from tests.support.compiled import copies_in_loops
from tests.support.star_mesh import resistances_by_star_mesh

INF = np.inf
WEIGHTS = np.array([1.0, 2, 3, -0.5, 4, 9, 0.25, 0, 7])
GROUND = np.array([0.0, 0.5, -0.01, INF, 0, 0, 0, 2])
DEMAND, LEVEL = np.array([3.0, -1, 4, 1, -5, 9, 2, 6]), np.array([2.0, 7, 1, 8, 2, 8, 1, 8])
assert_close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-9)


class Dense(NamedTuple):
    solution: np.ndarray
    logdet: float
    inverse: np.ndarray
    """Zero for the held nodes, and for one node of each component with no ground."""
    label: np.ndarray
    floating: np.ndarray

    @classmethod
    def of(cls, graph, weights, ground, demand=0.0, level=0.0):
        size, held = graph.num_nodes, ground == INF
        ties, ends = np.where(held, 0, ground), np.stack([graph.tail, graph.head])[:, weights != 0]
        matrix = dense.matrix(graph, weights) + np.diag(ties)
        links = sparse.coo_array((np.ones(ends.shape[1]), ends), (size, size))
        label = csgraph.connected_components(links, directed=False)[1]
        floating, kept = np.bincount(label, ground != 0)[label] == 0, ~held
        first = np.unique(label, return_index=True)[1]
        kept[first[floating[first]]] = False
        inverse, block = np.zeros_like(matrix), np.ix_(kept, kept)
        inverse[block] = np.linalg.inv(matrix[block])

        def centred(x):
            return x - floating * (np.bincount(label, x) / np.bincount(label))[label]

        fixed = held * level
        solution = fixed + centred(inverse @ centred(demand + ties * level - matrix @ fixed))
        return cls(solution, np.linalg.slogdet(matrix[block])[1], inverse, label, floating)

    def resistance(self, u, v):
        z, grounded = self.inverse, ~(self.floating[u] | self.floating[v])
        joined = grounded | (self.label[u] == self.label[v])
        return np.where(joined, z[u, u] + z[v, v] - 2 * z[u, v], INF)


def untidy(weights=WEIGHTS, ground=GROUND, **options):
    return jaxflow.Laplacian(dense.untidy(), weights, ground=ground, **options)


def expected(weights=WEIGHTS, ground=GROUND, demand=DEMAND, level=LEVEL):
    return Dense.of(dense.untidy(), weights, ground, demand, level)


def archipelago(rng, platform):
    """A volume and three rings, with opposite and parallel arcs, loops, zeros and held nodes."""
    tail, head, size = of_family("volume", 40)
    ring, twice = size + np.arange(30).reshape(3, 10), rng.integers(tail.size, size=20)
    more = np.concatenate([ring.ravel(), tail[twice], [0, 5, size, size + 10]])
    ends = np.concatenate(
        [np.roll(ring, 1, 1).ravel(), head[twice], [0, size, size + 10, size + 20]]
    )
    tail, head = np.concatenate([tail, more, ends]), np.concatenate([head, ends, more])
    weights = 10 ** rng.uniform(-1, 1, tail.size) * (rng.random(tail.size) < 0.8)
    weights[rng.integers(size, size=20)] = -0.01
    weights[[-3, -2, -1, -3 - more.size, -2 - more.size, -1 - more.size]] = 0
    ground = rng.choice([0, 0.3, INF], size + 31, p=[0.97, 0.02, 0.01])
    ground[size:] = 0.5 * (np.arange(31) == 3)
    return jaxflow.Graph(tail, head, size + 31, platform=platform), weights, ground


@pytest.mark.parametrize("layout", ["cpu", "gpu", "updatable"])
@pytest.mark.thorough
def test_everything_matches_dense_algebra_on_a_tree(layout, as_if_large):
    as_if_large(1)
    rng = np.random.default_rng(0)
    graph, weights, ground = archipelago(rng, "gpu" if layout == "gpu" else "cpu")
    demand, level = rng.normal(size=(2, graph.num_nodes))
    tail, head = np.asarray(graph.tail), np.asarray(graph.head)
    lap = jaxflow.Laplacian(graph, weights, ground=ground)
    if layout == "cpu":
        strips = tables_of(graph, ["layout"]).layout
        assert strips.first[-1, 3] > 10 and strips.is_paired
        program = jax.jit(strip_resistances).lower(strips, lap._state.numbers).compile()
        assert copies_in_loops(program.as_text()) == []
    if layout == "updatable":
        arcs = np.append(np.flatnonzero(ground[tail] == INF)[:3], [7, 500])
        lap, weights[arcs] = lap.reweight(arcs, 6.0, donate=True), 6.0

    truth = Dense.of(graph, weights, ground, demand, level)
    assert np.isinf(truth.resistance(tail, head)).any() and (ground == INF).any()
    found = np.asarray(lap.solve(demand, level))
    assert_close(found, truth.solution)
    np.testing.assert_array_equal(found[ground == INF], level[ground == INF])
    assert_close(lap.logdet(), truth.logdet)
    assert_close(lap.resistance(), truth.resistance(tail, head))
    np.testing.assert_array_equal(lap.components, truth.label)

    # Over sixteen decades the inverse itself has no digits left for the heavy arcs.
    weights = 10 ** rng.uniform(-8, 8, tail.size)
    exact = resistances_by_star_mesh(tail, head, weights, ground, np.arange(0, tail.size, 700))
    assert_close(lap.with_weights(weights).resistance()[::700], exact, atol=0)


def test_a_small_system_in_both_modes(precision):
    close = functools.partial(assert_close, rtol=1e-5, atol=1e-5)
    lap, truth, graph = untidy(), expected(), dense.untidy()
    u, v = np.indices((8, 8))
    close(lap.solve(DEMAND, np.where(GROUND == 0, np.nan, LEVEL)), truth.solution)
    close(lap.resistance(np.arange(8)[:, None], np.arange(8)), truth.resistance(u, v))
    close(lap.resistance(), truth.resistance(graph.tail, graph.head))
    close(lap.logdet(), truth.logdet)
    assert lap.logdet().dtype == lap.resistance().dtype == f"float{precision}"
    ties = np.diag(np.where(GROUND == INF, 0, GROUND))
    close(lap.matvec(DEMAND), (dense.matrix(graph, WEIGHTS) + ties) @ DEMAND)
    close(pickle.loads(pickle.dumps(lap)).solve(DEMAND, LEVEL), truth.solution)

    scaled = np.sqrt(abs(WEIGHTS))[:, None] * dense.incidence(graph).toarray()
    projected = scaled @ expected(abs(WEIGHTS)).inverse @ scaled.T @ WEIGHTS
    close(lap.reweight(3, 0.5).project(WEIGHTS), projected)
    with pytest.raises(ValueError, match=r"weights\[3\] is -0.5; project needs"):
        lap.project(WEIGHTS)


def test_derivatives_of_every_result_match_differences_of_dense_algebra():
    rng, graph = np.random.default_rng(0), dense.untidy()
    joined, pairs = np.flatnonzero(WEIGHTS), np.array([[0, 1, 5], [3, 7, 6]])

    def ours(weights, ground, demand, level):
        lap = untidy(weights, ground)
        parts = lap.solve(demand, level), lap.resistance()[joined], lap.resistance(*pairs)
        return jnp.append(jnp.concatenate(parts), lap.logdet())

    def theirs(*arguments):
        truth = expected(*arguments)
        across = truth.resistance(graph.tail, graph.head)[joined]
        return np.concatenate([truth.solution, across, truth.resistance(*pairs), [truth.logdet]])

    point = WEIGHTS, GROUND, DEMAND, LEVEL
    slopes = jax.jit(jax.jacrev(ours, range(4)))(*point)
    # A zero weight that would join components has no derivative, nor has a first ground.
    free = WEIGHTS != 0, ~expected().floating, True, True
    for k, slope in enumerate(slopes):
        step = 1e-6 * rng.normal(size=point[k].size) * free[k]
        up, down = (theirs(*point[:k], point[k] + x, *point[k + 1 :]) for x in (step, -step))
        assert_close(slope @ step * 1e6, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


def test_a_batch_marks_only_its_indefinite_members():
    weights = np.stack([WEIGHTS, WEIGHTS - 9 * (WEIGHTS < 0), WEIGHTS])
    grounds = np.stack([GROUND, GROUND, np.where(GROUND == 2, np.nan, GROUND)])
    logdet = jax.value_and_grad(lambda weights, ground: untidy(weights, ground).logdet(), 1)
    values, diagonals = jax.jit(jax.vmap(logdet))(weights, grounds)
    assert_close(values[0], expected().logdet)
    assert_close(diagonals[0], np.diag(expected().inverse) * ~expected().floating)
    assert np.isnan(values[1:]).all() and np.isnan(diagonals[1:]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": WEIGHTS - 9 * (WEIGHTS < 0)}, r"weights\[3\] is -9.5, .* not positive semi"),
        ({"weights": abs(WEIGHTS), "ground": np.full(8, -0.1)}, r"ground\[0\] is -0.1, .* not pos"),
        # In the triangle, 0.6 and 0.4 in series conduct 0.24.
        (
            {"weights": [0.1, 0.2, 0.3, -0.24, 0.4, 1, 1, 1, 1], "ground": np.zeros(8)},
            "null vector",
        ),
        ({"ground": np.nan}, r"ground\[0\] is nan"),
        ({"ground": -INF}, r"ground\[0\] is -inf"),
        ({"ground": [1, 2]}, "the graph has 8 nodes"),
        ({"epsilon": 0.5, "key": jax.random.key(0)}, "negative only if epsilon is zero"),
    ],
)
def test_what_cannot_be_factored_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        untidy(**arguments)


def test_other_misuse_is_named():
    with pytest.raises(ValueError, match="not positive semidefinite"):
        untidy().reweight([0], -20.0)
    with pytest.raises(ValueError, match=r"level\[1\] is nan"):
        untidy().solve(0, np.nan)
    with pytest.raises(ValueError, match=r"v\[1\] is 8, not in 0 … 7"):
        untidy().resistance(0, [1, 8])
    with pytest.raises(ValueError, match="both u and v"):
        untidy().resistance(0)
    with jax.enable_x64(False), pytest.raises(ValueError, match="not finite in float32"):
        untidy(ground=1e60)


def test_traced_arcs_give_nan_if_one_is_out_of_range():
    @jax.jit
    def results(head):
        lap = jaxflow.Laplacian(jaxflow.Graph(dense.untidy().tail, head, 8), 1.0)
        return lap.with_weights(abs(WEIGHTS)).logdet(), lap

    logdet, lap = results(dense.untidy().head)
    assert_close(logdet, expected(abs(WEIGHTS), np.zeros(8)).logdet)
    assert_close(lap.solve(DEMAND), expected(np.ones(9), np.zeros(8)).solution)
    logdet, lap = results(dense.untidy().head.at[0].set(8))
    assert np.isnan(logdet) and (lap.components == np.iinfo(np.int32).min).all()
    with pytest.raises(ValueError, match="a tail or a head is not in 0 … 7"):
        lap.check()


def halved(matrix):
    """Each entry twice, and some of JAX's padding."""
    whole = BCOO.fromdense(matrix, nse=70)
    return BCOO((jnp.tile(whole.data / 2, 2), jnp.tile(whole.indices, (2, 1))), shape=whole.shape)


@pytest.mark.parametrize(
    "held_as", [sparse.csr_array, sparse.lil_matrix, np.asarray, halved, BCSR.fromdense]
)
def test_from_sparse_takes_any_positive_definite_matrix(held_as):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(8, 8)) * (rng.random((8, 8)) < 0.3) + np.eye(8)
    matrix = root @ np.diag(rng.uniform(1, 2, 8)) @ root.T
    lap = jaxflow.Laplacian.from_sparse(held_as(matrix))
    assert_close(lap.solve(DEMAND), np.linalg.solve(matrix, DEMAND))
    assert_close(lap.logdet(), np.linalg.slogdet(matrix)[1])
    with pytest.raises(ValueError, match="not symmetric"):
        jaxflow.Laplacian.from_sparse(held_as(np.triu(matrix)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_from_sparse_takes_rounding_for_no_ground(dtype):
    weights = np.random.default_rng(0).uniform(1, 2, 9)
    matrix = dense.matrix(dense.untidy(), weights).astype(dtype)
    assert matrix.astype(float).sum(1).any()
    found = jaxflow.Laplacian.from_sparse(sparse.csc_array(matrix)).solve(DEMAND)
    assert_close(found, expected(weights, np.zeros(8)).solution, rtol=1e-5)


def test_from_sparse_is_differentiable_in_the_entries():
    matrix = dense.matrix(dense.untidy(), WEIGHTS) + np.diag(LEVEL * (np.arange(8) > 0))
    stored = BCOO.fromdense(matrix)

    def logdet(data):
        return jaxflow.Laplacian.from_sparse(BCOO((data, stored.indices), shape=(8, 8))).logdet()

    slope = jax.jit(jax.grad(logdet))
    assert_close(slope(stored.data), np.linalg.inv(matrix)[tuple(stored.indices.T)])
    assert np.isnan(slope(stored.data.at[1].add(1))).any()
