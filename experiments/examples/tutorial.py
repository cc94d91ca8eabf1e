"""Runs the code of docs/tutorial.md, and draws its two pictures.

python -m experiments.examples.tutorial --images docs/images
"""

import argparse
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike

PAGE = Path(__file__).parents[2] / "docs" / "tutorial.md"


def run_page(page: Path = PAGE) -> SimpleNamespace:
    names: dict = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    return SimpleNamespace(**names)


def two_maps(page: SimpleNamespace, *titles: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    maps = figure.subplots(1, 2)
    for axes, title in zip(maps, titles, strict=True):
        axes.set(title=title, aspect="equal", xticks=[], yticks=[], xlim=(-1, 12), ylim=(-1.8, 12))
        for name, node in ("source", page.supply.argmax()), ("sink", page.supply.argmin()):
            box = {"boxstyle": "round", "facecolor": "white"}
            axes.text(*page.place[node], name, ha="center", va="center", bbox=box, zorder=5)
    return figure, maps


def colour_roads(axes: Axes, page: SimpleNamespace, values: ArrayLike, label: str) -> None:
    order = np.argsort(values)  # of a road's two directions, the greater is drawn last
    ends = np.stack([page.place[page.roads.tail], page.place[page.roads.head]], 1)[order]
    lines = LineCollection(ends, array=np.asarray(values)[order], cmap="YlOrBr", linewidths=3)
    axes.figure.colorbar(axes.add_collection(lines), label=label)


def draw_flow(axes: Axes, page: SimpleNamespace, flow: ArrayLike) -> None:
    for amount in 1, 2:
        used = np.asarray(flow) == amount
        ends = np.stack([page.place[page.roads.tail], page.place[page.roads.head]], 1)[used]
        label = f"flow of {amount}"
        axes.add_collection(LineCollection(ends, linewidths=2.5 * amount, label=label, zorder=3))
    axes.legend(loc="lower center", ncols=2, fontsize="small", framealpha=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, default=Path("results"), metavar="FOLDER")
    folder, page = parser.parse_args().images, run_page()
    folder.mkdir(parents=True, exist_ok=True)

    figure, (left, right) = two_maps(page, "The cheapest flow", "Its potentials")
    colour_roads(left, page, page.cost, "cost of a unit")
    draw_flow(left, page, page.best.flow)
    image = right.imshow(page.best.potential.reshape(12, 12), origin="lower")
    figure.colorbar(image, label="potential (cost of a unit)")
    figure.savefig(folder / "tutorial-flow.png", dpi=100)

    figure, maps = two_maps(page, "The learnt tolls", "The cheapest flow, with tolls")
    colour_roads(maps[0], page, page.toll, "toll on a unit")
    colour_roads(maps[1], page, page.cost + page.toll, "cost and toll of a unit")
    draw_flow(maps[1], page, page.tolled.flow)
    low, high = page.middle[page.village].min(0), page.middle[page.village].max(0)
    for axes in maps:
        axes.add_patch(Rectangle(low, *(high - low), color="tab:green", alpha=0.3, zorder=2))
        axes.text(*(low + high) / 2, "village", ha="center", va="center", zorder=5)
    figure.savefig(folder / "tutorial-tolls.png", dpi=100)


if __name__ == "__main__":
    main()
