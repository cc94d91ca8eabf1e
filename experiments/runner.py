"""Measures one solver on one instance, in a process of its own and under a time limit."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments import machine, peers
from experiments.families import Instance

OURS = "jaxflow"
Record = dict[str, Any]


def store(path: Path, instance: Instance) -> None:
    np.savez(path, **{k: v for k, v in instance._asdict().items() if v is not None})


def _load(path: str) -> Instance:
    with np.load(path) as file:
        return Instance(**{"capacity": None, **file, "num_nodes": int(file["num_nodes"])})


def measure(solver: str, path: Path, limit: float, repeats: int, device: str | None) -> Record:
    """Run `solver` on a stored instance. The status is `optimal`, `timeout` or `failed`."""
    environment = dict(os.environ)
    if device:
        environment["JAX_PLATFORMS"] = "cuda,cpu" if device == "gpu" else device
    child = subprocess.run(
        [sys.executable, "-m", "experiments.runner", solver, str(path), str(limit), str(repeats)],
        cwd=Path(__file__).resolve().parents[1],
        env=environment,
        capture_output=True,
        text=True,
    )
    if child.returncode == -signal.SIGALRM:
        return {"status": "timeout", "seconds": limit}
    if child.returncode:
        lines = child.stderr.strip().splitlines() or [f"exit status {child.returncode}"]
        return {"status": "failed", "error": lines[-1], "details": child.stderr}
    return {"status": "optimal", **json.loads(child.stdout.splitlines()[-1])}


def _timed(function: Callable[[], Any], limit: float) -> tuple[Any, float]:
    # With no handler the alarm ends the process, even in the middle of native code.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_REAL, limit)
    start = time.perf_counter()
    result = function()
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    return result, seconds


def _peer(name: str, instance: Instance, limit: float) -> tuple[np.ndarray, Record]:
    prepared = peers.PEERS[name](instance)
    answer, seconds = _timed(prepared.run, limit)
    return prepared.read_flow(answer), {"seconds": seconds}


def _ours(instance: Instance, limit: float, repeats: int) -> tuple[np.ndarray, Record]:
    import jax  # here, so that it is no part of a peer's memory

    import jaxflow

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    device = jax.devices()[0]
    data = jax.device_put((instance.cost, instance.supply, instance.capacity))

    def analyse() -> jaxflow.Graph:
        graph = jaxflow.Graph(instance.tail, instance.head, instance.num_nodes)
        return jax.block_until_ready(jax.device_put(graph))

    graph, analysis = _timed(analyse, limit)
    program, compilation = _timed(
        lambda: jax.jit(jaxflow.solve).lower(graph, *data).compile(), limit
    )
    times = []
    for _ in range(repeats + 1):
        solution, seconds = _timed(lambda: jax.block_until_ready(program(graph, *data)), limit)
        times.append(seconds)
        solution.check()
    return np.asarray(solution.flow), {
        "seconds": float(np.median(times[1:] or times)),
        "solves": times,
        "analysis": analysis,
        "compilation": compilation,
        "first_call": analysis + compilation + times[0],
        "steps": int(solution.steps),
        "padding": float(graph.padding),
        "device": device.device_kind,
        "device_peak_bytes": (device.memory_stats() or {}).get("peak_bytes_in_use"),
    }


def _main(solver: str, path: str, limit: str, repeats: str) -> None:
    instance = _load(path)
    if solver == OURS:
        flow, record = _ours(instance, float(limit), int(repeats))
    else:
        flow, record = _peer(solver, instance, float(limit))
    record["peak_bytes"] = machine.peak_memory()
    record["objective"] = peers.checked_objective(instance, flow)
    print(json.dumps(record))


if __name__ == "__main__":
    _main(*sys.argv[1:])
