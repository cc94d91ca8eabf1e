"""One of two processes that share a batch. Arguments: address, rank, and a folder with the data."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxflow

address, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
saved = np.load(folder / "batch.npz")
graph = jaxflow.Graph(saved["tail"], saved["head"])
mesh = jax.make_mesh((jax.device_count(),), ("batch",))
sharding = jax.sharding.NamedSharding(mesh, jax.P("batch"))
batch = [
    jax.make_array_from_process_local_data(sharding, np.split(saved[name], 2)[rank])
    for name in ("cost", "supply", "capacity", "lower")
]


def total(toll, cost, *rest):
    return jax.vmap(lambda *data: jaxflow.solve(graph, *data).objective)(cost + toll, *rest).sum()


value, gradient = jax.jit(jax.value_and_grad(total))(np.zeros(graph.num_arcs), *batch)
np.savez(folder / f"result{rank}.npz", value=value, gradient=gradient, devices=jax.device_count())
jax.distributed.shutdown()
