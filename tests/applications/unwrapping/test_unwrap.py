import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.spatial import Delaunay

import jaxflow
from jaxflow.applications.unwrapping import _jumps
from jaxflow.formats import read_raw_complex

SHAPE, VOLUME = (24, 41), (5, 4, 6)
TURN = 2 * np.pi


def pairs(phase, weight, graph):
    if graph is None:
        ids = np.arange(phase.size).reshape(phase.shape)
        ends = [[np.delete(ids, end, k).ravel() for k in range(ids.ndim)] for end in (-1, 0)]
        low, high = map(np.concatenate, ends)
    else:
        low, high = np.asarray(graph.tail), np.asarray(graph.head)
    kept = ~np.isnan(phase.flat[low] + phase.flat[high])
    low, high = low[kept], high[kept]
    return low, high, np.minimum(weight.flat[low], weight.flat[high])


def jumps(image, weight, graph=None):
    low, high, cost = pairs(image, weight, graph)
    return cost @ np.abs(np.round((image.flat[high] - image.flat[low]) / TURN))


def least_jumps(phase, weight, graph=None):
    """A linear program in each pixel's turns, with no dual grid."""
    low, high, cost = pairs(phase, weight, graph)
    pixels, eye = sparse.eye_array(phase.size, format="csr"), sparse.eye_array(low.size)
    return linprog(
        np.concatenate([np.zeros(phase.size), cost, cost]),
        A_eq=sparse.hstack([pixels[high] - pixels[low], eye, -eye]),
        b_eq=-np.round((phase.flat[high] - phase.flat[low]) / TURN),
        bounds=[(None, None)] * phase.size + [(0, None)] * 2 * low.size,
    ).fun


def check(image, phase, weight, graph=None):
    image = np.asarray(image, float)
    np.testing.assert_array_equal(np.isnan(image), np.isnan(phase))
    np.testing.assert_allclose(np.exp(1j * image), np.exp(1j * phase), atol=1e-4)
    assert jumps(image, weight, graph) == pytest.approx(least_jumps(phase, weight, graph))
    first = np.isnan(phase).argmin()
    assert image.flat[first] == pytest.approx(phase.flat[first])


def noise(seed, shape=SHAPE):
    rng = np.random.default_rng(seed)
    return rng.uniform(-9, 9, shape), rng.random(shape)


@pytest.fixture(autouse=True)
def default_mode():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("mask", ["none", "hole", "islands", "lakes", "scattered"])
def test_least_weighted_jumps(mask):
    for seed in range(4):
        phase, weight = noise(seed)
        where = {"none": [], "hole": np.s_[2:-2, 2:19], "islands": np.s_[:, 3]}
        where["lakes"] = np.s_[2:-2, np.r_[2:16, 22:38]]
        phase[where.get(mask, noise(seed + 50)[1] < 0.3)] = np.nan
        weight = np.where(np.isnan(phase), np.nan, weight if seed % 2 else np.round(2 * weight))
        check(jaxflow.unwrap(phase, weight), phase, weight)


def test_a_smooth_surface_comes_back_from_complex_and_masked_input():
    rows, columns = np.indices(SHAPE)
    surface, weight = 0.05 * rows**2 - 2.5 * columns, np.ones(SHAPE)
    signal = np.ma.array(3 * np.exp(1j * surface), mask=(rows == 2) & (columns == 3))
    expected = np.where(signal.mask, np.nan, surface)
    np.testing.assert_allclose(jaxflow.unwrap(signal, weight), expected, atol=1e-4)
    assert np.isnan(jaxflow.unwrap(np.full(SHAPE, np.nan), weight)).all()


def test_jit_and_vmap_keep_a_bad_image_apart(monkeypatch):
    """Their program holds one search, and no other solver."""
    paths, calls = _jumps.lattice_paths, []
    monkeypatch.setattr(_jumps, "lattice_paths", lambda *x: calls.append(x) or paths(*x))
    monkeypatch.setattr(_jumps, "_on_graph", None)
    phase = np.stack([noise(seed)[0] for seed in range(3)]).astype(np.float32)
    phase[1, 0, 0], phase[2, 1, 1] = np.nan, np.inf
    images = jax.jit(jax.vmap(jaxflow.unwrap))(phase)
    for i in range(2):
        check(images[i], phase[i], np.ones(SHAPE))
    assert np.isnan(images[2]).all() and len(calls) == 1
    np.testing.assert_array_equal(images[1], jaxflow.unwrap(phase[1]))


