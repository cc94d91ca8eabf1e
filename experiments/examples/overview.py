"""Draws the README's picture: four jobs that are each one flow problem.

python -m experiments.examples.overview --plot docs/images/overview.png

The photograph is Matplotlib's sample of Grace Hopper, by James S. Davis for the US Navy.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial import Delaunay

import jaxflow
from experiments.examples import graph_cut, mesh_transport, round_a_wall


def roads(axes: Axes) -> None:
    rng = np.random.default_rng(1)
    places = mesh_transport.disc(900) + rng.normal(0, 0.012, (900, 2))
    graph = jaxflow.Graph.mesh(Delaunay(places).simplices)
    length = np.linalg.norm(places[graph.head] - places[graph.tail], axis=1)
    depots, supply = [190, 260, 330], np.full(900, -1)
    supply[depots] += 300
    flow = jaxflow.solve(graph, length**2, supply).check().flow
    jaxflow.plot_flow(graph, flow, places, ax=axes).collections[-1].colorbar.remove()
    axes.plot(*places[depots].T, "o", color="tab:orange", markeredgecolor="white")
    axes.margins(0.01)


def transport(axes: Axes) -> None:
    a, b, cost = round_a_wall.landscape(48)
    plan = jaxflow.transport(a, b, metric="euclidean", cost=cost).check()
    passing = round_a_wall.passing(plan)
    colours = colormaps["Blues"].with_extremes(bad="black")
    axes.imshow(np.where(np.isinf(cost), np.nan, passing), cmap=colours, vmax=passing.max() / 3)
    for heap, colour in (a, "tab:orange"), (b, "tab:green"):
        axes.contour(heap, np.array([0.1, 0.4, 0.7]) * heap.max(), colors=colour)


def unwrapping(axes: Axes) -> None:
    y, x = np.indices((128, 128)) / 128
    hills = (40, 0.5, 0.35), (-22, 0.45, 0.8)
    surface = sum(h * np.exp(-18 * ((x - p) ** 2 + (y - q) ** 2)) for h, p, q in hills)
    wrapped = np.angle(np.exp(1j * np.random.default_rng(0).normal(surface, 0.5)))
    axes.imshow(jaxflow.unwrap(wrapped), cmap="viridis")
    axes.imshow(np.where(x < 0.5, wrapped, np.nan), cmap="twilight", interpolation="nearest")


def cut(axes: Axes) -> None:
    image, strokes = graph_cut.sample()
    person, _ = graph_cut.segment(image, *strokes, graph_cut.SMOOTHNESS)
    axes.imshow(np.where(person[..., None], image, (0.6, 0.85, 0.7))[: image.shape[1]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("results/overview.png"), metavar="FILE")
    path = parser.parse_args().plot

    jobs = {
        "solve: depots supply towns": roads,
        "emd: mass goes round a wall": transport,
        "unwrap: before | after": unwrapping,
        "graph_cut: a person": cut,
    }
    figure = Figure(figsize=(10, 2.7), dpi=100)
    for index, (title, draw) in enumerate(jobs.items()):
        axes = figure.add_axes(box := (0.005 + index / 4, 0.01, 0.24, 0.89))
        draw(axes)
        axes.set(position=box, anchor="C")
        axes.set_axis_off()
        figure.text(0.125 + index / 4, 0.93, title, ha="center", fontsize=11)

    # A palette makes the file a third of the size.
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.frombytes("RGBA", size, pixels).convert("RGB").quantize().save(path, optimize=True)


if __name__ == "__main__":
    main()
