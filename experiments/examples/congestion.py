"""Routes the traffic from one origin over congested roads, and values the widening of each.

python -m experiments.examples.congestion --plot docs/images/congestion.png

A road of width `w` that carries `f` takes `1 + 0.15 (f / w)⁴` times as long as when it is empty, by
the Bureau of Public Roads' formula. The flow minimises the total time of all trips. A river with
three bridges divides the town. One gradient gives the time that more width would save on each road.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from scipy.spatial import Delaunay

import jaxflow

SIDE, ORIGIN = 14, 3 * 14 + 6
Roads = Float[np.ndarray | Array, " roads"]


def town(rng: np.random.Generator) -> tuple[Float[np.ndarray, "nodes 2"], np.ndarray]:
    """The junctions' places, and the two ends of each road."""
    places = np.indices((SIDE, SIDE)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (SIDE**2, 2))
    mesh = jaxflow.Graph.mesh(Delaunay(places).simplices)
    ends = np.stack([mesh.tail, mesh.head], 1)[: mesh.num_arcs // 2]
    ends = ends[np.linalg.norm(np.diff(places[ends], axis=1)[:, 0], axis=1) < 1.6]
    crosses = (ends[:, 0] < SIDE**2 // 2) != (ends[:, 1] < SIDE**2 // 2)
    bridge = (ends[:, 1] - ends[:, 0] == SIDE) & np.isin(ends[:, 0] % SIDE, (1, 7, 12))
    return places, ends[~crosses | bridge]


def draw(path: Path, lines: np.ndarray, origin: np.ndarray, panels: dict[str, Roads]) -> None:
    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.add_collection(LineCollection(lines, colors="0.85", linewidths=0.6))
        widths = 5 * np.sqrt(np.abs(values) / values.max())
        roads = LineCollection(lines, array=values, linewidths=widths, cmap="plasma_r")
        figure.colorbar(axes.add_collection(roads), shrink=0.8)
        axes.plot(*origin, "ko")
        axes.set_title(title, fontsize=10)
        axes.set_aspect("equal")
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    places, ends = town(rng)
    graph = jaxflow.Graph(ends.T.ravel(), ends.T[::-1].ravel())
    empty = np.tile(np.linalg.norm(np.diff(places[ends], axis=1)[:, 0], axis=1), 2)
    trips = np.where(np.arange(SIDE**2) == ORIGIN, SIDE**2 - 1, -1)
    width = jnp.asarray(rng.uniform(12, 24, len(ends)))

    def total_time(width: Roads) -> tuple[Float[Array, ""], jaxflow.Solution]:
        delay = jaxflow.Power(5 * 0.15 * empty / jnp.tile(width, 2) ** 4, 5)
        solution = jaxflow.solve(graph, empty, trips, convex=delay)
        return solution.objective, solution

    slope, solution = jax.grad(total_time, has_aux=True)(width)
    best = int(slope.argmin())
    saved = solution.check().objective - total_time(width.at[best].add(0.1))[0]
    print(f"Total time {solution.objective:.1f}. Widening road {best} by 0.1:")
    print(f"the gradient says {-0.1 * slope[best]:.3f}, and a second solve says {saved:.3f}")
    if options.plot:
        traffic = np.asarray(solution.flow).reshape(2, -1).sum(0)
        panels = {"Traffic": traffic, "Time saved by a unit of width": -np.asarray(slope)}
        draw(options.plot, places[ends], places[ORIGIN], panels)


if __name__ == "__main__":
    main()
