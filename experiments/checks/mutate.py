"""Feeds damaged files to the readers: each must give a sound result or a clear error.

    python -m experiments.checks.mutate [--files 20000] [--kinds dimacs tables ...]

It reads that many files of each kind, but a tenth as many workbooks and rasters, in a few minutes.
"""

import argparse
import sys

from tests.formats.mutations import TRIALS
from tests.support.mutations import run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=int, default=20_000)
    parser.add_argument("--kinds", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    failed = 0
    for kind in options.kinds:
        files = options.files // 10 if kind in ("workbooks", "rasters") else options.files
        outcomes = run(files, options.seed, TRIALS[kind])
        print(f"{kind}:", ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.items()))
        failed += outcomes["failed"]
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
