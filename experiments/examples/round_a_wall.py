"""Moves a heap of mass round a wall and past a marsh, by the Euclidean earth mover's distance.

python -m experiments.examples.round_a_wall --plot docs/images/round_a_wall.png
"""

import argparse
from pathlib import Path

import numpy as np

import jaxflow


def landscape(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The two heaps, and each cell's price for a unit of length."""
    y, x = (np.indices((side, side)) + 0.5) / side
    a, b = (np.maximum(0, 1 - np.hypot(x - centre, y - 0.5) / 0.14) for centre in (0.17, 0.83))
    cost = 1 + 2 * np.exp(-((np.hypot(x - 0.68, y - 0.72) / 0.1) ** 2))
    cost[(abs(x - 0.48) < 0.04) & (abs(y - 0.51) < 0.27)] = np.inf
    return a / a.sum(), b / b.sum(), cost


def passing(plan: jaxflow.Transport) -> np.ndarray:
    """The mass that passes through each cell."""
    down, across = np.pad(plan.flow[0], ((1, 1), (0, 0))), np.pad(plan.flow[1], ((0, 0), (1, 1)))
    return np.hypot(down[1:] + down[:-1], across[:, 1:] + across[:, :-1]) / 2


def plot(excess: np.ndarray, cost: np.ndarray, plan: jaxflow.Transport, file: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2)
    walled = np.isinf(cost)
    shown = left.imshow(cost, cmap=colormaps["YlGn"].with_extremes(bad="black"))
    left.contour(
        excess, np.array([-0.7, -0.4, -0.1, 0.1, 0.4, 0.7]) * excess.max(), cmap="coolwarm"
    )
    left.set(title="From red to blue, with a wall in black")
    figure.colorbar(shown, label="price of a unit of length")

    mass = passing(plan)
    colours = colormaps["Blues"].with_extremes(bad="black")
    shown = right.imshow(np.where(walled, np.nan, mass), cmap=colours, vmax=mass.max() / 3)
    right.set(title="The optimal flow")
    figure.colorbar(shown, label="mass that passes a cell", extend="max")
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=64, help="at least 16")
    parser.add_argument("--plot", type=Path, default=Path("results/round_a_wall.png"))
    options = parser.parse_args()

    a, b, cost = landscape(options.side)
    for name, terrain in ("over open ground", np.ones_like(cost)), ("round the wall", cost):
        plan = jaxflow.transport(a, b, metric="euclidean", spacing=1 / len(a), cost=terrain).check()
        print(f"The distance {name} is {plan.distance:.3f}")
    plot(a - b, cost, plan, options.plot)


if __name__ == "__main__":
    main()
