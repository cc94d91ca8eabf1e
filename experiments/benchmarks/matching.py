"""Races `jit(coupling)` with POT, and `jit(assignment)` with Optax and SciPy, turn by turn.

    python -m experiments.benchmarks.matching

The costs are squared distances between two clouds of normal points, in float32, with uniform
masses. The table gives medians of warm calls.
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
import ot
from scipy.optimize import linear_sum_assignment

import jaxflow
from experiments.benchmarks.small import alternating
from experiments.timing import markdown, number


def distances(points: int, dimensions: int, seed: int) -> np.ndarray:
    x, y = np.random.default_rng(seed).normal(size=(2, points, dimensions))
    return ot.dist(x, y).astype(np.float32)


def race(name: str, cost: np.ndarray, seconds: float) -> list[list[Any]]:
    on_device, wide, mass = jax.device_put(cost), cost.astype(float), np.ones(len(cost))
    best = wide[linear_sum_assignment(wide)].sum()
    ours = partial(jax.jit(getattr(jaxflow, name)), on_device)
    if name == "coupling":
        peers, best = {"POT": partial(ot.emd, mass, mass, wide, 10**8)}, best / len(cost)
    else:
        hungarian = partial(jax.jit(optax.assignment.hungarian_algorithm), on_device)
        peers = {"Optax": hungarian, "SciPy": partial(linear_sum_assignment, wide)}
        hungarian()
    np.testing.assert_allclose(ours().check().objective, best, 1e-6)
    times = alternating({"ours": ours, **peers}, seconds)
    return [
        [number(1e3 * times["ours"]), peer, number(1e3 * times[peer])]
        + [f"{times[peer] / times['ours']:.2f}"]
        for peer in peers
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", nargs="+", type=int, default=[256, 1024])
    parser.add_argument("--dimensions", nargs="+", type=int, default=[2, 64])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=2.0, help="of turns, for each case")
    options = parser.parse_args()
    rows = [
        [f"`{name}`", points, dimensions, *cells]
        for name, sizes in {"coupling": options.points, "assignment": options.points[:1]}.items()
        for points in sizes
        for dimensions in options.dimensions
        for cells in race(name, distances(points, dimensions, options.seed), options.seconds)
    ]
    header = ["function", "points", "dimensions", "warm (ms)", "peer", "its time (ms)"]
    print(markdown([*header, "peer / warm"], rows))


if __name__ == "__main__":
    main()
