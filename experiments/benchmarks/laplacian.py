"""Races `Laplacian` against SciPy's `splu` and CHOLMOD, and against another checkout of jaxflow.

    git worktree add ../released f54765b
    python -m experiments.benchmarks.laplacian --baseline ../released
    python -m experiments.benchmarks.laplacian --baseline ../released --logdet

Each runs in a fresh process, in float64. A first call goes from the arcs and weights to the
potentials. The peers ground one node, keep the matrix's pattern between calls, and use one thread.
CHOLMOD needs `apt install libsuitesparse-dev libopenblas0`.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from experiments import machine, timing
from experiments.benchmarks.cholmod import Cholesky
from experiments.timing import Job, Record, markdown, number
from tests.support import families

FIRST, NEW, SOLVE = "first call", "new weights and a solve", "a solve alone"
FACTOR, GRADIENT = "new weights and `logdet`", "the same with its gradient"
REPEATS, CHANGES, STEPS = 9, 16, 8
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_THREAD_LIMIT": "1"}
WORST_RESIDUAL = 1e-8
Solver = Callable[[np.ndarray], np.ndarray]


class System(NamedTuple):
    """A connected graph, with weights over two decades and a demand that sums to zero."""

    tail: np.ndarray
    head: np.ndarray
    weights: np.ndarray
    demand: np.ndarray

    @classmethod
    def of(cls, family: str, side: int) -> "System":
        graph, rng = families.FAMILIES[family](side, 0), np.random.default_rng(0)
        weights, demand = (
            10 ** rng.uniform(-1, 1, graph.tail.size),
            rng.normal(size=graph.num_nodes),
        )
        return cls(graph.tail, graph.head, weights, demand - demand.mean())

    def residual(self, potential: Any) -> float:
        potential, size = np.asarray(potential), self.demand.size
        flow = self.weights * (potential[self.tail] - potential[self.head])
        routed = np.bincount(self.tail, flow, size) - np.bincount(self.head, flow, size)
        return float(np.linalg.norm(routed - self.demand) / np.linalg.norm(self.demand))


def warm(call: Callable[[], Any], steps: int = 1) -> dict[str, float]:
    """The median seconds of a step, by the clock and by the processor, after one untimed call."""
    times = []
    for _ in range(1 + REPEATS):
        start = np.array([time.perf_counter(), time.process_time()])
        result = call()
        if jax := sys.modules.get("jax"):
            jax.block_until_ready(result)
        times.append((np.array([time.perf_counter(), time.process_time()]) - start) / steps)
    return dict(zip(("wall", "cpu"), map(median, zip(*times[1:], strict=True)), strict=True))


def ours(system: System) -> Job:
    import jax

    from jaxflow import Graph, Laplacian

    jax.config.update("jax_enable_x64", True)
    tail, head, weights, demand = system
    held: list[Laplacian] = []

    def first() -> jax.Array:
        held.append(Laplacian(Graph(tail, head, demand.size), weights))
        return held[0].solve(demand)

    def read(potential: jax.Array) -> Record:
        lap = held[0]
        rows = {
            NEW: warm(lambda: lap.with_weights(weights).solve(demand)),
            SOLVE: warm(lambda: lap.solve(demand)),
        }
        return {"residual": system.residual(potential), "rows": rows | _updates(lap, demand)}

    return Job(first, read)


def determinants(system: System) -> Job:
    """`logdet` only reads the pivots, so its time is the factorisation's. Old checkouts lack it."""
    import jax

    from jaxflow import Graph, Laplacian

    jax.config.update("jax_enable_x64", True)
    tail, head, weights, demand = system
    lap = Laplacian(Graph(tail, head, demand.size), weights)

    def logdet(weights: Any) -> jax.Array:
        return lap.with_weights(weights).logdet()

    def read(potential: jax.Array) -> Record:
        rows = {NEW: warm(lambda: lap.with_weights(weights).solve(demand))}
        residual = system.residual(potential)
        if hasattr(lap, "logdet"):
            both = jax.value_and_grad(logdet)
            rows |= {FACTOR: warm(lambda: logdet(weights)), GRADIENT: warm(lambda: both(weights))}
            # Foster's theorem: the weights times the resistances add up to n - 1.
            foster = float(both(weights)[1] @ weights) / (demand.size - 1)
            residual = max(residual, abs(foster - 1))
        return {"residual": residual, "rows": rows}

    return Job(lambda: lap.solve(demand), read)


def growth(family: str, side: int, baseline: Path | None) -> dict[str, Record]:
    measure, system = (
        functools.partial(timing.measure, determinants, warm=0),
        System.of(family, side),
    )
    runs = {"baseline": measure(system, checkout=baseline)} if baseline else {}
    return runs | {
        "jaxflow": measure(system),
        "twice the side": measure(System.of(family, 2 * side)),
    }


def growth_table(runs: dict[str, Record], clock: str) -> str:
    times = {name: {row: x[clock] for row, x in run["rows"].items()} for name, run in runs.items()}
    small, large, rows = times["jaxflow"], times["twice the side"], []
    for row in small:
        cells = [number(1e3 * each[row]) if row in each else "" for each in times.values()]
        rows.append(
            [row, *cells, f"{small[row] / small[NEW]:.2f}", f"{large[row] / small[row]:.2f}"]
        )
    return markdown([f"ms, {clock}", *times, "over the first row", "growth"], rows)


def race(family: str, side: int, baseline: Path | None) -> dict[str, Record]:
    measure, system = functools.partial(timing.measure, warm=0), System.of(family, side)
    runs = {
        "jaxflow": measure(ours, system),
        "splu": measure(superlu, system, environment=ONE_THREAD),
        "CHOLMOD": measure(cholmod, system, environment=ONE_THREAD),
    }
    return runs | ({"baseline": measure(ours, system, checkout=baseline)} if baseline else {})