@pytest.mark.parametrize(
    ("phase", "weight", "cause"),
    [
        (1.0, None, "rows and columns"),
        (np.zeros((0, 3)), None, "rows and columns"),
        ([[0, 1]], [[1, np.inf]], r"weight\[0, 1\] is inf"),
        (np.zeros((2, 2, 2, 2)), None, "vmap"),
        ([[0, np.inf]], None, r"phase\[0, 1\] is inf"),
        ([[0, 1]], [1, 1], "weight has shape"),
        ([[0, 1]], [[1, -1]], r"weight\[0, 1\] is -1"),
        ([["a"]], None, "real numbers"),
    ],
)
def test_refusals(phase, weight, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.unwrap(phase, weight)


@pytest.mark.parametrize("period", [0, -1, np.inf, np.nan, "2", [1, 2], 1j])
def test_a_bad_period_is_refused(period):
    with pytest.raises(ValueError, match="period"):
        jaxflow.unwrap([0.0, 1.0], period=period)


@pytest.mark.parametrize("scale", [1e-200, 1e200, "bright", "blinding", "whole"])
def test_weights_of_any_size_need_no_graph(scale, monkeypatch):
    monkeypatch.setattr(_jumps, "_on_graph", None)
    phase, weight = noise(0)
    if scale == "bright":
        phase[:2, :2], weight[:2, :2], scale = 0, 1e12, 1
    if scale == "blinding":
        phase[:2, :2], weight[:2, :2], scale = 0, 1e250, 1
    given = np.round(2.0**47 * weight) if scale == "whole" else scale * weight
    check(jaxflow.unwrap(phase, given), phase, np.minimum(weight, 1e12))


@pytest.mark.parametrize("scales", [(1, 1e-14, 1e-30), (1e-100, 1, 1e-12), (1e20, 1, 0.5)])
def test_a_faint_region_is_unwrapped_as_if_alone(scales, monkeypatch):
    monkeypatch.setattr(_jumps, "_on_graph", None)
    phase, weight = noise(2)
    phase[:, 13::14] = np.nan
    image = np.asarray(jaxflow.unwrap(phase, weight * np.repeat(scales, 14)[:41]), float)
    for part in np.s_[:, :13], np.s_[:, 14:27], np.s_[:, 28:]:
        least = least_jumps(phase[part], weight[part])
        assert jumps(image[part], weight[part]) == pytest.approx(least)


@pytest.mark.parametrize("cause", ["budget", "wrong potentials", "accelerator"])
def test_the_general_solver_takes_over(cause, monkeypatch):
    paths, general, calls = _jumps.lattice_paths, _jumps._on_graph, []

    def spoilt(lattice, supply, budget):
        if cause == "budget":
            return paths(lattice, supply, np.float64(500))
        return paths(lattice._replace(cost=np.ceil(lattice.cost)), supply, budget)

    monkeypatch.setattr(_jumps, "lattice_paths", spoilt)
    monkeypatch.setattr(
        _jumps, "default_platform", lambda: "gpu" if cause == "accelerator" else "cpu"
    )
    monkeypatch.setattr(_jumps, "_on_graph", lambda *args: calls.append(args) or general(*args))
    phase, weight = noise(1)
    check(jaxflow.unwrap(phase, weight), phase, weight)
    assert len(calls) == 1
    if cause == "wrong potentials":
        monkeypatch.setattr(_jumps, "_MOST_GRAPH_PIXELS", 0)
        with pytest.raises(jaxflow.SolveError, match="NOT_CONVERGED"):
            jaxflow.unwrap(phase, weight)


def test_pixels_of_no_weight_are_left_with_few_jumps():
    phase, weight = noise(2)
    ones = np.ones(SHAPE)
    image = np.asarray(jaxflow.unwrap(phase, 0 * weight), float)
    assert jumps(image, ones) == least_jumps(phase, ones)


@pytest.mark.parametrize("argument", ["phase", "weight"])
@pytest.mark.parametrize("mark", ["nan", "masked", "complex nan", "complex zero"])
def test_every_mark_of_no_data_works_for_both_arguments(argument, mark):
    rows, columns = np.indices(SHAPE)
    surface, gap = 1.3 * rows - 2.1 * columns, (rows % 4 > 1) & (columns % 5 > 1)
    phase, weight = np.angle(np.exp(1j * surface)), np.ones(SHAPE)
    phase[gap] = noise(4)[0][gap]
    real, circular = {"phase": (phase, np.exp(1j * phase)), "weight": (weight, 1j * weight)}[
        argument
    ]
    marked = {
        "nan": np.where(gap, np.nan, real),
        "masked": np.ma.array(real, mask=gap),
        "complex nan": np.where(gap, np.nan, circular),
        "complex zero": np.where(gap, 0, circular),
    }[mark]
    image = np.asarray(
        jaxflow.unwrap(**{"phase": phase, "weight": weight, argument: marked}), float
    )
    assert jumps(image, 1.0 * ~gap) == 0
    np.testing.assert_allclose(image[~gap], surface[~gap], atol=1e-4)
    assert (np.isfinite(image[gap]) == (mark == "complex zero")).all()


@pytest.mark.parametrize("shape", [(33, 41), (33, 2), (1, 21)])
def test_padding_changes_neither_the_optimum_nor_the_ties(shape):
    phase, weight = noise(6, shape)
    check(jaxflow.unwrap(phase, weight), phase, weight)
    image, ones = np.asarray(jaxflow.unwrap(phase, 0 * weight), float), np.ones(shape)
    assert jumps(image, ones) == least_jumps(phase, ones)


def test_the_result_stays_on_the_images_device():
    phase, device = noise(7)[0].astype(np.float32), jax.devices()[2]
    image = jaxflow.unwrap(jax.device_put(phase, device))
    assert image.devices() == {device}
    check(image, phase, np.ones(SHAPE))


def test_the_first_pixel_with_data_keeps_its_phase():
    image = jaxflow.unwrap(np.array([0, 0, np.exp(3j), 0, np.exp(4j)]))
    np.testing.assert_allclose(image[2::2], [3, 4], rtol=1e-6)


def test_a_slice_and_a_signal_keep_their_shapes():
    phase, weight = noise(5)
    for trust in weight, weight[..., None]:
        image = jaxflow.unwrap(phase[..., None], trust)
        np.testing.assert_array_equal(image, jaxflow.unwrap(phase, weight)[..., None], strict=True)
    signal = phase[0].copy()
    signal[[0, 7, 8, 20]] = np.nan
    known, line = ~np.isnan(signal), np.asarray(jaxflow.unwrap(signal))
    np.testing.assert_allclose(line[known], np.unwrap(signal[known]), atol=1e-5)
    assert np.isnan(line[~known]).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("period", "dtype"), [(4096, np.uint16), (4096, float), (360, float)])
