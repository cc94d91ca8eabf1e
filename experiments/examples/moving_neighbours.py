"""Fits a cloud of points to another, by a loss on a graph that changes in every step.

python -m experiments.examples.moving_neighbours --plot docs/images/moving_neighbours.png

Each point may be matched to one of its nearest targets, and each target takes one point. The graph
is made inside the compiled loop. The usual loss, the distance to the nearest target alone, lets
points pile up and leaves targets bare.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxflow

Points = Float[Array, "points 2"]
Loss = Callable[[Points, Points], Float[Array, ""]]
NEIGHBOURS = 16


def squared_distances(points: Points, targets: Points) -> Float[Array, "points points"]:
    return ((points[:, None] - targets) ** 2).sum(-1)


def matched_loss(points: Points, targets: Points) -> Float[Array, ""]:
    """Arcs join each point to its nearest targets, and each target to its nearest points."""
    count, cost = len(points), squared_distances(points, targets)
    own = np.arange(count).repeat(NEIGHBOURS)
    ahead, behind = (jax.lax.top_k(-each, NEIGHBOURS)[1].ravel() for each in (cost, cost.T))
    tail, head = jnp.append(own, behind), jnp.append(ahead, own)
    graph = jaxflow.Graph(tail, count + head, 2 * count)
    return jaxflow.solve(graph, cost[tail, head], np.repeat([1, -1], count), penalty=10).objective


def nearest_loss(points: Points, targets: Points) -> Float[Array, ""]:
    return squared_distances(points, targets).min(1).sum()


def fit(loss: Loss, points: Points, targets: Points, steps: int) -> Points:
    def step(_: int, points: Points) -> Points:
        return points - 0.1 * jax.grad(loss)(points, targets)

    return jax.lax.fori_loop(0, steps, step, points)


def plot(start: Points, targets: Points, ends: dict[str, Points], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 4.4), layout="constrained")
    panels = figure.subplots(1, len(ends), sharex=True, sharey=True)
    for axes, (name, points) in zip(panels, ends.items(), strict=True):
        axes.plot(*targets.T, "o", color="0.6", fillstyle="none", label="targets")
        axes.plot(*start.T, ".", color="C0", markersize=2, label="start")
        axes.plot(*points.T, ".", color="C1", label="end")
        axes.set(title=f"Descent on the {name}", aspect="equal", xticks=[], yticks=[])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--points", type=int, default=200)
    add("--steps", type=int, default=300)
    add("--plot", type=Path, default=Path("results/moving_neighbours.png"), metavar="FILE")
    options = parser.parse_args()
    if options.points < NEIGHBOURS or options.steps < 1:
        parser.error(f"there must be at least {NEIGHBOURS} points and one step")

    turn = np.sqrt(np.linspace(0.05, 1, options.points))
    targets = (turn * [np.cos(4 * np.pi * turn), np.sin(4 * np.pi * turn)]).T
    start = np.random.default_rng(0).normal(0, 0.25, targets.shape)
    losses = {"nearest target": nearest_loss, "matching": matched_loss}
    ends = {name: fit(loss, start, targets, options.steps) for name, loss in losses.items()}
    for name, points in ends.items():
        covered = (squared_distances(points, targets).min(0) < 1e-4).mean()
        print(f"{name}: {covered:.0%} of the targets are reached")
    plot(start, targets, ends, options.plot)


if __name__ == "__main__":
    main()
