"""Moves mass along the edges of a triangle mesh, and measures the error of following them.

python -m experiments.examples.mesh_transport --plot docs/images/mesh_transport.png

A ring of mass goes to the node at its centre. The mesh is flat, so the true distance is the mean
radius of the mass.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

import jaxflow


def disc(nodes: int) -> np.ndarray:
    """Evenly spread points, the first at the centre."""
    index = np.arange(nodes)
    spiral = np.sqrt(index / nodes) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * index)
    return np.stack([spiral.real, spiral.imag], 1)


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="+", default=[1000, 16000], help="of each mesh")
    parser.add_argument("--plot", type=Path, default=Path("results/mesh_transport.png"))
    options = parser.parse_args()

    figure = Figure(figsize=(4.6 * len(options.nodes), 4), layout="constrained")
    panels = figure.subplots(1, len(options.nodes), squeeze=False)[0]
    for nodes, axes in zip(options.nodes, panels, strict=True):
        points = disc(nodes)
        graph = jaxflow.Graph.mesh(Delaunay(points).simplices)
        length = np.linalg.norm(points[graph.head] - points[graph.tail], axis=1)
        radius = np.linalg.norm(points, axis=1)
        supply = np.maximum(0, 0.15 - abs(radius - 0.8))
        supply /= supply.sum()
        supply[0] = -1
        solution = jaxflow.solve(graph, length, supply).check()
        excess = solution.objective / (supply @ radius) - 1
        print(title := f"{nodes:,} nodes: {excess:.1%} above the true distance")
        jaxflow.plot_flow(graph, solution.flow, points, ax=axes).set(title=title)
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
