"""Unwraps the noisy phase of a ball, as a volume and slice by slice.

python -m experiments.examples.unwrap_volume --plot docs/images/unwrap_volume.png

A slice alone cannot know how many turns lie between it and the next.
"""

import argparse
from pathlib import Path

import numpy as np

import jaxflow


def ball(side: int) -> np.ndarray:
    """A smooth field with noise, and NaN outside the ball."""
    z, y, x = 2 * (np.indices((side,) * 3) + 0.5) / side - 1
    field = side * (0.4 * z + 0.35 * np.exp(-4 * ((x - 0.2) ** 2 + y**2 + z**2)))
    noise = np.random.default_rng(0).normal(0, 0.6, field.shape)
    return np.where(x**2 + y**2 + z**2 < 1, field + noise, np.nan)


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--plot", type=Path, default=Path("results/unwrap_volume.png"))
    options = parser.parse_args()

    truth = ball(options.side)
    wrapped = np.angle(np.exp(1j * truth))
    volumes = {
        "Wrapped": wrapped,
        "Slice by slice": np.stack([jaxflow.unwrap(image) for image in wrapped]),
        "As a volume": np.asarray(jaxflow.unwrap(wrapped)),
    }
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for (name, volume), axes in zip(volumes.items(), figure.subplots(1, 3), strict=True):
        turns = np.rint((volume - truth)[~np.isnan(truth)] / (2 * np.pi))
        right = np.unique(turns, return_counts=True)[1].max() / turns.size
        print(f"{name}: {right:.1%} of the voxels are right, up to one offset")
        colours = "twilight" if volume is wrapped else "viridis"
        figure.colorbar(axes.imshow(volume[:, options.side // 2], cmap=colours), label="radians")
        axes.set(title=name, xlabel="column", ylabel="slice")
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=100)


if __name__ == "__main__":
    main()
