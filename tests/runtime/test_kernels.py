import jax
import numpy as np
import pytest
from jax import lax

import jaxflow
from jaxflow.runtime import _compat, kernels
from jaxflow.runtime.kernels import downward, get, kernel, put, upward, vectorised
from tests.support.compiled import copies_in_loops


@pytest.fixture
def unknown_attribute(monkeypatch):
    """As under a JAX that no longer knows the attribute."""
    monkeypatch.setattr(_compat, "_KERNEL_ATTRIBUTES", {"xla_cpu_unheard_of": "true"})
    kernels._probe_apart.cache_clear()
    yield
    kernels._probe_apart.cache_clear()


def test_this_jax_compiles_a_kernel_whole():
    assert kernels.kernels_work()


def test_the_probe_notices_an_attribute_that_is_not_honoured(unknown_attribute):
    assert not kernels.kernels_work()


def test_a_kernel_that_xla_gives_up_is_noticed(monkeypatch):
    """No kernel can hold a Fourier transform. JAX 0.10 says so, and 0.12.1 goes on quietly."""
    marked = _compat.marked_as_kernel

    def with_a_transform(function):
        return marked(lambda x: function(jax.numpy.fft.fft(np.ones(4) * x).real[0].astype(x.dtype)))

    monkeypatch.setattr(_compat, "marked_as_kernel", with_a_transform)
    monkeypatch.setattr(kernels, "_probe_apart", kernels._probe)
    assert not kernels.kernels_work()


def test_a_probe_that_could_not_run_is_not_remembered(monkeypatch):
    def fail(*_):
        raise RuntimeError("out of memory")

    kernels._probe_apart.cache_clear()
    with monkeypatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", fail)
        assert not kernels.kernels_work()
    assert kernels.kernels_work()


def test_without_kernels_a_solve_warns_and_is_still_optimal(unknown_attribute):
    with pytest.warns(RuntimeWarning, match="does not compile a loop nest"):
        graph = jaxflow.Graph([0, 0, 1], [1, 2, 2], platform="cpu")
        solution = jaxflow.solve(graph, [1, 5, 1], [3, 0, -3], [2, 2, 2])
    assert solution.status == jaxflow.Status.OPTIMAL
    np.testing.assert_array_equal(solution.flow, [2, 1, 2])


@pytest.mark.parametrize(
    ("turn", "copies"),
    [(lambda i, x: put(x, i, 1.0), []), (lambda i, x: x[::-1], ["f64[2000]"])],
    ids=["in place", "reversed"],
)
def test_a_copy_inside_a_loop_is_found(turn, copies):
    loop = jax.jit(kernel(lambda array, turns: lax.fori_loop(0, turns, turn, array)))
    assert copies_in_loops(loop.lower(np.ones(2000), 5).compile().as_text()) == copies


@pytest.mark.parametrize("dtype", [np.int32, np.uint32])
@pytest.mark.parametrize(("start", "stop"), [(0, 9), (2, 7), (4, 4)])
def test_loops_visit_their_range_in_order(dtype, start, stop):
    def record(index, digits):
        return 10 * digits + get(np.arange(1, 10), index)

    for loop, order in (upward, 1), (downward, -1):
        run = kernel(lambda digits, loop=loop: loop(dtype(start), dtype(stop), record, digits))
        assert jax.jit(run)(np.int64(1)) == int("1" + "123456789"[start:stop][::order])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_ballast_changes_no_value(dtype):
    values = np.array([[0, -0.0, 0.5, np.nan, np.inf, -np.inf, 1e-30, 1 / 3]] * 2, dtype)
    assert np.asarray(vectorised(values)).tobytes() == values.tobytes()
