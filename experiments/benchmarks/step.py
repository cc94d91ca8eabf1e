"""What do the parts of an interior point step cost on a CPU, and how much of it do they use?

    python -m experiments.benchmarks.step --road NY.gr.xz

This takes about two minutes. It times the steps of a real solve outside `jit`, on every core that
the process may use; run it under `taskset` for fewer. The share is the factorisation's useful
arithmetic over that of a large dense product in XLA, in the same time on the same cores. CHOLMOD
works in float64 on one thread, and its column needs SuiteSparse's libcholmod.
"""

import argparse
import collections
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import jaxflow
from experiments.benchmarks import cholmod
from experiments.timing import markdown, number
from jaxflow.methods.ipm import _mehrotra, _predictor_corrector
from jaxflow.network import build_network, padded_sizes
from jaxflow.runtime.limits import usable_cores
from jaxflow.tree import Part, Sharing, _analysis, build_strips, dissect
from tests.support import families

HEADER = (
    "problem",
    "steps",
    "factorisation (ms)",
    "solves a step",
    "their sweeps (ms)",
    "passes over the arcs (ms)",
    "rest of the solve (ms)",
    "useful Gflop/s",
    "share of the dense rate",
    "CHOLMOD (ms)",
)
CASES = "grid:512", "mesh:512", "grid:1024"


def dense_rate() -> float:
    """The operations a second of XLA's own product, in float32."""
    left, right, product = (
        jnp.ones((2048, 512), "f4"),
        jnp.ones((512, 2048), "f4"),
        jax.jit(jnp.dot),
    )
    seconds = []
    for _ in range(20):
        start = time.perf_counter()
        product(left, right).block_until_ready()
        seconds.append(time.perf_counter() - start)
    return 2 * left.size * right.shape[1] / min(seconds)


def _in_stages(*arguments: Any, **options: Any) -> Any:
    """With a sharing, even among one core, Python calls each part of a step and can time it."""
    strips, sharing = build_strips(*arguments, **options)
    whole = Part(0, strips.node.size)
    return strips, sharing or Sharing(1, whole, strips.row_vertex.size)


def _parts(instance: families.Instance) -> dict[str, list[float]]:
    """The seconds of each call of a part, in a warm solve that waits for each."""
    seconds: dict[str, list[float]] = collections.defaultdict(list)

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any) -> Any:
            jax.block_until_ready(arguments)
            start = time.perf_counter()
            result = jax.block_until_ready(function(*arguments))
            seconds[name].append(time.perf_counter() - start)
            return result

        return run

    graph = jaxflow.Graph(instance.tail, instance.head, instance.num_nodes, platform="cpu")
    data = jax.device_put((instance.cost, instance.supply, instance.capacity))
    with mock.patch.object(_analysis, "build_strips", _in_stages):
        jaxflow.solve(graph, *data).check()
    with (
        mock.patch.object(_mehrotra, "factorise", timed("factorise", _mehrotra.factorise)),
        mock.patch.object(_mehrotra, "sweep", timed("sweep", _mehrotra.sweep)),
        mock.patch.object(_predictor_corrector, "_step", timed("step", _predictor_corrector._step)),
    ):
        timed("solve", jaxflow.solve)(graph, *data).check()
    return seconds


def _cholmod(instance: families.Instance) -> str:
    nodes, tail, head = instance[:3]
    links = sparse.coo_array((np.ones(tail.size), (tail, head)), (nodes, nodes))
    matrix = sparse.csc_array(csgraph.laplacian(links + links.T) + sparse.eye_array(nodes))
    try:
        return number(1e3 * cholmod.time_factorisation(matrix, threads=1).factor_seconds)
    except cholmod.CholmodMissing as error:
        print(error, file=sys.stderr)
        return "not run"


def _row(name: str, instance: families.Instance, dense: float) -> list[Any]:
    seconds, (nodes, tail, head) = _parts(instance), instance[:3]
    if not seconds["step"]:
        return [name, 0, *[""] * (len(HEADER) - 2)]
    steps = len(seconds["step"])
    factoring, sweeping = (sum(seconds[part]) / steps for part in ("factorise", "sweep"))
    passes = sum(seconds["step"]) / steps - factoring - sweeping
    rest = seconds["solve"][0] - sum(seconds["step"])
    network = build_network(tail, head, *padded_sizes(nodes, tail.size))
    rate = ((dissect(network, nodes).boundary + 1.0) ** 2).sum() / factoring
    times = [number(1e3 * x) for x in (factoring, sweeping, passes, rest)]
    times.insert(1, f"{len(seconds['sweep']) / steps:.1f}")
    shares = number(rate / 1e9), f"{rate / dense:.0%}"
    return [name, steps, *times, *shares, _cholmod(instance)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", nargs="*", default=CASES, metavar="FAMILY:SIDE")
    parser.add_argument("--road", type=Path, metavar="FILE", help="add `road` on this .gr.xz graph")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    dense, rows = dense_rate(), []
    for name, side in (case.split(":") for case in options.cases):
        rows.append(_row(f"{name} {side}", families.FAMILIES[name](int(side), 0), dense))
    if options.road:
        rows.append(_row("road", families.road(options.road), dense))
    print(markdown(HEADER, rows))
    print(f"\nA dense product runs at {dense / 1e9:.0f} Gflop/s on {usable_cores()} cores.")


if __name__ == "__main__":
    main()
