import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxflow
from jaxflow.formats import read_raw_complex

SHAPE = (6, 7)
TURN = 2 * np.pi


def pairs(phase, weight):
    ids = np.arange(phase.size).reshape(phase.shape)
    low = np.concatenate([ids[:-1].ravel(), ids[:, :-1].ravel()])
    high = np.concatenate([ids[1:].ravel(), ids[:, 1:].ravel()])
    kept = ~np.isnan(phase.flat[low] + phase.flat[high])
    low, high = low[kept], high[kept]
    return low, high, np.minimum(weight.flat[low], weight.flat[high])


def jumps(image, weight):
    low, high, cost = pairs(image, weight)
    return cost @ np.abs(np.round((image.flat[high] - image.flat[low]) / TURN))


def least_jumps(phase, weight):
    """A linear program in each pixel's turns, with no dual grid."""
    low, high, cost = pairs(phase, weight)
    difference, eye = np.eye(phase.size)[high] - np.eye(phase.size)[low], np.eye(low.size)
    return linprog(
        np.concatenate([np.zeros(phase.size), cost, cost]),
        A_eq=np.hstack([difference, eye, -eye]),
        b_eq=-np.round((phase.flat[high] - phase.flat[low]) / TURN),
        bounds=[(None, None)] * phase.size + [(0, None)] * 2 * low.size,
    ).fun


def check(image, phase, weight):
    image = np.asarray(image, float)
    np.testing.assert_array_equal(np.isnan(image), np.isnan(phase))
    np.testing.assert_allclose(np.exp(1j * image), np.exp(1j * phase), atol=1e-4)
    assert jumps(image, weight) == pytest.approx(least_jumps(phase, weight))
    first = np.isnan(phase).argmin()
    assert image.flat[first] == pytest.approx(phase.flat[first])


def noise(seed, shape=SHAPE):
    rng = np.random.default_rng(seed)
    return rng.uniform(-9, 9, shape), rng.random(shape)


@pytest.fixture(autouse=True)
def default_mode():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("mask", ["none", "hole", "islands", "scattered"])
def test_least_weighted_jumps(mask):
    for seed in range(8):
        phase, weight = noise(seed)
        where = {"none": [], "hole": np.s_[2:4, 2:5], "islands": np.s_[:, 3]}
        phase[where.get(mask, noise(seed + 50)[1] < 0.3)] = np.nan
        weight = np.where(np.isnan(phase), np.nan, weight if seed % 2 else np.round(2 * weight))
        check(jaxflow.unwrap(phase, weight), phase, weight)


def test_a_smooth_surface_comes_back_from_complex_and_masked_input():
    rows, columns = np.indices(SHAPE)
    surface, weight = 0.25 * rows**2 - 2.5 * columns, np.ones(SHAPE)
    signal = np.ma.array(3 * np.exp(1j * surface), mask=(rows == 2) & (columns == 3))
    expected = np.where(signal.mask, np.nan, surface)
    np.testing.assert_allclose(jaxflow.unwrap(signal, weight), expected, atol=1e-5)
    assert np.isnan(jaxflow.unwrap(np.full(SHAPE, np.nan), weight)).all()


def test_jit_and_vmap_keep_a_bad_image_apart():
    phase = np.stack([noise(seed)[0] for seed in range(3)]).astype(np.float32)
    phase[1, 0, 0], phase[2, 1, 1] = np.nan, np.inf
    images = jax.jit(jax.vmap(jaxflow.unwrap))(phase)
    for i in range(2):
        check(images[i], phase[i], np.ones(SHAPE))
    assert np.isnan(images[2]).all()


@pytest.mark.parametrize(
    ("phase", "weight", "cause"),
    [
        ([1.0, 2.0], None, "rows and columns"),
        (np.zeros((2, 2, 2)), None, "vmap"),
        ([[0, np.inf]], None, r"phase\[0, 1\] is inf"),
        ([[0, 1]], [1, 1], "weight has shape"),
        ([[0, 1]], [[1, -1]], r"weight\[0, 1\] is -1"),
        ([["a"]], None, "real numbers"),
    ],
)
def test_refusals(phase, weight, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.unwrap(phase, weight)


@pytest.mark.slow
def test_one_row_of_traced_complex_values_and_its_gradient():
    def last(phase):
        return jaxflow.unwrap(jax.numpy.exp(1j * phase))[0, -1]

    value, slope = jax.value_and_grad(last)(2.0 * np.arange(9.0)[None])
    assert value == pytest.approx(16)
    np.testing.assert_allclose(slope, np.eye(9)[-1:], atol=1e-6)


@pytest.mark.slow
def test_real_interferogram(public_data):
    signal = read_raw_complex(public_data / "ifg_test2.int", 600)
    image = np.asarray(jaxflow.unwrap(signal), float)
    assert jumps(image, np.ones(image.shape)) == 60304
    np.testing.assert_allclose(np.exp(1j * image), np.exp(1j * np.angle(signal)), atol=1e-4)
