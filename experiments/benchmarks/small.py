"""Races the default method and LEMON on small, dense and random graphs, turn by turn.

    python -m experiments.benchmarks.small

A solve here takes milliseconds, so the solvers share one process and alternate, and the table gives
medians. LEMON's time is the better of its simplex and its cost scaling. Our first call, `Graph`
included, is made in a fresh process.
"""

import argparse
import time
from collections.abc import Callable
from statistics import geometric_mean, median
from typing import Any

import jax

from experiments import timing
from experiments.benchmarks import runner
from experiments.timing import markdown, number
from tests.support.families import FAMILIES

CASES = [
    "grid=32",
    "emd=64",
    "mesh=64",
    "volume=128",
    "periods=128",
    "complete=256",
    "complete=1024",
    "scattered=64",
    "scattered=181",
]
LEMON = {"simplex": "lemon-simplex", "cost scaling": "lemon-cost-scaling"}


def alternating(runs: dict[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    """The median time of each, over three turns or as many as fit in `seconds`."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    end = time.perf_counter() + seconds
    while min(map(len, times.values())) < 3 or time.perf_counter() < end:
        for name, run in runs.items():
            start = time.perf_counter()
            jax.block_until_ready(run())
            times[name].append(time.perf_counter() - start)
    return {name: median(each) for name, each in times.items()}


def race(case: str, options: argparse.Namespace) -> tuple[list[Any], float]:
    family, side = case.split("=")
    instance = FAMILIES[family](int(side), options.seed)
    ours = runner.ours(instance)
    jobs = {name: runner.peer(peer, instance) for name, peer in LEMON.items()}
    optima, once = {ours.read(ours.run())["objective"]}, {}
    for name, job in jobs.items():
        start = time.perf_counter()
        optima.add(job.read(job.run())["objective"])
        once[name] = time.perf_counter() - start
    assert len(optima) == 1, f"{case}: the optima disagree"
    # A method that is far behind would only empty the caches between the other two.
    runs = {name: job.run for name, job in jobs.items() if once[name] < 1.5 * min(once.values())}
    times = alternating({"ours": ours.run, **runs}, options.seconds)
    best = min(runs, key=times.__getitem__)
    first = ""
    if not options.warm_only:
        first = number(timing.measure(runner.ours, instance, warm=0)["first_call"])
    ratio = times[best] / times["ours"]
    cells = first, number(1e3 * times["ours"]), best, number(1e3 * times[best]), f"{ratio:.2f}"
    return [f"`{family}`", side, f"{instance.tail.size:,}", *cells], ratio


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=CASES, metavar="FAMILY=SIDE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=2.0, help="of turns, for each case")
    parser.add_argument("--warm-only", action="store_true", help="time no first call")
    options = parser.parse_args()
    rows, ratios = zip(*(race(case, options) for case in options.cases), strict=True)
    header = ["family", "side", "arcs", "first call (s)", "warm (ms)", "LEMON's method"]
    mean = ["geometric mean", *[""] * 6, f"{geometric_mean(ratios):.2f}"]
    print(markdown([*header, "its time (ms)", "LEMON / warm"], [*rows, mean]))


if __name__ == "__main__":
    main()
