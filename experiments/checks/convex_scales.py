"""Solve convex problems beside values of a far larger scale, and judge their values and gradients.

    python -m experiments.checks.convex_scales [--count 2000] [--first 0]

It fails on any wrong result, or if one problem in a hundred is not converged.
"""

import argparse
import collections
import sys

import jax

from tests.support.convex_scales import draw, judge


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    verdicts, steps = collections.Counter(), 0
    for seed in range(options.first, options.first + options.count):
        case = draw(seed)
        verdict, taken = judge(case)
        verdicts[verdict] += 1
        steps += taken
        if verdict != "right":
            changes = ", ".join(case.changes + ("smoothed",) * bool(case.smoothing))
            print(f"seed {seed} ({changes}): {verdict} after {taken} steps", flush=True)
    print(f"{dict(verdicts)}, in {steps / options.count:.1f} steps on average")
    unanswered = verdicts["NOT_CONVERGED"]
    return int(verdicts["right"] + unanswered < options.count or 100 * unanswered >= options.count)


if __name__ == "__main__":
    sys.exit(main())
