"""Times first calls, warm calls and peak memory beside those of another checkout of jaxflow.

    git worktree add ../released 190594e
    python -m experiments.benchmarks.first_call --baseline ../released --road NY.gr.xz

The two take turns, each in a fresh process, and the table gives medians. Solves have the default
settings, in 64-bit mode. Overhead is the first call, `Graph` included, less a warm one. The row
`one-core` is this checkout alone, confined to one core, and `huge` makes no warm call. One repeat
of all the rows takes about 20 minutes.
"""

import argparse
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

import numpy as np

from experiments import machine, timing
from experiments.benchmarks import runner
from experiments.timing import Job, Record, markdown, number
from tests.support import families

ROWS = ("small", "small-jit", "images", "meshes", "medium", "jit", "volume", "local", "start")
ROWS += ("large", "one-core", "huge")
VERSIONS = ("baseline", "ours")
MESH_NODES = (3000, 3300)
QUANTITIES: dict[str, Callable[[Record], float]] = {
    "first call (s)": lambda run: run["first_call"],
    "overhead (s)": lambda run: run["first_call"] - run["seconds"],
    "warm (s)": lambda run: run["seconds"],
    "peak (GB)": lambda run: run["peak_bytes"] / 1e9,
}


class Case(NamedTuple):
    row: str
    name: str
    job: Callable[..., Job]
    arguments: tuple


def on_one_core(instance: families.Instance) -> Job:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    return runner.ours(instance)


def from_a_start(instance: families.Instance, change: float) -> Job:
    """Every cost is off by a normal share of this size, and the start is the optimum before."""
    import jax

    from jaxflow import Graph, solve

    jax.config.update("jax_enable_x64", True)
    graph = Graph(instance.tail, instance.head, instance.num_nodes)
    start = solve(graph, 1.0 * instance.cost, instance.supply, instance.capacity).check()
    cost = instance.cost * np.random.default_rng(0).normal(1, change, instance.cost.size)
    return Job(
        lambda: solve(graph, cost, instance.supply, instance.capacity, start=start),
        lambda solution: {"objective": f"{float(solution.check().objective):.8e}"},
    )


def unwrapping(side: int, seed: int) -> Job:
    import jaxflow

    ramp = np.add.outer(np.arange(side), np.arange(side)) / 10
    phase = np.angle(np.exp(1j * np.random.default_rng(seed).normal(ramp, 0.9)))
    return Job(lambda: jaxflow.unwrap(phase))


def image_gradients(count: int, side: int, seed: int) -> Job:
    """`jit(grad(...))` of the mean distance between pairs of images, in 32-bit mode."""
    import jax

    import jaxflow

    images = np.random.default_rng(seed).random((2, count, side, side), np.float32) ** 4
    images = jax.device_put(images / images.sum((2, 3), keepdims=True))
    slope = jax.jit(jax.value_and_grad(lambda a, b: jax.vmap(jaxflow.emd)(a, b).mean()))
    return Job(lambda: slope(*images), lambda found: {"objective": f"{float(found[0]):.4e}"})


def like_meshes(count: int, seed: int) -> Job:
    """Solves meshes of like size, one after another, and counts those that compile anything."""
    import jax

    from jaxflow import Graph, PredictorCorrector, solve

    jax.config.update("jax_enable_x64", True)
    sizes = np.random.default_rng(seed).integers(*MESH_NODES, count, endpoint=True)
    meshes = [families.delaunay(int(n), seed + i) for i, n in enumerate(sizes)]
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def programs_compiled(mesh: families.Instance) -> int:
        events.clear()
        graph = Graph(mesh.tail, mesh.head, mesh.num_nodes)
        solve(graph, mesh.cost, mesh.supply, mesh.capacity, method=PredictorCorrector()).check()
        return sum(name.endswith("backend_compile_duration") for name in events)

    return Job(lambda: list(map(programs_compiled, meshes)), lambda counts: {"programs": counts})


