"""Compares `Laplacian.resistance` in 64-bit mode with dense elimination in extended precision.

python -m experiments.checks.resistances
"""

import argparse
import sys

import jax
import numpy as np

import jaxflow
from tests.support.families import FAMILIES
from tests.support.star_mesh import resistances_by_star_mesh

WORST = 1e-6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=24)
    parser.add_argument("--decades", type=float, default=8)
    parser.add_argument("--arcs", type=int, default=100, help="the heaviest, and as many others")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    rng, (size, tail, head, *_) = np.random.default_rng(0), FAMILIES["mesh"](options.side, 0)
    weights, errors = 10 ** (options.decades * (rng.random(tail.size) - 0.5)), []
    arcs = np.append(weights.argsort()[-options.arcs :], rng.choice(tail.size, options.arcs))
    for ground in np.zeros(size), np.full(size, 1e-12):
        exact = resistances_by_star_mesh(tail, head, weights.astype(np.longdouble), ground, arcs)
        for platform in "cpu", "gpu":
            graph = jaxflow.Graph(tail, head, size, platform=platform)
            lap = jaxflow.Laplacian(graph, weights, ground=ground)
            found = np.asarray(lap.resistance())[arcs], lap.resistance(tail[arcs], head[arcs])
            across, pairs = (float(abs(np.asarray(x) / exact - 1).max()) for x in found)
            print(f"{platform}, ground {ground[0]:g}: arcs {across:.1e}, pairs {pairs:.1e}")
            errors += across, pairs
    return not np.max(errors) < WORST


if __name__ == "__main__":
    sys.exit(main())
