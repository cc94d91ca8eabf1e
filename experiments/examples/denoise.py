"""Denoises a photograph by total variation, exactly, and learns the weight by its gradient.

python -m experiments.examples.denoise --plot docs/images/denoise.png

The photograph is Matplotlib's sample of Grace Hopper, by James S. Davis for the US Navy. The image
that minimises `Σ (image - noisy)² / 2 + weight · Σ abs(difference of neighbours)` is a flow: each
pixel supplies its noisy value, may trade up to `weight` with each neighbour for nothing, and sends
the rest to a hub at a quadratic cost. What it sends is its clean value.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from matplotlib import cbook
from matplotlib.figure import Figure
from matplotlib.image import imread

import jaxflow

Image = Float[np.ndarray | Array, "side side"]
NOISE, FIRST_WEIGHT = 0.1, 0.3


def photograph(side: int) -> Image:
    grey = imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)).mean(2) / 255
    k = 384 // side
    return grey[40 : 40 + k * side, 70 : 70 + k * side].reshape(side, k, side, k).mean((1, 3))


def pixels_and_hub(side: int) -> jaxflow.Graph:
    """One arc between neighbours, whose flow may be negative, and one from each pixel to a hub."""
    grid, pixel = jaxflow.Graph.grid((side, side)), np.arange(side * side)
    tail, head = (ends[: grid.num_arcs // 2] for ends in (grid.tail, grid.head))
    return jaxflow.Graph(np.append(tail, pixel), np.append(head, np.full_like(pixel, pixel.size)))


def denoise(graph: jaxflow.Graph, noisy: Image, weight: Float[Array, ""]) -> Image:
    to_hub = np.arange(graph.num_arcs) >= graph.num_arcs - noisy.size
    limit, supply = jnp.where(to_hub, jnp.inf, weight), np.append(noisy, -noisy.sum())
    solution = jaxflow.solve(graph, 0.0, supply, limit, -limit, convex=jaxflow.Quadratic(to_hub))
    return solution.flow[-noisy.size :].reshape(noisy.shape)


def draw(path: Path, panels: dict[str, Image]) -> None:
    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(panel, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=128, choices=(32, 64, 128, 192, 384))
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()

    clean = photograph(options.side)
    noisy = clean + np.random.default_rng(0).normal(0, NOISE, clean.shape)
    graph = pixels_and_hub(options.side)

    def error(log_weight: Float[Array, ""]) -> tuple[Float[Array, ""], Image]:
        image = denoise(graph, noisy, jnp.exp(log_weight))
        return jnp.log(((image - clean) ** 2).mean()), image

    optimiser, log_weight, seen = optax.sgd(0.6), jnp.log(FIRST_WEIGHT), []
    state = optimiser.init(log_weight)
    for _ in range(8):
        slope, image = jax.grad(error, has_aux=True)(log_weight)
        seen.append((float(jnp.exp(log_weight)), image))
        update, state = optimiser.update(slope, state)
        log_weight += update

    images = {
        "Noisy": noisy,
        f"First weight, {seen[0][0]:.2g}": seen[0][1],
        f"Learnt weight, {seen[-1][0]:.2g}": seen[-1][1],
    }
    panels = {
        f"{title}: {-10 * np.log10(np.mean((image - clean) ** 2)):.1f} dB": image
        for title, image in images.items()
    }
    print(*panels, sep="\n")
    if options.plot:
        draw(options.plot, panels)


if __name__ == "__main__":
    main()
