"""`jax.export`, for a platform that need not be present."""

import contextlib
import re

import jax
import pytest

import jaxflow
from tests.support.marks import each_layout_in_one_mode

pytestmark = pytest.mark.filterwarnings("error")


def export(network, data, t, platform):
    def loss(*data):
        solution = jaxflow.solve(network.graph, *data, smoothing=t)
        return solution.objective + solution.flow[0]

    return jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=[platform])(*data)


def test_a_device_without_float64_is_refused(network, data):
    with pytest.raises(NotImplementedError, match="float64, which a tpu"):
        export(network, data, 0, "tpu")


@pytest.mark.thorough
def test_solve_and_gradient_lower_for_cuda_with_no_callback(
    network, data, smoothing, precision, platform
):
    slow = pytest.warns(RuntimeWarning, match='very slow.*platform="gpu"')
    with slow if platform == "cpu" else contextlib.nullcontext():
        module = export(network, data, smoothing, "cuda").mlir_module()
    assert "stablehlo.while" in module
    assert "xf64>" in module
    assert set(re.findall(r"custom_call @(\w+)", module)) <= {"Sharding"}


@pytest.mark.slow
@pytest.mark.claim
@each_layout_in_one_mode
def test_exported_program_runs(network, data, close):
    value, gradient = export(network, data, 0, "cpu").call(*data)
    flow = network.optimum(data)
    close(value, data.cost @ flow + flow[0])
    close(gradient, flow)
