"""Runs jaxflow on seeded random problems, against SciPy and exact checks of its certificates.

With `--middling`, the problems have 2,000 to 100,000 arcs of real data, in 32-bit and 64-bit mode.
Each is solved again with its data rounded, and must not take many times the steps that that does.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterable
from statistics import mean
from typing import Any

import jax
import numpy as np

import jaxflow
from experiments.timing import markdown
from tests.support import middling
from tests.support.judge import Outcome, arbitrary_hand_over, indices, run
from tests.support.problems import KINDS, generate, kind_of

# Each makes the method for a problem's index.
METHODS = {
    "automatic": lambda _: jaxflow.Automatic(),
    "hand-over": arbitrary_hand_over,
    "network-simplex": lambda _: jaxflow.NetworkSimplex(),
    "shortest-paths": lambda _: jaxflow.ShortestPaths(),
    "predictor-corrector": lambda _: jaxflow.PredictorCorrector(),
    "robust": lambda _: jaxflow.RobustPath(),
    "robust-explicit": lambda _: jaxflow.RobustPath(implicit=False),
}


def summary(outcomes: Iterable[Outcome]) -> str:
    outcomes = list(outcomes)
    groups = {kind: [x for x in outcomes if kind_of(x.index) == kind] for kind in KINDS}

    def row(name: str, group: list[Outcome]) -> list[Any]:
        statuses = Counter(x.status.lower() for x in group).most_common()
        steps = [x.steps for x in group]
        return [
            name,
            len(group),
            ", ".join(f"{number} {status}" for status, number in statuses),
            sum(x.judge == "scipy" for x in group),
            sum(x.failure is not None for x in group),
            f"{mean(steps):.1f}",
            max(steps),
        ]

    header = ["kind", "problems", "statuses", "SciPy agrees", "failures", "mean steps", "max steps"]
    return markdown(header, (row(*x) for x in {**groups, "all": outcomes}.items() if x[1]))


def run_middling(count: int, options: argparse.Namespace) -> int:
    rows: dict[str, list[middling.Outcome]] = {}
    for index in range(count) if options.only is None else [options.only]:
        outcome = middling.run(
            index, options.seed, METHODS[options.method](index), options.platform
        )
        rows.setdefault(outcome.kind, []).append(outcome)
        if outcome.failure:
            print(f"FAILED --seed {options.seed} --only {index}: {outcome}", flush=True)
    header = ["kind", "problems", "failures", "mean steps", "max steps", "mean steps if rounded"]

    def row(kind: str, group: list[middling.Outcome]) -> list[Any]:
        steps, rounded = [x.steps for x in group], mean(x.rounded_steps for x in group)
        failures = sum(x.failure is not None for x in group)
        return [kind, len(group), failures, f"{mean(steps):.1f}", max(steps), f"{rounded:.1f}"]

    print(markdown(header, (row(*item) for item in rows.items())))
    return any(x.failure for group in rows.values() for x in group)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--count", type=int, help="by default 20,000, or 200 middling ones")
    add("--middling", action="store_true")
    add("--seed", type=int, default=0)
    add("--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=", ".join(KINDS))
    add("--method", choices=METHODS, default="automatic")
    add("--platform", choices=["cpu", "gpu"], help="the layout; either runs on any device")
    add("--only", type=int, metavar="INDEX", help="print and replay one problem")
    options = parser.parse_args()
    if options.count is None:
        options.count = 200 if options.middling else 20_000
    if options.count < 1 or options.seed < 0 or (options.only or 0) < 0:
        parser.error("the count must be positive, and the seed and the index not negative")
    if options.middling:
        return run_middling(options.count, options)
    jax.config.update("jax_enable_x64", True)

    if options.only is None:
        chosen = indices(options.count, options.kinds)
    else:
        chosen = [options.only]
        for name, value in generate(options.only, options.seed)._asdict().items():
            print(f"{name} = {np.asarray(value).tolist()}")
    replay = f"--method {options.method}" + f" --platform {options.platform}" * bool(
        options.platform
    )
    outcomes = []
    for index in chosen:
        method = METHODS[options.method](index)
        outcome = run(index, options.seed, platform=options.platform, method=method)
        outcomes.append(outcome)
        if outcome.failure is not None:
            where = f"{replay} --seed {options.seed} --only {index} ({kind_of(index)})"
            print(f"FAILED {where}: {outcome.status}: {outcome.failure}", flush=True)
        if len(outcomes) % 1000 == 0:
            print(f"{len(outcomes)} of {len(chosen)}", file=sys.stderr)
    print(summary(outcomes))
    return any(outcome.failure is not None for outcome in outcomes)


if __name__ == "__main__":
    sys.exit(main())