def _updates(lap: Any, demand: np.ndarray) -> Record:
    """Changes of scattered arcs. The first row is timed before there is a structure for updates."""
    import jax

    rng = np.random.default_rng(1)

    def draw(*steps: int) -> tuple[np.ndarray, np.ndarray]:
        shape = (*steps, CHANGES)
        return rng.integers(lap.num_arcs, size=shape), 10 ** rng.uniform(-1, 1, shape)

    @functools.partial(jax.jit, donate_argnums=0)
    def loop(lap: Any, changes: Any, demand: Any) -> Any:
        def step(lap: Any, change: Any) -> Any:
            lap = lap.reweight(*change)
            return lap, lap.solve(demand) @ demand

        return jax.lax.scan(step, lap, changes)

    def scanned() -> Any:
        nonlocal lap
        lap, energies = loop(lap, draw(STEPS), demand)
        return energies

    def donated() -> Any:
        nonlocal lap
        lap = lap.reweight(*draw(), donate=True)
        return lap

    return {
        "`reweight` and a solve": warm(lambda: lap.reweight(*draw()).solve(demand)),
        "`reweight` alone, donated": warm(donated),
        "`reweight` and a solve in a `scan`": warm(scanned, STEPS),
    }


def superlu(system: System) -> Job:
    def analyse(upper: sparse.csc_array) -> Callable[[np.ndarray], Solver]:
        """SciPy cannot keep an ordering. These are its options for a positive definite matrix."""

        def factorise(values: np.ndarray) -> Solver:
            half = sparse.csc_array((values, upper.indices, upper.indptr), upper.shape)
            whole = sparse.csc_array(half + sparse.triu(half, 1).T)
            return splu(whole, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve

        return factorise

    return _peer(system, analyse)


def cholmod(system: System) -> Job:
    def analyse(upper: sparse.csc_array) -> Callable[[np.ndarray], Solver]:
        cholesky = Cholesky(upper)

        def factorise(values: np.ndarray) -> Solver:
            cholesky.factorise(values)
            return cholesky.solve

        return factorise

    return _peer(system, analyse)


def _peer(system: System, analyse: Callable[..., Callable[[np.ndarray], Solver]]) -> Job:
    demand, held = system.demand[:-1], []

    def first() -> np.ndarray:
        upper, values = _grounded(system)
        factorise = analyse(upper)
        held.append(lambda: factorise(values @ system.weights))
        return held[0]()(demand)

    def read(potential: np.ndarray) -> Record:
        rows, solve = {NEW: warm(lambda: held[0]()(demand))}, held[0]()
        rows[SOLVE] = warm(lambda: solve(demand))
        return {"residual": system.residual(np.append(potential, 0)), "rows": rows}

    return Job(first, read)


def _grounded(system: System) -> tuple[sparse.csc_array, sparse.coo_array]:
    """The upper triangle less the last node, and the matrix from the weights to its values."""
    size, arcs = system.demand.size - 1, np.arange(system.tail.size)
    low, high = np.sort([system.tail, system.head], 0).astype(np.int64)
    row, column = np.concatenate([low, high, low]), np.concatenate([low, high, high])
    kept, sign = column < size, np.repeat([1.0, 1, -1], arcs.size)
    keys, entry = np.unique((column * size + row)[kept], return_inverse=True)
    values = sparse.coo_array((sign[kept], (entry, np.tile(arcs, 3)[kept])), (keys.size, arcs.size))
    starts = np.searchsorted(keys, size * np.arange(size + 1))
    return sparse.csc_array((values @ system.weights, keys % size, starts), (size, size)), values


def table(runs: dict[str, Record], clock: str) -> str:
    columns = {}
    for name, run in runs.items():
        first = run["first_call"] if clock == "wall" else run["cpu"][0]
        columns[name] = {FIRST: first} | {row: each[clock] for row, each in run["rows"].items()}
    rows = []
    for row in max(columns.values(), key=len):
        cells = [number(1e3 * times[row]) if row in times else "" for times in columns.values()]
        if {"baseline", "jaxflow"} <= columns.keys():
            cells.append(f"{columns['baseline'][row] / columns['jaxflow'][row]:.2f}")
        rows.append([row, *cells])
    return markdown([f"ms, {clock}", *columns, "baseline / jaxflow"][: len(rows[0])], rows)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--baseline", type=Path, metavar="FOLDER", help="a checkout of jaxflow")
    parser.add_argument("--family", choices=families.FAMILIES, default="mesh")
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--logdet", action="store_true", help="time it, at this side and twice it")
    parser.add_argument("--json", type=Path, metavar="FILE")
    options = parser.parse_args()
    if options.baseline and not (options.baseline / "jaxflow").is_dir():
        parser.error(f"{options.baseline} is not a checkout of jaxflow")

    runs = (growth if options.logdet else race)(options.family, options.side, options.baseline)
    if options.json:
        machine.save(options.json, {"context": machine.describe(), "runs": runs})
    right = {name: run for name, run in runs.items() if run.get("residual", 1) < WORST_RESIDUAL}
    enough = len(right) == len(runs) if options.logdet else bool(right)
    for clock in ("wall", "cpu") if enough else ():
        print((growth_table if options.logdet else table)(right, clock), end="\n\n")
    for name, run in runs.items():
        done = run["status"] == "done"
        print(name, f"has a residual of {run['residual']:.1g}" if done else run.get("error", run))
    return len(right) < len(runs)


if __name__ == "__main__":
    # As a module of its own name, so that another process can open its pickled `System`.
    from experiments.benchmarks import laplacian

    sys.exit(laplacian.main())
