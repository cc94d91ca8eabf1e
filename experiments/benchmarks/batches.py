"""Times jaxflow inside a JAX program: gradients against solves, and batches against loops.

With `--cores`, a batch is also spread over that many CPU devices.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxflow
from experiments import machine
from experiments.benchmarks import peers
from experiments.benchmarks.report import provenance
from experiments.timing import Record, markdown, number
from tests.support.families import FAMILIES, Instance

# The families whose graph depends on the side alone, so that instances can share it.
BATCHABLE = [name for name in FAMILIES if name not in ("mesh", "scattered", "periods")]


def _time(
    functions: dict[str, Callable[..., Any]], arguments: tuple, repeats: int
) -> tuple[dict[str, Any], dict[str, float]]:
    """Each function's result and best warm time. They take turns, so drift hits all alike."""
    results = {name: jax.block_until_ready(f(*arguments)) for name, f in functions.items()}
    best = dict.fromkeys(functions, np.inf)
    for _ in range(repeats):
        for name, function in functions.items():
            start = time.perf_counter()
            jax.block_until_ready(function(*arguments))
            best[name] = min(best[name], time.perf_counter() - start)
    return results, best


def gradient_cost(instance: Instance, smoothing: float, repeats: int) -> Record:
    """The objective's gradient, or with smoothing that of a loss on the flow, beside its solve."""
    graph = jaxflow.Graph(instance.tail, instance.head, instance.num_nodes)
    data = (instance.cost, instance.supply, instance.capacity)
    data = jax.tree.map(lambda x: jax.device_put(x.astype(float)), data)

    def loss(data: tuple, graph: jaxflow.Graph) -> tuple[jax.Array, jax.Array]:
        solution = jaxflow.solve(graph, *data, smoothing=smoothing)
        return (solution.flow**2).sum() if smoothing else solution.objective, solution.status

    gradient = jax.value_and_grad(loss, has_aux=True)
    functions = {"solve": jax.jit(loss), "gradient": jax.jit(gradient)}
    results, seconds = _time(functions, (data, jax.device_put(graph)), repeats)
    status = jaxflow.Status(int(results["solve"][1]))
    if status != jaxflow.Status.OPTIMAL:
        raise RuntimeError(f"the timed solve ended as {status.name}")
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(results["gradient"])):
        raise RuntimeError("the timed gradient is not finite")
    return {"of": "smoothed flow" if smoothing else "objective", **seconds}


def batch_cost(instances: list[Instance], repeats: int) -> dict[str, float]:
    """Seconds per instance for each way to solve a batch on one graph."""
    first = instances[0]
    graph = jax.device_put(jaxflow.Graph(first.tail, first.head, first.num_nodes))
    singles = jax.device_put([(x.cost, x.supply, x.capacity) for x in instances])
    stacked = jax.tree.map(lambda *xs: jax.device_put(np.stack(xs)), *singles)

    def flow(graph: jaxflow.Graph, data: tuple) -> jax.Array:
        return jaxflow.solve(graph, *data).flow

    single, batched = jax.jit(flow), jax.jit(jax.vmap(flow, in_axes=(None, 0)))
    lemon = [peers.PEERS["lemon-simplex"](instance) for instance in instances]
    functions = {
        "vmap": lambda: batched(graph, stacked),
        "loop": lambda: [single(graph, data) for data in singles],
        "LEMON": lambda: [each.run() for each in lemon],
    }
    if jax.device_count() > 1:
        mesh = jax.make_mesh((jax.device_count(),), ("batch",))
        spread = jax.device_put(stacked, jax.NamedSharding(mesh, jax.P("batch")))
        everywhere = jax.device_put(graph, jax.NamedSharding(mesh, jax.P()))
        functions["sharded"] = lambda: batched(everywhere, spread)
    results, seconds = _time(functions, (), repeats)
    results["LEMON"] = [x.read_flow(y) for x, y in zip(lemon, results["LEMON"], strict=True)]
    optima = {
        tuple(map(peers.checked_objective, instances, np.asarray(flows, np.int64)))
        for flows in results.values()
    }
    if len(optima) > 1:
        raise RuntimeError("the solvers' optima disagree")
    return {name: total / len(instances) for name, total in seconds.items()}


def _tables(results: Record) -> list[str]:
    gradients = [
        [x["of"], x["side"], number(1e3 * x["solve"]), number(1e3 * x["gradient"])]
        + [f"{x['gradient'] / x['solve']:.2f}"]
        for x in results["gradients"]
    ]
    ways = [way for x in results["batches"][:1] for way in x if way not in ("side", "batch")]
    ours = [way for way in ways if way != "LEMON"]
    batches = [
        [x["side"], x["batch"], *(number(1e3 * x[way]) for way in ways)]
        + [number(x["LEMON"] / x[way]) for way in ours]
        for x in results["batches"]
    ]
    header = ["side", "batch", *(f"{way} (ms each)" for way in ways)]
    return [
        markdown(["gradient of", "side", "solve (ms)", "with gradient (ms)", "ratio"], gradients),
        markdown(header + [f"LEMON / {way}" for way in ours], batches),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--family", choices=BATCHABLE, default="grid")
    add("--gradient-sides", nargs="*", type=int, default=[64], help="give none to skip")
    add("--sides", nargs="*", type=int, default=[16, 32], help="of the batches; none to skip")
    add("--batch", nargs="+", type=int, default=[256])
    add("--smoothing", type=float, default=100.0, help="in units of cost times flow")
    add("--gradient-repeats", type=int, default=7)
    add("--repeats", type=int, default=5, help="warm runs of each batch")
    add("--cores", type=int, default=1, help="CPU devices to shard each batch over")
    add("--device", choices=["cpu", "gpu"], help="default: the one that JAX finds")
    add("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    if min(*options.batch, options.smoothing, options.repeats, options.gradient_repeats) <= 0:
        parser.error("the batch, the smoothing and the repeats must be positive")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", options.cores)
    if options.device:
        jax.config.update("jax_platforms", "cuda" if options.device == "gpu" else "cpu")

    make = FAMILIES[options.family]
    results = {**machine.describe(), "device": jax.devices()[0].device_kind}
    results |= {"family": options.family, "gradients": [], "batches": []}

    def keep(part: str, record: Record) -> None:
        results[part].append(record)
        if options.json:
            machine.save(options.json, results)

    for side in options.gradient_sides:
        for smoothing in (0.0, options.smoothing):
            record = gradient_cost(make(side, 0), smoothing, options.gradient_repeats)
            keep("gradients", {"side": side, **record})
    for side, batch in itertools.product(options.sides, options.batch):
        record = batch_cost([make(side, seed) for seed in range(batch)], options.repeats)
        keep("batches", {"side": side, "batch": batch, **record})
    print(*_tables(results), provenance([results], [results]), sep="\n\n")


if __name__ == "__main__":
    main()
