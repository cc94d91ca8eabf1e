"""Cuts a person out of a photograph, from a few strokes on her and on the background.

python -m experiments.examples.graph_cut --plot docs/images/graph_cut.png

The photograph is Matplotlib's sample of Grace Hopper, by James S. Davis for the US Navy. The energy
is Boykov and Jolly's: a pixel pays for a label that its colour does not suit, and two neighbours
pay for having different labels, the more so if they look alike. A minimum cut has the least energy.
"""

import argparse
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from matplotlib import cbook
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.ndimage import gaussian_filter

import jaxflow

Image = Float[np.ndarray, "rows columns 3"]
Mask = Bool[np.ndarray, "rows columns"]

SMOOTHNESS = 50.0
BINS = 16
PERSON = np.s_[45:590, 255:265], np.s_[495:505, 40:490], np.s_[65:75, 190:340]
BACKGROUND = (
    np.s_[5:400, 10:20],
    np.s_[5:345, 132:142],
    np.s_[5:380, 450:460],
    np.s_[330:340, 10:170],
    np.s_[5:15, 10:460],
    np.s_[88:98, 10:140],
    np.s_[182:192, 10:140],
)


def misfit(image: Image, stroke: Mask) -> Float[np.ndarray, "rows columns"]:
    """How unlikely each pixel's colour is under the stroke's: a negative log-likelihood."""
    bins = np.minimum(image * BINS, BINS - 1).astype(int)
    counts = gaussian_filter(np.histogramdd(bins[stroke], 3 * [np.arange(BINS + 1)])[0], 0.7)
    return -np.log(counts / counts.sum() + BINS**-3 / 10)[tuple(np.moveaxis(bins, -1, 0))]


def energy_terms(
    graph: jaxflow.Graph, image: Image, person: Mask, background: Mask, smoothness: float
) -> tuple[np.ndarray, np.ndarray]:
    """The unary and pairwise terms."""
    # A pixel pays this for being the person's. Under a stroke it has no choice.
    unary = misfit(image, person) - misfit(image, background)
    unary = np.select([person, background], [-np.inf, np.inf], unary).ravel()

    # Neighbours have an arc each way, one of which is cut if their labels differ.
    colours = image.reshape(-1, 3)
    contrast = ((colours[graph.tail] - colours[graph.head]) ** 2).sum(axis=1)
    return unary, smoothness * np.exp(-contrast / (2 * contrast.mean()))


def terms(
    image: Image, person: Mask, background: Mask, smoothness: float, neighbours: int = 4
) -> tuple[np.ndarray, ...]:
    """The tails, the heads and both terms as plain arrays, which any solver can take."""
    graph = jaxflow.Graph.grid(person.shape, neighbours)
    ends = (np.asarray(x, np.int64) for x in (graph.tail, graph.head))
    return *ends, *energy_terms(graph, image, person, background, smoothness)


def segment(image: Image, person: Mask, background: Mask, smoothness: float) -> tuple[Mask, float]:
    """The labels of least energy, and that energy."""
    graph = jaxflow.Graph.grid(person.shape)
    unary, pairwise = energy_terms(graph, image, person, background, smoothness)
    cut = jaxflow.graph_cut(graph, unary, pairwise).check()
    return np.asarray(cut.labels).reshape(person.shape), float(cut.energy)


def sample() -> tuple[Image, list[Mask]]:
    """The photograph, and the strokes on the person and on the background."""
    image = imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) / 255
    strokes = [np.zeros(image.shape[:2], bool) for _ in range(2)]
    for mask, boxes in zip(strokes, (PERSON, BACKGROUND), strict=True):
        for box in boxes:
            mask[box] = True
    return image, strokes


def draw(path: Path, image: Image, strokes: list[Mask], labels: dict[str, Mask]) -> None:
    marked = image.copy()
    marked[strokes[0]], marked[strokes[1]] = (1, 0.6, 0), (0, 0.9, 0.9)
    panels = {"The strokes": marked}
    panels |= {
        title: np.where(mask[..., None], image, (0.6, 0.85, 0.7)) for title, mask in labels.items()
    }
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(panel)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()

    image, strokes = sample()
    labels = {}
    for title, smoothness in ("Colour alone", 0.0), ("The minimum cut", SMOOTHNESS):
        labels[title], energy = segment(image, *strokes, smoothness)
        print(f"{title}: {labels[title].mean():.1%} of the pixels, energy {energy:.1f}")
    if options.plot:
        draw(options.plot, image, strokes, labels)


if __name__ == "__main__":
    main()
