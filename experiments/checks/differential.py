"""Runs jaxflow on seeded random problems, against SciPy and exact checks of its certificates."""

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
from tests.support.judge import Outcome, arbitrary_budgets, indices, run
from tests.support.problems import KINDS, generate, kind_of

# Each makes the method for a problem's index.
METHODS = {
    "automatic": lambda _: jaxflow.Automatic(),
    "hand-over": arbitrary_budgets,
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=20_000)
    add("--seed", type=int, default=0)
    add("--kinds", nargs="+", choices=KINDS, default=KINDS, metavar="KIND", help=", ".join(KINDS))
    add("--method", choices=METHODS, default="automatic")
    add("--platform", choices=["cpu", "gpu"], help="the layout; either runs on any device")
    add("--only", type=int, metavar="INDEX", help="print and replay one problem")
    options = parser.parse_args()
    if options.count < 1 or options.seed < 0 or (options.only or 0) < 0:
        parser.error("the count must be positive, and the seed and the index not negative")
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
