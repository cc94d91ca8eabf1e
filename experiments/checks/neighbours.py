"""Solves seeded linear problems beside larger ones, and checks their values and gradients.

It fails if any answer is wrong, or if 1% of the solves do not converge.
"""

import argparse
import sys

from experiments.checks.differential import METHODS
from experiments.timing import markdown
from tests.support.neighbours import CHANGES, run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=2000)
    add("--seed", type=int, default=0)
    add("--bits", type=int, choices=[32, 64], default=64)
    add("--method", choices=METHODS, default="automatic")
    add("--platform", choices=["cpu", "gpu"], help="the layout; either runs on any device")
    add("--only", type=int, metavar="INDEX", help="replay one problem")
    options = parser.parse_args()
    if options.count < 1 or options.seed < 0 or (options.only or 0) < 0:
        parser.error("the count must be positive, and the seed and the index not negative")

    outcomes = []
    for index in range(options.count) if options.only is None else [options.only]:
        method = METHODS[options.method](index)
        outcome = run(index, options.seed, options.bits, options.platform, method=method)
        outcomes.append(outcome)
        if outcome.failure or outcome.status == "NOT_CONVERGED":
            print(f"--only {index}: {outcome}", flush=True)

    groups = {name: [x for x in outcomes if name in x.changes] for name in CHANGES}
    rows = [
        [
            name,
            len(group),
            sum(x.failure is not None for x in group),
            sum(x.status == "NOT_CONVERGED" for x in group),
        ]
        for name, group in {**groups, "all": outcomes}.items()
    ]
    print(markdown(["change", "problems", "wrong", "not converged"], rows))
    _, problems, wrong, stalled = rows[-1]
    return bool(wrong or 100 * stalled >= problems)


if __name__ == "__main__":
    sys.exit(main())