def test_other_units_need_their_period(period, dtype):
    counts = np.arange(50) * (period // 5)
    wrapped = (counts % period).astype(dtype)
    np.testing.assert_array_equal(jaxflow.unwrap(wrapped, period=period), counts)
    with pytest.raises(ValueError, match="give period="):
        jaxflow.unwrap(wrapped)
    jaxflow.unwrap(wrapped, period=TURN)
    jaxflow.unwrap(2.0 * np.arange(50))
    turning = jaxflow.unwrap(np.exp(1j * TURN * counts / period), period=period)
    np.testing.assert_allclose(turning, counts, rtol=1e-6)


@pytest.mark.parametrize(("period", "start"), [(1, -0.5), (1, 0), (2, -1), (0.028, -0.014)])
def test_a_short_period_is_not_taken_for_radians(period, start):
    ramp = period * 0.13 * np.arange(50)
    with pytest.raises(ValueError, match="give period="):
        jaxflow.unwrap((ramp - start) % period + start)
    scatter = np.random.default_rng(0).uniform(start, start + period, 50)
    for radians in np.sin(ramp / period) / 2, np.arange(50) // 25 * 1.0, scatter:
        np.testing.assert_allclose(jaxflow.unwrap(radians), radians, atol=1e-6)


def test_no_data_and_a_failed_instance_leave_the_gradient_alone():
    def total(slope, scale):
        signals = scale * jnp.exp(1j * slope * jnp.arange(5.0))
        weights = jnp.array([[1.0], [-1.0]]) * jnp.ones(5)
        lines = jax.vmap(jaxflow.unwrap)(signals, weights)
        return jnp.where(jnp.isnan(lines), 0, lines).sum()

    value, slope = jax.value_and_grad(total)(1.0, jnp.array([[1, 1, 0, 1, 1], [1, 0, 1, 1, 1]]))
    assert (value, slope) == pytest.approx((8, 8), abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_volume_with_weights_and_masks(seed):
    phase, weight = noise(seed, VOLUME)
    phase[noise(seed + 50, VOLUME)[1] < 0.1 * seed] = np.nan
    weight = weight if seed % 2 else np.round(2 * weight)
    check(jaxflow.unwrap(phase, weight), phase, weight)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_volume_with_weights_of_any_size(scale):
    phase, weight = noise(0, VOLUME)
    check(jaxflow.unwrap(phase, scale * weight), phase, weight)


def test_voxels_of_no_weight_follow_their_neighbours_and_each_island_keeps_a_phase():
    surface = np.tensordot([1.9, -2.3, 2.6], np.indices(VOLUME), 1)
    phase, weight = np.angle(np.exp(1j * surface)), 1.0 * (noise(0, VOLUME)[1] < 0.4)
    np.testing.assert_allclose(jaxflow.unwrap(phase, weight), surface, atol=1e-4)
    phase[2] = surface[2] = np.nan
    surface[3:] += phase[3, 0, 0] - surface[3, 0, 0]
    np.testing.assert_allclose(jaxflow.unwrap(phase, weight), surface, atol=1e-4)


def test_a_volume_of_one_slice_is_a_plane(monkeypatch):
    monkeypatch.setattr("jaxflow.applications.unwrapping._unwrap.unwrapped_nodes", None)
    phase, weight = noise(5)
    np.testing.assert_array_equal(
        jaxflow.unwrap(phase[None], weight), jaxflow.unwrap(phase, weight)[None], strict=True
    )


def test_scattered_points_and_a_torus():
    points = np.random.default_rng(0).random((80, 2))
    mesh, torus = (
        jaxflow.Graph.mesh(Delaunay(points).simplices),
        jaxflow.Graph.grid((9, 10), periodic=True),
    )
    for graph, shape in (mesh, (80,)), (torus, (9, 10)):
        phase, weight = noise(1, shape)
        phase.flat[[0, 17]] = np.nan
        check(jaxflow.unwrap(phase, weight, graph=graph), phase, weight, graph)
    with pytest.raises(ValueError, match="90 nodes; use jax.vmap"):
        jaxflow.unwrap(np.zeros((2, 90)), graph=torus)
    with pytest.raises(TypeError, match="jaxflow.Graph"):
        jaxflow.unwrap(np.zeros(2), graph=[(0, 1)])
    with pytest.raises(ValueError, match="give period="):
        jaxflow.unwrap(np.arange(90.0) * 50 % 360, np.ones(90), graph=torus)


@pytest.mark.parametrize("layout", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_a_stack_of_graphs_under_jit_vmap_and_grad(layout):
    graphs = [jaxflow.Graph.grid(shape, 8, platform=layout) for shape in ((4, 5), (3, 4), (4, 5))]
    phase, weight = np.float32(noise(0, (3, 20)))
    weight[0, 3:9], weight[1, 12:], weight[2, 0] = 0, -1, -1

    def total(phase, weight, graph):
        result = jaxflow.unwrap(phase, weight, graph=graph)
        return result[:12].sum(), result

    run = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))
    slope, results = jax.device_get(run(phase, weight, jaxflow.Graph.stack(graphs)))
    for i, size in enumerate((20, 12)):
        check(results[i, :size], phase[i, :size], weight[i, :size], graphs[i])
    assert np.isnan(results[2]).all() and not results[1, 12:].any()
    np.testing.assert_array_equal(slope[0], np.arange(20) < 12)


@pytest.mark.slow
def test_shard_map():
    phase = np.stack([noise(seed, (5, 6))[0] for seed in range(4)]).astype(np.float32)
    mesh = jax.make_mesh((4,), ("images",), (jax.sharding.AxisType.Auto,))
    spec = jax.P("images")
    spread = jax.shard_map(jax.vmap(jaxflow.unwrap), mesh=mesh, in_specs=spec, out_specs=spec)
    for image, given in zip(np.asarray(jax.jit(spread)(phase)), phase, strict=True):
        check(image, given, np.ones(given.shape))


@pytest.mark.slow
def test_real_interferogram(public_data):
    signal = read_raw_complex(public_data / "ifg_test2.int", 600)
    image = np.asarray(jaxflow.unwrap(signal), float)
    assert jumps(image, np.ones(image.shape)) == 60304
    np.testing.assert_allclose(np.exp(1j * image), np.exp(1j * np.angle(signal)), atol=1e-4)
