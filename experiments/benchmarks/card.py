"""Checks every public function on a device, and then times it beside this machine's CPU.

    python -m experiments.benchmarks.card --quick

It needs only jaxflow's own dependencies, and no network. Each job has a process of its own, so a
failure stops no other. The report gains a line as each ends. With `--device cpu`, the CPU stands in
for the card, and runs the layout for a GPU.
"""

import argparse
import importlib.util
import math
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

from experiments import machine, timing
from experiments.benchmarks import peers, runner
from experiments.timing import Job, Record, markdown, number
from tests.support import families

QUICK_SECONDS = 450.0
# The share of the time that the checks may take, and the cores that each needs for compiling.
CHECKS_SHARE, CORES_EACH = 0.5, 1.5


def _take_layout(layout: str) -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.default_backend = lambda: layout


def checking(name: str) -> Job:
    from tests.support import public

    _take_layout("gpu")
    return Job(lambda: public.check(public.CASES[name]), lambda _: _device())


def one_solve(layout: str, side: int) -> Job:
    _take_layout(layout)
    return runner.ours(families.grid(side))


def batch(layout: str, side: int, count: int) -> Job:
    import jax

    import jaxflow

    _take_layout(layout)
    instances = [families.grid(side, seed) for seed in range(count)]
    graph = jaxflow.Graph(instances[0].tail, instances[0].head)
    data = [(x.cost, x.supply, x.capacity) for x in instances]
    data = jax.device_put([np.stack(part) for part in zip(*data, strict=True)])
    solve = jax.jit(jax.vmap(lambda *data: jaxflow.solve(graph, *data)))

    def read(solution: Any) -> Record:
        flows = np.asarray(solution.check().flow)
        return {"objective": sum(map(peers.checked_objective, instances, flows))}

    return Job(lambda: solve(*data), read)


def _device() -> Record:
    import jax

    return {"device": jax.devices()[0].device_kind}


class Run:
    """The report so far, and the time that is left."""

    def __init__(self, device: str, report: Path, seconds: float) -> None:
        self.device, self.report, self.end = device, report, time.monotonic() + seconds
        self.failures = 0
        report.parent.mkdir(parents=True, exist_ok=True)
        report.write_text("")

    def write(self, text: str) -> None:
        print(text, flush=True)
        with self.report.open("a") as file:
            print(text, file=file)

    def row(self, *cells: Any) -> None:
        self.write(f"| {' | '.join(map(str, cells))} |")

    def measure(
        self, job: Callable[..., Job], *arguments: Any, device: str, warm: int, end: float
    ) -> Record:
        if (left := min(end - time.monotonic(), 3600)) <= 1:
            return {"status": "not run"}
        environment = {
            "JAX_PLATFORMS": "cuda,cpu" if device == "gpu" else "cpu",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # the checks share the card
        }
        record = timing.measure(job, *arguments, warm=warm, environment=environment, total=left)
        self.failures += record["status"] == "failed"
        return record

    def check(self, names: list[str]) -> None:
        end = self.end - (1 - CHECKS_SHARE) * min(self.end - time.monotonic(), 1e9)
        self.write("\n" + markdown(["check", "result", "seconds", "device"], []))
        with ThreadPoolExecutor(math.ceil(machine.cores() / CORES_EACH)) as pool:
            options = {"device": self.device, "warm": 0, "end": end}
            jobs = {pool.submit(self.measure, checking, name, **options): name for name in names}
            for job in as_completed(jobs):
                record = job.result()
                seconds = number(record["first_call"]) if "first_call" in record else ""
                outcome = _outcome(record, lambda: "passed")
                self.row(jobs[job], outcome, seconds, record.get("device", ""))

    def race(self, label: str, job: Callable[..., Job], *arguments: Any, peer: Any = None) -> None:
        """The device, the CPU layout on the CPU, and LEMON if it is installed."""
        card, cpu = (
            self.measure(job, layout, *arguments, device=device, warm=2, end=self.end)
            for layout, device in (("gpu", self.device), ("cpu", "cpu"))
        )
        lemon: Record = {"status": "not run"}
        if peer is not None and importlib.util.find_spec("pylmcf"):
            options = {"device": "cpu", "warm": 0, "end": self.end}
            lemon = self.measure(runner.peer, "lemon-simplex", peer(), **options)
        ratio = ""
        if len({x["objective"] for x in (card, cpu, lemon) if "objective" in x}) > 1:
            ratio, self.failures = "**the optima disagree**", self.failures + 1
        elif card["status"] == cpu["status"] == "done":
            ratio = number(cpu["seconds"] / card["seconds"])
        times = [(x, key) for x in (card, cpu) for key in ("first_call", "seconds")]
        cells = (_outcome(x, lambda x=x, key=key: number(x[key])) for x, key in times)
        self.row(label, *cells, ratio, _outcome(lemon, lambda: number(lemon["seconds"])))


def _outcome(record: Record, done: Callable[[], str]) -> str:
    if record["status"] == "failed":
        return f"**failed**: {record['error'].replace('|', '/')}"
    return done() if record["status"] == "done" else record["status"]


def main() -> int:
    from tests.support.public import CASES

    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--device", choices=["gpu", "cpu"], default="gpu")
    add("--quick", action="store_true", help="end within eight minutes, whatever is left undone")
    add("--checks", nargs="*", choices=CASES, default=list(CASES), metavar="NAME")
    add("--sides", nargs="*", type=int, default=[128, 512, 1024], help="of single solves")
    add("--batch-sides", nargs="*", type=int, default=[32, 16], help="of the batches' members")
    add("--batch", type=int, default=256, help="problems in a batch")
    add("--output", type=Path, metavar="DIR", help="default: results/gpu, or results/cpu")
    options = parser.parse_args()

    report = (options.output or timing.ROOT / "results" / options.device) / "report.md"
    run, context = (
        Run(options.device, report, QUICK_SECONDS if options.quick else math.inf),
        machine.describe(),
    )
    versions = ", ".join(f"{name} {version}" for name, version in context["versions"].items())
    run.write(f"{context['hardware']['cores']} cores of {context['hardware']['cpu']}; {versions}.")
    run.check(options.checks)
    calls = [f"{where}, {call} (s)" for where in ("device", "CPU") for call in ("first", "warm")]
    run.write("\n" + markdown(["`grid`", *calls, "CPU / device", "LEMON (s)"], []))
    for side in options.batch_sides[:1]:
        run.race(f"{options.batch} of side {side}", batch, side, options.batch)
    for side in options.sides:
        # LEMON would take minutes on a larger one.
        peer = (lambda side=side: families.grid(side)) if side <= 512 else None
        run.race(f"side {side}", one_solve, side, peer=peer)
    for side in options.batch_sides[1:]:
        run.race(f"{options.batch} of side {side}", batch, side, options.batch)
    print(f"The report is {report}.", file=sys.stderr)
    return bool(run.failures)


if __name__ == "__main__":
    sys.exit(main())
