"""`jaxflow.Laplacian` as a user calls it."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxflow
from jaxflow.tree import _analysis
from tests.support import dense

WEIGHTS = np.array([1.0, 2, 3, 0.5, 4, 9, 0.25, 6, 7])
DEMAND = np.array([3.0, -1, 4, 1, -5, 9, 2, 6])


def exact(weights, demand=DEMAND):
    return np.linalg.pinv(dense.matrix(dense.untidy(), weights), 1e-10) @ demand


def untidy():
    return jaxflow.Laplacian(dense.untidy(), WEIGHTS)


def updatable():
    return dense.updatable(dense.untidy(), WEIGHTS)


both_forms = pytest.mark.parametrize("build", [untidy, updatable])


def changed(arcs, values):
    weights = WEIGHTS.copy()
    weights[arcs] = values
    return weights


def assert_close(actual, expected):
    tolerance = 1e4 * np.finfo(actual.dtype).eps if actual.dtype == np.float64 else 2e-5
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


traced_reweight = jax.jit(lambda lap, arcs, weights: lap.reweight(arcs, weights))


def test_solve_matvec_and_project_match_dense_matrices(precision):
    lap = untidy().reweight([1], [0.0])
    weights = changed(1, 0)
    assert lap.solve(DEMAND).dtype == f"float{precision}"
    assert_close(lap.solve(DEMAND), exact(weights))
    assert_close(lap.matvec(DEMAND), dense.matrix(dense.untidy(), weights) @ DEMAND)
    scaled = np.sqrt(weights)[:, None] * dense.incidence(dense.untidy()).toarray()
    assert_close(lap.project(WEIGHTS), scaled @ np.linalg.pinv(scaled, 1e-10) @ WEIGHTS)


def test_nothing_is_built_for_updates_until_they_may_be_needed(monkeypatch):
    graph = jaxflow.Graph(dense.untidy().tail, dense.untidy().head, 8)
    with monkeypatch.context() as patch:
        patch.setattr(_analysis.Analysis, "tree", property(lambda _: pytest.fail("it was built")))
        lap = jaxflow.Laplacian(graph, 1.0).with_weights(WEIGHTS, donate=True).reweight([0], 4.0)
        assert_close(pickle.loads(pickle.dumps(lap)).solve(DEMAND), exact(changed(0, 4)))
        assert_close(jax.vmap(lap.solve)(DEMAND[None])[0], exact(changed(0, 4)))
    crossed = traced_reweight(lap, np.array([3, -1, -1, -1]), np.full(4, 2.0))
    assert_close(crossed.solve(DEMAND), exact(changed([0, 3], [4, 2])))
    assert_close(lap.reweight([0], 1.0, donate=True).solve(DEMAND), exact(WEIGHTS))


def test_jax_sees_one_structure_whatever_the_form():
    others = (
        updatable(),
        untidy().reweight([0], 2.0),
        pickle.loads(pickle.dumps(updatable())),
        jax.eval_shape(lambda weights: jaxflow.Laplacian(dense.untidy(), weights), WEIGHTS),
    )
    assert set(map(jax.tree.structure, others)) == {jax.tree.structure(untidy())}
    chosen = jax.lax.cond(False, updatable, lambda: others[1])
    assert_close(jax.jit(lambda solve: solve(DEMAND))(chosen.solve), exact(changed(0, 2)))


def test_it_may_be_flattened_in_another_mode(precision):
    lap = untidy()
    with jax.enable_x64(precision == 32):
        leaves, structure = jax.tree.flatten(lap)
    found = jax.tree.unflatten(structure, leaves).solve(DEMAND)
    assert found.dtype == f"float{precision}"
    assert_close(found, exact(WEIGHTS))


@both_forms
def test_a_deep_copy_may_be_donated(build):
    lap = build()
    jax.tree.leaves(lap)
    twin = copy.deepcopy(lap).reweight([0], 4.0, donate=True)
    assert_close(twin.solve(DEMAND), exact(changed(0, 4)))
    assert_close(lap.reweight([1], 5.0, donate=True).solve(DEMAND), exact(changed(1, 5)))


def test_a_deep_copy_may_be_made_of_one_on_a_traced_graph():
    def copied(graph):
        return copy.deepcopy(jaxflow.Laplacian(graph, WEIGHTS)).weights

    assert jax.eval_shape(copied, dense.untidy()).shape == WEIGHTS.shape


def test_a_device_without_float64_gets_a_form_that_needs_none(monkeypatch):
    graph = dense.untidy()
    jax.tree.leaves(graph)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with jax.enable_x64(False):
        solve = jax.jit(lambda weights: jaxflow.Laplacian(graph, weights).solve(DEMAND))
        exported = jax.export.export(solve, platforms=["tpu"])(np.float32(WEIGHTS))
    assert "f64" not in exported.mlir_module()


@both_forms
def test_a_zero_weight_can_split_a_component_and_be_undone(build):
    cut = build().reweight(6, 0)
    assert_close(cut.solve(DEMAND), exact(changed(6, 0)))
    assert_close(cut.reweight(6, 5).solve(DEMAND), exact(changed(6, 5)))
    assert not cut.with_weights(0).solve(DEMAND).any()


@pytest.mark.parametrize("nodes", [0, 3])
def test_a_graph_may_have_no_arcs(nodes):
    lap = jaxflow.Laplacian(jaxflow.Graph([], [], nodes), []).reweight([], [])
    np.testing.assert_array_equal(lap.solve(np.arange(nodes)), np.zeros(nodes))


@both_forms
@pytest.mark.parametrize("reweight", [jaxflow.Laplacian.reweight, traced_reweight])
def test_the_last_of_a_repeated_arc_counts_and_padding_is_ignored(reweight, build):
    before = build()
    after = reweight(before, np.array([3, -1, 5, 3]), np.array([8, np.nan, 1, 2]))
    np.testing.assert_array_equal(after.weights, changed([3, 5], [2, 1]))
    assert_close(after.solve(DEMAND), exact(changed(3, 2)))
    assert_close(before.solve(DEMAND), exact(WEIGHTS))


def test_updates_of_a_like_size_share_an_executable(caplog):
    lap = updatable().reweight([0], 2.0).reweight([0], 2.0, donate=True)
    with jax.log_compiles():
        for count in range(17):
            lap = lap.reweight(np.arange(count) % 9, 3.0, donate=count % 2 == 0)
    assert "Compiling" not in caplog.text
    assert_close(lap.reweight(np.arange(40) % 8, 5.0).solve(DEMAND), exact(8 * [5] + [3]))


@both_forms
def test_it_is_the_donated_carry_of_a_scan_and_spares_the_graph(build):
    graph, rng = dense.untidy(), np.random.default_rng(0)
    arcs = rng.permutation(graph.num_arcs)[:8].reshape(4, 2)
    values, demand = rng.uniform(0.1, 10, arcs.shape), rng.standard_normal(graph.num_nodes)

    def run(lap):
        return jax.lax.scan(lambda lap, change: (lap.reweight(*change), None), lap, (arcs, values))

    start = build()
    lap, _ = jax.jit(run, donate_argnums=0)(start)
    assert start._held.for_updates().state.weights.is_deleted()
    assert not any(leaf.is_deleted() for leaf in jax.tree.leaves(graph))
    assert_close(lap.solve(demand), exact(changed(arcs, values), demand))


def test_donation_spares_the_arrays_that_the_caller_holds():
    graph = jaxflow.Graph(np.arange(128) % 32, np.arange(1, 129) % 32)
    given = jnp.ones(128)
    lap = jaxflow.Laplacian(graph, given)
    read = lap.weights
    lap.with_weights(given, donate=True).reweight([0], [2.0], donate=True)
    np.testing.assert_array_equal(given + read, 2)


def test_vmap_over_weights_arcs_and_demands_with_a_traced_graph():
    def solve(graph, weights, arc, demand):
        return jaxflow.Laplacian(graph, weights).reweight(arc, 0.0).solve(demand)

    weights, demands = np.stack([WEIGHTS, 2 * WEIGHTS]), np.stack([DEMAND, DEMAND**2])
    batched = jax.jit(jax.vmap(solve, (None, 0, 0, 0)))
    first, second = batched(dense.untidy(), weights, np.array([6, 0]), demands)
    assert_close(first, exact(changed(6, 0)))
    assert_close(second, exact(2 * changed(0, 0), DEMAND**2))


def test_gradients_match_a_dense_solve(precision):
    b = dense.incidence(dense.untidy()).toarray()

    def loss(weights, new, demand):
        lap = jaxflow.Laplacian(dense.untidy(), weights).reweight([3, 0, 3], new)
        return lap.solve(demand) @ DEMAND**2

    new = np.array([9, 2, 1.5])
    by_weight, by_new, by_demand = jax.jit(jax.grad(loss, (0, 1, 2)))(WEIGHTS, new, DEMAND)
    weights = changed([0, 3], [2, 1.5])
    adjoint = exact(weights, DEMAND**2)
    slope = -(b @ adjoint) * (b @ exact(weights))
    assert_close(by_demand, adjoint)
    assert_close(by_new, [0, slope[0], slope[3]])
    slope[[0, 3]] = 0
    assert_close(by_weight, slope)


def test_the_layout_by_levels_keeps_its_float64_factor_in_32_bit_mode():
    graph = jaxflow.Graph(np.arange(7), np.arange(1, 8), platform="gpu")
    weights = np.float32([1e-30, 1e30, 1, 1e-15, 1e15, 1e-30, 3])
    with jax.enable_x64(False):
        lap = jaxflow.Laplacian(graph, 1.0).with_weights(weights, donate=True)
        found = lap.solve(DEMAND)
    # On a path each arc carries the demand of the nodes before it.
    potential = np.append(0, -np.cumsum(np.cumsum(DEMAND - DEMAND.mean())[:-1] / weights))
    np.testing.assert_allclose(found, potential - potential.mean(), rtol=1e-5)


def path(weights, updatable):
    graph = jaxflow.Graph(np.arange(4), np.arange(1, 5))
    return (dense.updatable if updatable else jaxflow.Laplacian)(graph, weights)


@pytest.mark.parametrize("updatable", [False, True])
def test_32_bit_mode_keeps_the_drop_across_a_heavy_arc(updatable):
    """On a path the projection is the identity, and a unit current drops by 1 / weight."""
    weights, ends = np.float32([3e7, 1e-7, 7e5, 1.3]), np.array([1.0, 0, 0, 0, -1])
    with jax.enable_x64(False):
        lap = path(weights, updatable)
        np.testing.assert_allclose(lap.project([1, 2, 3, 4]), [1, 2, 3, 4], rtol=1e-5)
        slope = jax.grad(lambda w: lap.with_weights(w).solve(ends) @ ends)(weights)
        np.testing.assert_allclose(slope, -(weights**-2), rtol=0.05)
        with pytest.raises(ValueError, match="too many decades"):
            path([1e30, 1e-30, 1e30, 1], updatable).project([1, 2, 3, 4])
        with pytest.raises(ValueError, match=r"weights\[0\] is 1e-50.*jax_enable_x64"):
            lap.reweight([1], [1e-50])


@pytest.mark.slow
@both_forms
def test_second_derivatives_match_finite_differences(build):
    lap = build()
    project = jax.jit(lambda weights: lap.with_weights(weights).project(WEIGHTS))
    check_grads(project, (WEIGHTS,), order=2, modes=["rev"])


@pytest.mark.slow
def test_gradients_through_a_tree_match_a_dense_solve():
    graph, rng = dense.family("mesh"), np.random.default_rng(0)
    weights, demand = rng.uniform(0.1, 9, graph.num_arcs), rng.standard_normal(graph.num_nodes)
    slope = jax.jit(jax.grad(lambda w: jaxflow.Laplacian(graph, w).solve(demand) @ demand))(weights)
    potential = dense.pseudo_inverse(dense.matrix(graph, weights)) @ demand
    assert_close(slope, -((dense.incidence(graph) @ potential) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [0.0, 0.8])
def test_eight_decades_in_32_bit_mode(epsilon):
    graph, rng = dense.family("volume"), np.random.default_rng(0)
    weights, demand = dense.eight_decades(rng, graph.num_arcs), rng.standard_normal(graph.num_nodes)
    with jax.enable_x64(False):
        x = jaxflow.Laplacian(graph, weights, epsilon, jax.random.key(0)).solve(demand)
    laplacian = dense.matrix(graph, weights)
    error = dense.energy_error(laplacian, x, dense.pseudo_inverse(laplacian) @ demand)
    assert error < (dense.SAMPLING_ERROR if epsilon else 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": changed(2, -9)}, r"weights\[2\] is -9.0, .* not positive semidefinite"),
        ({"weights": changed(4, np.nan)}, r"weights\[4\] is nan"),
        ({"weights": changed(4, np.inf)}, r"weights\[4\] is inf"),
        ({"weights": [1, 2]}, r"weights has shape \(2,\), but the graph has 9 arcs"),
        ({"epsilon": -0.1}, "epsilon is -0.1"),
        ({"epsilon": np.nan}, "epsilon is nan"),
        ({"epsilon": 0.5}, "needs one key"),
        ({"epsilon": 0.5, "key": 3}, "needs one key"),
        ({"oversampling": 0}, "oversampling is 0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxflow.Laplacian(dense.untidy(), **{"weights": WEIGHTS} | arguments)


@pytest.mark.parametrize(
    ("arcs", "weights", "message"),
    [
        ([0, 9], 1, r"arcs\[1\] is 9, not in 0 … 8"),
        ([-2], 1, r"arcs\[0\] is -2"),
        ([2**32], 1, r"arcs\[0\] is 4294967296"),
        ([0.5], 1, "integer ids"),
        ([True], 1, "integer ids"),
        ([[0]], 1, "one dimension"),
        ([0, 1], [1], "arcs has 2 entries but new_weights has 1"),
        ([0, 1], [1, -9], r"weights\[1\] is -9.0"),
        ([0, 1], [np.nan, 1], r"new_weights\[0\] is nan"),
    ],
)
def test_bad_updates_are_named(arcs, weights, message):
    with pytest.raises(ValueError, match=message):
        untidy().reweight(arcs, weights)


def test_other_misuse_is_named():
    with pytest.raises(TypeError, match="must be a jaxflow.Graph"):
        jaxflow.Laplacian(np.eye(2), 1.0)
    with pytest.raises(ValueError, match=r"demand\[0\] is nan"):
        untidy().solve(np.nan)
    with pytest.raises(ValueError, match="use jax.vmap"):
        untidy().solve(np.ones((2, 8)))
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda epsilon: jaxflow.Laplacian(dense.untidy(), 1.0, epsilon))(0.5)
    with pytest.raises(ValueError, match="return the Laplacian from jit"):
        jax.jit(jaxflow.Laplacian.check)(untidy())
    with jax.enable_x64(False), pytest.raises(ValueError, match="finite in float32"):
        jaxflow.Laplacian(dense.untidy(), 1e60)


@pytest.mark.parametrize(
    ("arc", "weight", "message"),
    [
        (2, -9.0, r"weights\[2\] is -9.0"),
        (2, np.nan, r"weights\[2\] is nan"),
        (9, 1.0, "given arc 9, not in 0 … 8"),
        (-7, 1.0, "given arc -7"),
        (2**32, 1.0, "not in 0 … 8"),
    ],
)
def test_bad_traced_input_gives_nan_until_it_is_replaced(arc, weight, message):
    lap = traced_reweight(untidy(), np.array([0, arc, -1, -1]), np.array([1, weight, 0, 0]))
    assert np.isnan(lap.solve(DEMAND)).all()
    with pytest.raises(ValueError, match=message):
        lap.check()
    with pytest.raises(ValueError, match=message):
        lap.reweight([], [], donate=True).check()
    mended = lap.reweight([2], [WEIGHTS[2]]) if arc == 2 else lap.with_weights(WEIGHTS)
    mended.check()
    assert_close(mended.solve(DEMAND), exact(WEIGHTS))
