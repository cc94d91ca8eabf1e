"""A batch spread over the four CPU devices that the tests set up."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxflow

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.thorough]
BATCH = PartitionSpec("batch")
WAYS = ["explicit", "automatic", "shard_map"]


def program(network, way, t):
    """Each instance's flow and the gradient of a loss on it, with sharded data to call it on."""
    kind = AxisType.Auto if way == "automatic" else AxisType.Explicit
    mesh = jax.make_mesh((4,), ("batch",), (kind,))

    def loss(data):
        solution = jaxflow.solve(network.graph, *data, smoothing=t)
        return solution.objective + (solution.flow**2).sum(), solution.flow

    function = jax.vmap(jax.grad(loss, has_aux=True))
    if way == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=BATCH, out_specs=BATCH)
    return jax.jit(function), jax.device_put(network.batch(8), NamedSharding(mesh, BATCH))


@pytest.mark.parametrize("way", WAYS)
def test_traces_with_the_batch_sharded(network, way, smoothing, precision):
    function, batch = program(network, way, smoothing)
    with jax.set_mesh(batch.cost.sharding.mesh):
        _, flow = function.eval_shape(batch)
    assert flow.shape == batch.cost.shape
    assert way == "automatic" or flow.sharding.spec[0] == "batch"


@pytest.mark.parametrize(
    ("way", "t"),
    [
        pytest.param(way, t, marks=() if way != "automatic" and not t else pytest.mark.slow)
        for way in WAYS
        for t in (0, 0.25)
    ],
)
def test_flows_and_gradients(network, way, t, close):
    function, batch = program(network, way, t)
    gradient, flows = function(batch)
    if way != "automatic":
        assert [shard.data.shape[0] for shard in flows.addressable_shards] == [2] * 4
    close(flows, [network.flow(network.draw(seed), t) for seed in range(8)])

    def reference(data):
        flow = network.flow(data, t)
        return data.cost @ flow + flow @ flow

    direction = network.direction(network.draw(7), "supply")
    expected = network.slope(reference, network.draw(7), direction)
    close(np.asarray(gradient.supply)[7] @ direction.supply, expected, 1e-5)