def _cases(options: argparse.Namespace) -> Iterator[Case]:
    planar, side = ["grid", "crossing", "emd", "mesh", "road"], options.side
    solves = {
        "small": [(["grid"], side >> halvings) for halvings in (4, 3, 2, 1)],
        "small-jit": [(["grid"], 12), (["grid"], 48), (["mesh"], 40)],
        "medium": [(planar, side)],
        "jit": [(planar, side)],
        "volume": [(["volume"], side // 2)],
        "local": [(["residues"], side)],
        "start": [(["grid", "crossing", "mesh"], side // 2)],
        "large": [(["grid", "mesh"], 2 * side)],
        "one-core": [(["grid"], 2 * side)],
        "huge": [(["grid"], 4 * side)],
    }
    for row in options.rows:
        if row == "meshes":
            yield Case(row, "3,000 to 3,300 nodes", like_meshes, ())
        if row == "images":
            yield Case(row, "32 pairs of 28 × 28", image_gradients, (32, 28, options.seed))
        if row == "local":
            yield Case(row, f"unwrap {side}", unwrapping, (side, options.seed))
        for names, size in solves.get(row, ()):
            for name in options.families or names:
                if name != "road":
                    instance, label = families.FAMILIES[name](size, options.seed), f"{name} {size}"
                elif options.road and "road" in names:
                    instance, label = families.road(options.road, options.seed), options.road.name
                else:
                    continue
                if row == "one-core":
                    yield Case(row, label, on_one_core, (instance,))
                elif row == "small-jit":
                    real = instance._replace(cost=1.0 * instance.cost, supply=1.0 * instance.supply)
                    for data, kind in (instance, "integers"), (real, "floats"):
                        yield Case(row, f"{label}, {kind}", runner.ours, (data, False, True))
                elif row == "start":
                    for change in 0.001, 0.01:
                        yield Case(row, f"{label}, {change:.1%}", from_a_start, (instance, change))
                else:
                    yield Case(row, label, runner.ours, (instance, False, row == "jit"))


def _measure(case: Case, version: str, options: argparse.Namespace) -> Record:
    checkout = options.baseline if version == "baseline" else timing.ROOT
    arguments, warm = case.arguments, 0 if case.row == "huge" else options.warm
    if case.row == "meshes":
        arguments, warm = (options.meshes[VERSIONS.index(version)], options.seed), 0
    record = timing.measure(case.job, *arguments, warm=warm, checkout=checkout)
    return {"row": case.row, "case": case.name, "seed": options.seed, "version": version, **record}


def _by_case(runs: list[Record]) -> dict[tuple[str, str], list[list[Record]]]:
    """For each case, the finished runs of the baseline and then ours."""
    groups: dict[tuple[str, str], list[list[Record]]] = {}
    for run in sorted(runs, key=lambda run: ROWS.index(run["row"])):
        if run["status"] == "done":
            pair = groups.setdefault((run["row"], run["case"]), [[], []])
            pair[VERSIONS.index(run["version"])].append(run)
    return groups


def table(runs: list[Record]) -> str:
    """Each cell is the baseline's median, ours, and the first over the second."""
    rows: list[list[Any]] = []
    gains: dict[str, dict[str, list[float]]] = {}
    notes = []
    for (row, case), pair in _by_case(runs).items():
        if row == "meshes":
            for version, run in ((run["version"], run) for group in pair for run in group):
                counts = run["programs"]
                notes.append(
                    f"- Meshes, {version}: {np.count_nonzero(counts)} of {len(counts)} compiled, "
                    f"{sum(counts)} programs in all, in {number(run['first_call'])} s."
                )
            continue
        rows.append([row, case, ", ".join(str(len(group)) for group in pair)])
        for name, quantity in QUANTITIES.items():
            values = [median(map(quantity, group)) for group in pair if group]
            if row == "huge" and name in ("overhead (s)", "warm (s)"):
                values = []
            cell = " → ".join(map(number, values))
            if len(values) == 2 and min(values) > 0:
                cell += f" ({values[0] / values[1]:.2f}×)"
                if row in ("medium", "jit"):
                    gains.setdefault(row, {}).setdefault(name, []).append(values[0] / values[1])
            rows[-1].append(cell)
    for row, gain in gains.items():
        means = (f"{geometric_mean(gain[x]):.2f}×" if x in gain else "" for x in QUANTITIES)
        rows.append([row, "geometric mean", "", *means])
    return "\n".join([markdown(["row", "case", "runs", *QUANTITIES], rows), "", *notes])


def faults(runs: list[Record]) -> list[str]:
    found, optima = [], {}
    for run in runs:
        label = f"{run['row']}, {run['case']}, seed {run['seed']}"
        if run["status"] != "done":
            found.append(f"{label}, {run['version']}: {run.get('error', run['status'])}")
        elif optima.setdefault(label, run.get("objective")) != run.get("objective"):
            found.append(f"{label}: the optima DISAGREE")
    return found


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--baseline", type=Path, metavar="FOLDER", help="without it, only this checkout is timed")
    add("--rows", nargs="+", choices=ROWS, default=ROWS)
    add("--families", nargs="+", choices=[*families.FAMILIES, "road"], help="for every row")
    add("--road", type=Path, metavar="FILE", help="a .gr.xz graph; without it, no `road`")
    add("--side", type=int, default=512, help="of `medium`; the other rows follow it")
    add("--seed", type=int, default=0)
    add("--repeats", type=int, default=1, help="processes for each version; 0 only prints")
    add("--warm", type=int, default=1, help="warm calls in each process")
    add("--meshes", nargs=2, type=int, default=[3, 20], metavar=("BASELINE", "OURS"))
    add("--json", type=Path, metavar="FILE", help="runs are added to it, and all of them count")
    options = parser.parse_args()
    if options.baseline and not (options.baseline / "jaxflow").is_dir():
        parser.error(f"{options.baseline} is not a checkout of jaxflow")
    if options.road and not options.road.is_file():
        parser.error(f"there is no file {options.road}")
    if "road" in (options.families or ()) and not options.road:
        parser.error("the family `road` needs --road")
    if options.warm < 1:
        parser.error("the overhead needs at least one warm call")
    return options


def main() -> int:
    options = _options()
    results: Record = {"contexts": [], "runs": []}
    if options.json and options.json.exists():
        results = json.loads(options.json.read_text())
    results["contexts"].append(machine.describe())
    versions = list(VERSIONS) if options.baseline else ["ours"]
    for case in _cases(options) if options.repeats else ():
        for _ in range(1 if case.row == "meshes" else options.repeats):  # a count needs no median
            for version in ["ours"] if case.row == "one-core" else versions:
                run = _measure(case, version, options)
                results["runs"].append(run)
                calls = ", ".join(f"{run[x]:.3g} s" for x in ("first_call", "seconds") if x in run)
                print(f"{case.row}, {case.name}, {version}: {calls or 'failed'}", file=sys.stderr)
                if options.json:
                    machine.save(options.json, results)
            versions.reverse()
    found = faults(results["runs"])
    print(table(results["runs"]), *found, sep="\n")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
